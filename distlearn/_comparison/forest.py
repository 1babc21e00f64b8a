"""Draw estimates with their confidence intervals."""

from collections.abc import Hashable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from distlearn._comparison.drawing import axes_or_new, mark_ratios
from distlearn._estimators.reporting import check_estimator
from distlearn._utils.checks import list_names
from distlearn._utils.text import escape

MAX_LINES = 200
LONGEST_LABEL = 60


def plot_forest(
    models: Any,
    term: Hashable | None = None,
    exponentiate: bool = False,
    ax: Any = None,
    *,
    approximate: bool = False,
) -> Any:
    """Draw a forest plot: estimates and their 95% confidence intervals, one on each line.

    Parameters
    ----------
    models : fitted estimator, or dict of them
        One model gets a line for each coefficient but the intercept. A dict gets a line for each
        model, with its key for a label. They need a ``cov_type``.
    term : str, default=None
        A row of ``summary()``, or a term of the formula. A dict needs one. With one model, only
        that term is drawn.
    exponentiate : bool, default=False
        Draw odds ratios or rate ratios, on a log axis.
    ax : matplotlib Axes, default=None
        None makes a new figure.
    approximate : bool, default=False
        As for ``summary``.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from distlearn import DistributedGLM, plot_forest
    >>> from distlearn.datasets import load_housing
    >>> X, y = load_housing(return_X_y=True, as_frame=True)
    >>> model = DistributedGLM(family="gamma", cov_type="HC0").fit(X[["RM", "CHAS"]], y)
    >>> [label.get_text() for label in plot_forest(model, exponentiate=True).get_yticklabels()]
    ['RM', 'CHAS']
    """
    if isinstance(models, Mapping):
        if term is None or not models:
            raise ValueError("To compare models, pass a dict of at least one, and name a term.")
        tables = [_rows(model, term, exponentiate, approximate) for model in models.values()]
        labels = [
            f"{key}: {_difference(row, term)}" if len(table) > 1 else str(key)
            for key, table in zip(models, tables, strict=True)
            for row in table.index
        ]
    else:
        tables = [_rows(models, term, exponentiate, approximate)]
        labels = [
            f"{row[0]}: {row[1]}" if isinstance(row, tuple) else str(row) for row in tables[0].index
        ]
    if not 0 < len(labels) <= MAX_LINES:
        raise ValueError(f"A forest plot takes 1 to {MAX_LINES} lines; got {len(labels):,}.")
    ax = axes_or_new(ax, (8, 1.2 + 0.32 * len(labels)))
    _draw(
        ax,
        np.vstack([table[["coef", "ci_low", "ci_high"]] for table in tables]),
        list(map(escape, labels)),
        exponentiate,
    )
    titles = {table.attrs["title"] for table in tables}
    title = (titles.pop() if len(titles) == 1 else None) or (
        "ratio" if exponentiate else "coefficient"
    )
    subject = escape(f"{term}: ") if isinstance(models, Mapping) else ""
    ax.set_xlabel(f"{subject}{title}, with 95% interval", parse_math=False, usetex=False)
    return ax


def _difference(row: Hashable, term: Hashable) -> str:
    """What tells a line from the others of its model: its class, its column, or both."""
    parts = row if isinstance(row, tuple) else (row,)
    return ": ".join(map(str, parts[:-1] if parts[-1] == term else parts))


def _rows(model: Any, term: Hashable | None, exponentiate: bool, approximate: bool) -> pd.DataFrame:
    check_estimator(model, "plot_forest")
    table = model.summary(exponentiate=exponentiate, approximate=approximate)
    terms = table.index.get_level_values("term")
    if term is None:
        return table[terms != "intercept"]
    if isinstance(term, tuple) and term in table.index:
        return table.loc[[term]]
    if term not in terms and (places := model._term_columns().get(term)):
        return table[terms.isin(model.column_names_[places])]
    if term not in terms:
        near = get_close_matches(str(term), list(map(str, terms.unique())), cutoff=0.4)
        raise ValueError(
            f"A model has no coefficient {term!r}. Use a row of its summary, such as "
            f"{list_names(near or terms.unique())}."
        )
    return table[terms == term]


def _draw(ax: Any, values: np.ndarray, labels: list[str], exponentiate: bool) -> None:
    places, known = np.arange(len(labels)), np.isfinite(values).all(axis=1)
    known &= (values > 0).all(axis=1) | (not exponentiate)
    estimate, low, high = values[known].T
    ax.axvline(float(exponentiate), color="0.6", linewidth=1, linestyle="--")
    ax.errorbar(
        estimate,
        places[known],
        xerr=np.array([estimate - low, high - estimate]),
        fmt="s",
        capsize=3,
    )
    if exponentiate:
        ax.set_xscale("log")
        mark_ratios(ax.xaxis, ax.get_xlim())
    shown = [
        each if len(each) <= LONGEST_LABEL else f"{each[: LONGEST_LABEL - 1]}…" for each in labels
    ]
    ax.set_yticks(places, shown, parse_math=False, usetex=False)
    for place, row in enumerate(values):
        text = "{:.3g} ({:.3g} to {:.3g})".format(*row) if known[place] else "not estimable"
        beside = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
        ax.annotate(text, (1, place), (8, 0), va="center", **beside)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.spines[["top", "right"]].set_visible(False)
