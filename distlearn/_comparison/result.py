"""What `compare_backends` returns."""

from collections.abc import Hashable
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from distlearn._comparison.drawing import add_legend, axes_or_new
from distlearn._utils.checks import check_choice

X_LABELS = {"rounds": "Rounds", "bytes": "Bytes sent", "seconds": "Seconds"}
LINE_STYLES = "-", "--", "-.", ":"
HIGHEST_ERROR = 1e6  # that is shown, or a diverging curve would flatten the others


class Reading(NamedTuple):
    rounds: int
    bytes: int
    seconds: float
    relative_mse: float


class Comparison:
    """How fast each backend came to the optimum.

    Attributes
    ----------
    table : DataFrame
        A row a backend: ``reached``; ``rounds``, ``bytes`` and ``seconds`` to the target, or NaN;
        and the final ``relative_mse``.
    curves : DataFrame
        A row an iteration: ``backend``, ``rounds``, ``bytes``, ``seconds`` and ``relative_mse``.
    """

    def __init__(self, readings: dict[Hashable, list[Reading]], target: float) -> None:
        self.table = pd.DataFrame(
            [_summary(each, target) for each in readings.values()],
            index=pd.Index(list(readings), name="backend", tupleize_cols=False),
            columns=["reached", *Reading._fields],
        )
        self.curves = pd.DataFrame(
            [(label, *reading) for label, each in readings.items() for reading in each],
            columns=["backend", *Reading._fields],
        )
        self._readings = readings

    def __repr__(self) -> str:
        return self.table.to_string(
            formatters={
                "rounds": "{:,.0f}".format,
                "bytes": "{:,.0f}".format,
                "seconds": "{:.3f}".format,
                "relative_mse": "{:.1e}".format,
            }
        )

    def plot(self, x: str = "rounds", ax: Any = None) -> Any:
        """Draw each backend's relative MSE, on a log axis.

        Parameters
        ----------
        x : {"rounds", "bytes", "seconds"}, default="rounds"
            What the horizontal axis counts. Bytes are on a log axis too.
        ax : matplotlib Axes, default=None
            None makes a new figure.

        Returns
        -------
        matplotlib Axes
        """
        check_choice(x, "x", X_LABELS)
        ax = axes_or_new(ax, (8, 4.5))
        lines, highest, lowest = [], 0.0, 1.0
        for number, (readings, style) in enumerate(
            zip(self._readings.values(), cycle(LINE_STYLES))
        ):
            errors = np.array([reading.relative_mse for reading in readings])
            errors = np.clip(errors, np.finfo(float).eps ** 2, 1e3 * HIGHEST_ERROR)
            highest, lowest = errors.max(initial=highest), errors.min(initial=lowest)
            spent = [getattr(reading, x) for reading in readings]
            marker = "o" if len(readings) == 1 else None
            lines += ax.plot(spent, errors, color=f"C{number}", linestyle=style, marker=marker)
        ax.set(yscale="log", xlabel=X_LABELS[x], ylabel="Relative MSE")
        if x == "bytes" and (self.curves["bytes"] > 0).any():
            ax.set_xscale("log")
        if highest > HIGHEST_ERROR:
            ax.set_ylim(lowest / 3, HIGHEST_ERROR)
        ax.grid(alpha=0.3)
        add_legend(ax, lines, list(self._readings))
        return ax


def _summary(readings: list[Reading], target: float) -> tuple[Any, ...]:
    final = readings[-1].relative_mse if readings else np.nan
    return (True, *readings[-1]) if final <= target else (False, np.nan, np.nan, np.nan, final)
