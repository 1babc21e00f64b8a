"""Read the rows of a fit with a formula, and find those that can be used."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from distlearn._rows.columns import read_offsets, read_targets, read_weights, to_array
from distlearn._rows.formula.description import SITE, Formula, Missing
from distlearn._rows.formula.raw import RawColumns, column_places, find_column, read_column
from distlearn._rows.rows import Rows
from distlearn._rows.tables import open_table
from distlearn._utils.arrays import Array
from distlearn._utils.checks import InputError

REMEDY = 'Fill them in, or pass missing="drop" or missing="impute".'


def read_rows(
    formula: Formula, X: Any, y: Any = None, sample_weight: Any = None, offset: Any = None
) -> Rows:
    """All rows of a table, over `RawColumns`. Targets, weights and offsets may have gaps."""
    table = open_table(X)
    raw = RawColumns.read(table, formula.predictors, site_follows=True)
    targets = read_outcome(formula, table, y)
    if formula.weights is None:
        weights = read_weights(sample_weight, len(raw), gaps=True)
    else:
        if sample_weight is not None:
            raise InputError("Both weights(...) and sample_weight are given. Keep one.")
        name = formula.weights
        column = read_column(name, find_column(table, column_places(table), name))
        weights = column.numbers(f"weights({name})")
        if (weights < 0).any() or np.isinf(weights).any():
            raise InputError(f"Column {name!r} has weights that are negative or infinite.")
    return Rows(
        raw, np.arange(len(raw)), targets, weights, read_offsets(offset, len(raw), gaps=True)
    )


def add_site(
    formula: Formula, rows: Rows, names: Sequence[Hashable] | None, owners: Array | int
) -> Rows:
    """Give the table a column of its rows' owners, if it needs one. `names` are the real sites."""
    if SITE not in formula.predictors or SITE in rows.table.columns:
        return rows
    if names is None:
        raise InputError(
            "The formula names 'site', but these rows have no sites, and the table has no such "
            "column. Add the column, or fit with sites= or on a Federation."
        )
    return replace(rows, table=rows.table.with_site(names, owners))


def read_known_outcome(formula: Formula, known: Array, labels: bool) -> Array:
    """Validate an outcome that has no gaps, in words that name its column."""
    try:
        return read_targets(known, len(known), labels) if len(known) else known
    except InputError as error:
        if formula.outcome is None:
            raise
        raise InputError(f"The outcome {formula.outcome!r} cannot be used. {error}") from None


def read_outcome(formula: Formula, X: Any, y: Any = None) -> Array:
    """The outcome's column, or `y`, with its gaps. If there are both, they must agree."""
    table = open_table(X)
    places, name = column_places(table), formula.outcome
    if y is not None:
        y = to_array(y)
        y = y[:, 0] if y.shape[1:] == (1,) else y
        if y.shape != (table.shape[0],):
            raise InputError(f"y has shape {y.shape}, but X has {table.shape[0]} rows.")
        if name not in places:
            return y
    if name is None:
        raise InputError("The formula names no outcome, so y must be passed.")
    outcome = to_array(find_column(table, places, name))
    if y is not None:
        known = ~pd.isna(outcome)
        if (known == pd.isna(y)).any() or not np.array_equal(outcome[known], y[known]):
            raise InputError(f"y differs from the formula's outcome {name!r}. Pass only one.")
    return outcome


def usable_rows(formula: Formula, rows: Rows, missing: Missing) -> Array:
    """Which of these rows a fit or a score uses. Under "raise", a gap is an error."""
    gaps = {formula.outcome or "y": pd.isna(rows.targets)}
    for name, values in (
        (formula.weights or "sample_weight", rows.weights),
        ("offset", rows.offsets),
    ):
        if values is not None:
            gaps[name] = np.isnan(values) | gaps.get(name, False)
    for name in formula.predictors if missing != "impute" else ():
        if (found := rows.table.columns[name].gaps()).any():
            gaps[name] = found[rows.index] | gaps.get(name, False)
    for name, found in gaps.items():
        if missing == "raise" and found.any():
            raise InputError(f"Column {name!r} has missing values (NaN). {REMEDY}")
    return ~np.logical_or.reduce(list(gaps.values()))
