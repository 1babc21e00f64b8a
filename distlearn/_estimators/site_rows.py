"""Reading rows where they are held. These run on workers, and their errors quote no row."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from distlearn._checks import InputError
from distlearn._costs.base import Array
from distlearn._costs.rows import Rows
from distlearn._estimators.inputs import check_no_text, read_targets, read_weights
from distlearn._network.graph import list_names

if TYPE_CHECKING:
    from distlearn._engines.remote.actor import Desk

ROWS_AT_ONCE = 10_000


class Layout(NamedTuple):
    """All that the client learns of a site's table."""

    n_rows: int
    n_columns: int
    columns: list[Hashable] | None


@dataclass
class FrameTable:
    """A DataFrame that is converted a few rows at a time, so that it is never copied whole."""

    frame: pd.DataFrame
    order: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.frame), len(self.order)

    def __getitem__(self, rows: Array | slice) -> Array:
        return self.frame.iloc[rows].to_numpy(float, na_value=np.nan)[:, self.order]


def load_site(loader: Callable[[], Any], min_rows: int, labels: bool) -> tuple[Any, Array, Array]:
    loaded = loader()
    if not isinstance(loaded, tuple | list) or len(loaded) not in (2, 3):
        raise InputError("The loader must return (X, y) or (X, y, sample_weight).")
    X = _two_dimensional(loaded[0])
    y = read_targets(loaded[1], X.shape[0], labels) if X.shape[0] else np.empty(0)
    weights = read_weights(loaded[2] if len(loaded) == 3 else None, X.shape[0])
    if np.count_nonzero(weights) < min_rows:
        raise InputError(
            f"It has fewer than min_rows={min_rows} rows, so it refuses to take part. Leave it out "
            "with Federation.select."
        )
    if labels and np.sum(np.bincount(pd.factorize(y)[0]) == 1) > max(len(y) / 2, 2):
        raise InputError("Most of its labels occur once, so it will not share them. Check y.")
    if isinstance(X, pd.DataFrame) and _looks_like_a_row(X.columns):
        raise InputError(
            "Its column names look like a row of data, so it will not share them. If its file has "
            "no header, pass names= to the reader; otherwise put a letter in each name."
        )
    return X, y, weights


def _looks_like_a_row(names: pd.Index) -> bool:
    numbers = pd.to_numeric(
        pd.Series([name for name in names if isinstance(name, str)], dtype=object), errors="coerce"
    ).dropna()
    just_numbered = numbers.isin(range(len(names) + 2)).all() and numbers.is_unique
    return len(numbers) >= len(names) / 2 and not just_numbered


def open_site(desk: "Desk", min_rows: int, labels: bool) -> Layout:
    """The desk holds a loader, and then what that returned."""
    X, *_ = desk.held = load_site(desk.held, min_rows, labels)
    return Layout(X.shape[0], X.shape[1], list(X.columns) if isinstance(X, pd.DataFrame) else None)


def arrange_site(desk: "Desk", columns: list[Hashable] | None) -> None:
    X, y, weights = desk.held
    desk.held = [Rows(read_table(X, columns), np.arange(len(y)), y, weights)]


def arrange_partitions(desk: "Desk", labels: bool) -> None:
    """The desk holds, for each partition of X, the pieces of y and the weights that cover it."""
    shard = []
    for X, targets, weights in desk.held:
        table = read_table(_two_dimensional(X), None)
        n_rows = table.shape[0]
        y = read_targets(_join(targets), n_rows, labels)
        shard.append(Rows(table, np.arange(n_rows), y, read_weights(_join(weights), n_rows)))
    desk.held = shard


def read_table(X: Any, columns: list[Hashable] | None) -> Any:
    table, names = X, list[Hashable](range(X.shape[1]))
    if isinstance(X, pd.DataFrame):
        names = list(X.columns) if columns is None else columns
        check_no_text(X)
        order = np.arange(len(names)) if columns is None else X.columns.get_indexer(names)
        table = FrameTable(X, order)
    elif X.dtype.kind not in "biuf":
        check_no_text(pd.DataFrame(X))
        table = X.astype(float)
    if sparse.issparse(table):
        bad = set(table.indices[~np.isfinite(table.data)])
    else:
        starts = range(0, table.shape[0], ROWS_AT_ONCE)
        sums = sum(table[start : start + ROWS_AT_ONCE].sum(axis=0, dtype=float) for start in starts)
        bad = set(np.flatnonzero(~np.isfinite(sums)))
    if bad:
        raise InputError(
            f"Column {list_names(names[j] for j in sorted(bad))} contains NaN or infinity. "
            "Drop or fill those rows."
        )
    return table


def _two_dimensional(X: Any) -> Any:
    if hasattr(X, "tocsr"):
        return sparse.csr_array(X.tocsr())
    X = X if isinstance(X, pd.DataFrame) else np.asarray(X)
    if X.ndim != 2 or not X.shape[1]:
        raise InputError(f"X must be a table with at least one column; its shape is {X.shape}.")
    if isinstance(X, pd.DataFrame) and X.columns.has_duplicates:
        raise InputError(
            f"It has two columns named {list_names(X.columns[X.columns.duplicated()])}."
        )
    return X


def _join(pieces: Sequence[tuple[Any, int, int]] | None) -> Array | None:
    if pieces is None:
        return None
    return np.concatenate([np.asarray(part)[start:stop] for part, start, stop in pieces])
