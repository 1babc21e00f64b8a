"""All that one holder has: its tables as they came, and the one path that reads them as numbers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from distlearn._rows.collect import collect_here
from distlearn._rows.disclosure import check_names, check_rows, check_unlisted
from distlearn._rows.features import shaped
from distlearn._rows.names import Names
from distlearn._rows.numeric_rows import Layout, NumericRows
from distlearn._rows.rows import Rows, Shard
from distlearn._rows.tables import (
    column_names,
    columns_to_read,
    open_table,
    select_columns,
    to_native,
)
from distlearn._utils.checks import InputError

Loader = Callable[[], object]  # the user's function, which returns (X, y[, sample_weight])


class RawRows(NamedTuple):
    """A table with all its columns, text and gaps included, and the values that go with it."""

    table: Any
    targets: Any
    weights: Any
    offsets: Any = None


class SiteData:
    """It is kept between jobs, and never changes its tables.

    Which columns must be numbers, and whether y holds labels, depend on the request. So the tables
    stay raw, and `read` validates what a request needs. A job that can use text or gaps starts from
    `raw` instead.
    """

    def __init__(
        self, raw: Sequence[RawRows] = (), *, min_rows: int | None = None, in_memory: bool = False
    ) -> None:
        """Only a site has `min_rows`, and guards its names. An agent that relays has no tables."""
        self.raw = [rows._replace(table=open_table(rows.table)) for rows in raw]
        if not in_memory:
            self.raw = [rows._replace(table=shaped(rows.table)) for rows in self.raw]
        self._min_rows, self._in_memory = min_rows, in_memory
        guarded = [] if min_rows is None else self.raw
        # These names may be identifiers, so no error lists them.
        self.unlisted = [name for rows in guarded for name in check_names(rows.table)]
        self._last: tuple[object, list[NumericRows]] = None, []

    @classmethod
    def load(cls, loader: Loader, min_rows: int) -> Self:
        loaded = loader()
        if not isinstance(loaded, tuple | list) or len(loaded) not in (2, 3):
            raise InputError("The loader must return (X, y) or (X, y, sample_weight).")
        return cls([RawRows(*collect_here([*loaded, None][:3]))], min_rows=min_rows)

    def read(self, *, labels: bool, columns: Names | None = None) -> list[NumericRows]:
        """Validate each table. Given a model's `columns`, read only those, in that order."""
        if not self.raw:
            return []
        own = column_names(self.raw[0].table)
        columns = columns_to_read(columns, own)
        # The last reading serves again if it differs only in the order of its columns.
        wanted = labels, frozenset((own if columns is None else columns) or ())
        known, numeric = self._last
        if known != wanted:
            self._last = None, []
            numeric = [self._validate(rows, labels, columns) for rows in self.raw]
            self._last = wanted, numeric
        return [rows.in_order(own if columns is None else columns) for rows in numeric]

    def layout(self, *, labels: bool, columns: Names | None = None) -> Layout:
        numeric = self.read(labels=labels, columns=columns)
        return numeric[0].layout._replace(
            n_rows=sum(len(rows.targets) for rows in numeric),
            categories=list(dict.fromkeys(name for rows in numeric for name in rows.categories)),
            unlisted=self.unlisted,
        )

    def shard(self, *, labels: bool, columns: Names | None) -> Shard:
        return [
            Rows(rows.features, np.arange(len(rows.targets)), rows.targets, rows.weights)
            for rows in self.read(labels=labels, columns=columns)
        ]

    def native_table(self, columns: Names) -> Any:
        """These columns of a site's one table, in the library that the loader used."""
        (rows,) = self.raw
        return to_native(select_columns(rows.table, columns))

    def _validate(self, raw: RawRows, labels: bool, columns: Names | None) -> NumericRows:
        try:
            rows = NumericRows.read(
                *raw[:3], labels=labels, columns=columns, in_memory=self._in_memory
            )
        except InputError as error:
            check_unlisted(error, self.unlisted)
            raise
        if self._min_rows is not None:
            check_rows(rows, self._min_rows, labels)
        return rows
