"""Builds the table from chunks of rows, and refuses rows that are not what they seem."""

from array import array
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from distlearn._sites.table.cells import Cells, ListCells
from distlearn._sites.table.columns import Column, LevelColumn, NumberColumn
from distlearn._sites.table.dates import DateColumn
from distlearn._sites.table.errors import MAX_VALUES, TableError
from distlearn._sites.table.header import Header, is_empty
from distlearn._sites.table.ids import IdColumn
from distlearn._sites.table.loaded import LoadedTable, digest_of
from distlearn._sites.table.numbers import DecimalMark
from distlearn._sites.table.schema import Schema
from distlearn._sites.table.strays import check_bad_rows, check_notes, rows_with_bad_labels
from distlearn._sites.table.totals import HELD_ROWS, Held, labelled_row, summary_row

CHUNK_CELLS = 2**16

_NO_SUMMARY = (
    "Remove it and any like it, since a table holds records only. If it is a record, move it to "
    "the middle of the table."
)


def check_size(n_rows: int, schema: Schema) -> None:
    if n_rows * len(schema.columns) > MAX_VALUES:
        raise TableError(f"The table has over {MAX_VALUES:,} values. Serve fewer rows or columns.")


class Chunk(NamedTuple):
    """Rows of one width."""

    lines: Sequence[int]
    column: Callable[[int], Cells]
    row: Callable[[int], list[Any]]


def new_columns(schema: Schema, usual_mark: str | None) -> list[Column]:
    mark = DecimalMark(usual_mark, schema.decimal)
    columns: list[Column] = []
    for own, (name, kind) in zip(schema.own_names, schema.kinds.items(), strict=True):
        codes = schema.missing.get(name, ())
        if isinstance(kind, tuple):
            columns.append(LevelColumn(own, kind, codes, mark))
        elif kind == "number":
            columns.append(NumberColumn(own, codes, mark))
        elif kind == "date":
            columns.append(DateColumn(own, codes, schema.date_format))
        else:
            columns.append(IdColumn(own))
    return columns


class Source(NamedTuple):
    """Where a table is from, for its messages."""

    name: str
    unit: str  # "line" or "row"


def to_table(
    columns: list[Column],
    places: Sequence[int],
    schema: Schema,
    source: Source,
    line_of: Callable[[int], int],
    held: Held,
) -> LoadedTable:
    served = dict(zip(schema.columns, columns, strict=False))
    finished = {name: column.finish() for name, column in served.items()}
    counted = {name: each for name, each in served.items() if isinstance(each, NumberColumn)}
    numbers = [finished[name] for name in counted]
    suspects = rows_with_bad_labels(columns, places, held)
    # A spreadsheet's total may count the codes for a missing value, or leave them out.
    at = summary_row(numbers, held, suspects)
    if at is None and sum(each.drop_codes() for each in counted.values()):
        at = summary_row(numbers, held, suspects)
    if at is not None:
        cause = f"This is the total, mean or another summary of other rows. {_NO_SUMMARY}"
        raise TableError(cause, line_of(at))
    check_bad_rows(list(served.values()), list(finished.values()), line_of)
    ids = None
    if isinstance(last := columns[-1], IdColumn):
        ids = last.checked(schema.repeated, line_of)
        check_notes(ids, held, line_of)
    # Ranges come last, since a total or a record above the header is one whatever its size.
    for name, bounds in schema.ranges.items():
        counted[name].drop_outside(bounds, line_of)
    faults = {}
    for name, column in served.items():
        if column.first_bad:
            count = sum(map(len, column.bad_rows))
            more = f" The column has {count:,} bad cells." if count > 1 else ""
            faults[name] = f"{column.first_bad.within(*source)}{more}"
    frame = pd.DataFrame(finished, copy=False)
    return LoadedTable(frame, digest_of(frame, ids), ids, faults)


def label_error(
    held: Held, places: Sequence[int], schema: Schema, line_of: Callable[[int], int]
) -> TableError | None:
    """The error for a row that is labelled as a summary, if there is one."""
    kinds = zip(places, schema.columns.values(), strict=False)
    words = {at: kind for at, kind in kinds if isinstance(kind, tuple) and isinstance(kind[0], str)}
    if (at := labelled_row(held, words)) is None:
        return None
    return TableError(f"This row is labelled as a summary. {_NO_SUMMARY}", line_of(at))


def build_from_rows(
    header: Header,
    chunks: Iterable[Chunk],
    schema: Schema,
    source: Source,
    usual_mark: str | None = None,
) -> LoadedTable:
    """Each row is not empty, and reaches the last named column."""
    places = header.places(schema)
    for line, cells in header.above:
        # Sorting a sheet can move its header down, and the records above would pass for titles.
        if is_record(cells, header, schema):
            cause = "This looks like a record, but stands above the header. Put the header first."
            raise TableError(cause, line)
    columns, lines = new_columns(schema, usual_mark), array("I")
    first: list[tuple[int, list[Any]]] = []
    last: deque[tuple[Chunk, int]] = deque(maxlen=HELD_ROWS)
    errors: list[TableError] = []
    for chunk in chunks:
        check_size(len(lines) + len(chunk.lines), schema)
        rows = range(len(chunk.lines))
        first += [(len(lines) + at, chunk.row(at)) for at in rows[: HELD_ROWS - len(first)]]
        last.extend((chunk, at) for at in rows[-HELD_ROWS:])
        lines.extend(chunk.lines)
        for column, place in zip(columns, places, strict=True):
            try:
                column.add(chunk.column(place), chunk.lines)
            except TableError as error:
                errors.append(error)
        if errors:
            break
    held = dict([*first, *enumerate((each.row(at) for each, at in last), len(lines) - len(last))])
    if labelled := label_error(held, places, schema, lines.__getitem__):
        errors.insert(0, labelled)  # It is a truer cause than any of its cells.
    if errors:
        raise min(errors, key=lambda error: error.line)
    return to_table(columns, places, schema, source, lines.__getitem__, held)


def fits(cells: Sequence[Any], places: Sequence[int], schema: Schema) -> bool:
    """Whether the study's columns would accept the cells at `places`."""
    # Any text may be an id, so it is not looked at.
    for name, column, place in zip(schema.columns, new_columns(schema, "."), places, strict=False):
        try:
            column.add(ListCells([cells[place] if place < len(cells) else ""]), [0])
        except TableError:
            return False
        if column.first_bad and name not in schema.faulty:
            return False
    return True


def is_record(cells: Sequence[Any], header: Header, schema: Schema) -> bool:
    """Whether a row from outside the table fills most of its columns, and fits the study."""
    places = header.places(schema)[: len(schema.columns)]
    return (
        2 * _n_filled(cells) > _n_filled(header.names)
        and 2 * _n_filled([cells[place] for place in places if place < len(cells)]) > len(places)
        and fits(cells, places, schema)
    )


def _n_filled(cells: Sequence[Any]) -> int:
    return sum(not is_empty([cell]) for cell in cells)
