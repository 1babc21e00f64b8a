"""Running, tuning and drawing, for the scripts that repeat the papers' experiments."""

import io
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from PIL import Image
from sklearn.exceptions import ConvergenceWarning

import distlearn


class Tuned(NamedTuple):
    backend: Any
    errors: pd.Series  # the final relative MSE, by each value that was tried


def tune(compare, make, low, high, coarse=13, fine=6):
    """Search a log grid, and then a finer one about its best point. Every rival gets this.

    `compare(backends=...)` runs a comparison, and `make(value)` gives a backend.
    """

    def table_of(values):
        rounded = sorted({float(f"{value:.2g}") for value in values})
        return compare(backends={value: make(value) for value in rounded}).table

    table = table_of(np.geomspace(low, high, coarse))
    best, gap = winner(table), (high / low) ** (1 / (coarse - 1))
    near = np.geomspace(max(best / gap, low), min(best * gap, high), fine + 2)[1:-1]
    table = pd.concat([table, table_of(near)])
    table = table[~table.index.duplicated()].sort_index()
    return Tuned(make(float(winner(table))), table["relative_mse"])


def best_of(compare, backends):
    backends = list(backends)
    return backends[winner(compare(backends=dict(enumerate(backends))).table)]


def winner(table):
    """The first to reach the target, or else the nearest to it."""
    return table.sort_values(["rounds", "relative_mse"]).index[0]


def trajectories(costs, x0, backend, topology, n_iter, **params):
    """Every agent's x after each iteration: (iterations, agents, size)."""
    seen = []
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        limits = {"tol": 0, "max_iter": n_iter, "callback": seen.append}
        distlearn.minimize(costs, x0, backend=backend, topology=topology, **limits, **params)
    return np.array(seen)


def panels(n_rows, n_columns, width=11, height=3.3, **params):
    size = width, height * n_rows
    return plt.subplots(n_rows, n_columns, figsize=size, layout="constrained", **params)


def report(title, table):
    shown = table.to_string(float_format="{:.2g}".format) if hasattr(table, "to_string") else table
    print(f"\n{title}\n{shown}", flush=True)


def save(figure, name):
    """Into the folder named on the command line, or ./figures."""
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
    folder.mkdir(parents=True, exist_ok=True)
    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=90)
    plt.close(figure)
    # A palette makes the file a third of the size. Pillow comes with matplotlib.
    Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(
        folder / f"{name}.png", optimize=True
    )
    print(f"Wrote {folder / name}.png")
