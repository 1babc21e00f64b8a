"""Reading rows where they are held. These run on workers, and their errors quote no row."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from distlearn._rows.collect import collect_here
from distlearn._rows.columns import to_array
from distlearn._rows.disclosure import check_names, check_rows, check_unlisted
from distlearn._rows.features import shaped
from distlearn._rows.rows import Rows
from distlearn._rows.site_data import Layout, SiteData
from distlearn._rows.tables import Names, column_names, columns_to_read, open_table
from distlearn._utils.checks import InputError

if TYPE_CHECKING:
    from distlearn._engines.dask.actor import SiteContext


class Loaded(NamedTuple):
    data: SiteData
    table: Any  # as it was opened, with all its columns
    unlisted: Names  # columns whose names may be identifiers


def load_site(
    loader: Callable[[], Any], min_rows: int, labels: bool, fitted: Names | None = None
) -> Loaded:
    """Given the columns that a model was `fitted` on, read only those."""
    loaded = loader()
    if not isinstance(loaded, tuple | list) or len(loaded) not in (2, 3):
        raise InputError("The loader must return (X, y) or (X, y, sample_weight).")
    X, y, weights = collect_here([*loaded, None][:3])
    table = shaped(open_table(X))
    unlisted = check_names(table)
    columns = columns_to_read(fitted, column_names(table))
    try:
        data = SiteData.read(table, y, weights, labels=labels, columns=columns)
    except InputError as error:
        check_unlisted(error, unlisted)
        raise
    check_rows(data, min_rows, labels)
    return Loaded(data, table, unlisted)


def open_site(context: "SiteContext", min_rows: int, labels: bool) -> tuple[Layout, Names]:
    """The desk holds a loader, and then its rows."""
    context.held, _, unlisted = load_site(context.held, min_rows, labels)
    return context.held.layout, unlisted


def arrange_site(context: "SiteContext", columns: Names | None) -> None:
    context.held = [_as_rows(context.held.in_order(columns))]


def arrange_partitions(context: "SiteContext", labels: bool, columns: Names | None) -> Layout:
    """The desk holds, for each partition of X, the pieces of y and the weights that cover it."""
    parts = [
        SiteData.read(X, join_pieces(y), join_pieces(weights), labels=labels, columns=columns)
        for X, y, weights in context.held
    ]
    context.held = [_as_rows(part) for part in parts]
    return parts[0].layout._replace(
        n_rows=sum(len(part.targets) for part in parts),
        categories=list(dict.fromkeys(name for part in parts for name in part.categories)),
    )


def join_pieces(pieces: Any) -> Any:
    """Join slices of blocks, each given as (block, start, stop). A scalar stands for every row."""
    if not isinstance(pieces, list | tuple):
        return pieces
    arrays = [to_array(block)[start:stop] for block, start, stop in pieces]
    if len({array.dtype.kind == "U" for array in arrays}) > 1:
        arrays = [array.astype(object) for array in arrays]  # or NumPy would turn 1 into "1"
    return np.concatenate(arrays)


def _as_rows(data: SiteData) -> Rows:
    return Rows(data.features, np.arange(len(data.targets)), data.targets, data.weights)
