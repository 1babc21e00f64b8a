"""Reads a column of dates. No order of day and month is guessed."""

import re
from array import array
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from distlearn._rows.names import fold
from distlearn._sites.table.cells import Cells
from distlearn._sites.table.columns import Column, Lines, as_float, is_number
from distlearn._sites.table.errors import TableError, show
from distlearn._sites.table.numbers import Cell, readings
from distlearn._sites.table.schema import Level

_TIME = re.compile(r"(t|,? |:)\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)? ?(z|utc|[+-]\d\d(:?\d\d)?)?$")
_TIMED = re.compile(r"([\d./-]{6,10})[T ]\d\d?:\d\d(?::\d\d(?:\.\d{1,9})?)?Z?", re.ASCII)
_GAP = re.compile(r"[-./, ]+")
# The usual shapes are read without `strptime`, which takes ten times as long. A year of two digits
# has no shape, as its century is not known.
_YEAR_FIRST = re.compile(r"(\d{4}) (\d\d?) (\d\d?)", re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?) (\d\d?) (\d{4})", re.ASCII)
_FORMATS = {
    r"\d{8}": ["%Y%m%d"],
    r"\d\d? [a-z]+ \d{4}": ["%d %b %Y", "%d %B %Y"],
    r"[a-z]+ \d\d? \d{4}": ["%b %d %Y", "%B %d %Y"],
    r"\d\d?[a-z]{3}\d{4}": ["%d%b%Y"],
}
_DAY_FIRST, _MONTH_FIRST = "%d %m %Y", "%m %d %Y"
_STATE = 'date_format = "%d/%m/%Y" or date_format = "%m/%d/%Y" in the site\'s file'


def _parse(text: str, date_format: str) -> date | None:
    try:
        return datetime.strptime(text, date_format).date()
    except ValueError:
        return None


@lru_cache(2**16)
def _readings(text: str) -> dict[str, date]:
    """The day under each format with which `text`, folded and with no time, is a date."""
    text = _GAP.sub(" ", text)
    if first := _YEAR_FIRST.fullmatch(text):
        return _valid({"%Y %m %d": first.group(1, 2, 3)})
    if last := _YEAR_LAST.fullmatch(text):
        return _valid({_DAY_FIRST: last.group(3, 2, 1), _MONTH_FIRST: last.group(3, 1, 2)})
    formats = next((each for shape, each in _FORMATS.items() if re.fullmatch(shape, text)), [])
    return {each: day for each in formats if (day := _parse(text, each))}


def _valid(readings: dict[str, tuple[str, ...]]) -> dict[str, date]:
    """Those years, months and days that exist."""
    found = {}
    for date_format, numbers in readings.items():
        with suppress(ValueError):
            found[date_format] = date(*map(int, numbers))
    return found


class _Day(NamedTuple):
    day_first: date | None
    month_first: date | None
    separator: str = ""  # Only for text that starts with a day and a month, in either order.


class DateColumn(Column):
    def __init__(self, name: str, codes: Sequence[Level], date_format: str | None) -> None:
        super().__init__(name, codes)
        self._format = date_format
        self._days = {_Day(None, None): 0}  # Each distinct reading, and its index.
        self._indices = array("i")
        # Dates with another separator may have another source, so each shows its own order.
        self._shown: dict[tuple[str, str], Cell] = {}
        self._unsettled: dict[str, Cell] = {}
        self._date_cells: set[date] = set()
        self._text_cells: dict[date, Cell] = {}

    def _add(self, cells: Cells, lines: Lines) -> None:
        read, index = self._each(cells, lines, self._index, 0)
        self._indices.frombytes(np.array(read, np.intc)[index].tobytes())

    def _keys(self, cells: list[Any]) -> list[Any]:
        """Times make nearly all cells distinct, and matter only to a format or a code with one."""
        if re.search(":|%[cXz]", f"{self._format}{self._missing}") or ":" not in str(cells[:9]):
            return cells
        timed = (type(cell) is str and _TIMED.fullmatch(cell) for cell in cells)
        return [
            each[1] + " 0:00" if each else cell for each, cell in zip(timed, cells, strict=True)
        ]

    def _index(self, cell: Any, line: int) -> int:
        return self._days.setdefault(self._one(cell, line), len(self._days))

    def finish(self) -> np.ndarray:
        self._check_half_converted()
        orders: dict[str, str] = {}
        for (separator, order), cell in self._shown.items():
            if (other := orders.setdefault(separator, order)) != order:
                first = self._shown[separator, other]
                raise TableError(
                    f"{show(cell.text)} has day and month in another order than "
                    f"{show(first.text)} at {first.line}. Write all dates in one way.",
                    cell.line,
                    self.name,
                )
        for separator, cell in self._unsettled.items():
            if separator not in orders:
                raise TableError(
                    f"{show(cell.text)} reads two ways, since the day or the month may come "
                    f"first. State {_STATE.replace('/', separator)}, or write it as 2024-12-31.",
                    cell.line,
                    self.name,
                )
        days = [
            each.month_first if orders.get(each.separator) == _MONTH_FIRST else each.day_first
            for each in self._days
        ]
        days = [None if str(day) in self._missing else day for day in days]
        values = np.array(days, "datetime64[D]").astype("datetime64[s]")
        return values[np.frombuffer(self._indices, np.intc)]

    def _check_half_converted(self) -> None:
        """Excel swaps day and month where it can, if it expects the other order."""
        cells, texts = self._date_cells, self._text_cells
        swappable = all(day.day <= 12 for day in cells) and any(d.day != d.month for d in cells)
        if swappable and texts and all(day.day > 12 for day in texts):
            cell = next(iter(texts.values()))
            raise TableError(
                f"{show(cell.text)} is text, as are all dates after the 12th of a month, so Excel "
                "may have swapped day and month in the others. Serve the file as it was exported, "
                "or check the dates and store them all as dates.",
                cell.line,
                self.name,
            )

    def _one(self, cell: Any, line: int) -> _Day:
        if is_number(cell):
            if (value := as_float(cell)) != value or value in self._codes:
                return _Day(None, None)
            cell = int(value) if value.is_integer() else cell
        text = self._text(cell, line)
        if isinstance(cell, date):  # A time with a zone keeps the day that it has in that zone.
            day = cell.date() if isinstance(cell, datetime) else cell
            if str(day) not in self._missing:
                self._date_cells.add(day)
            return _Day(day, day)
        folded = fold(text)
        bare = _TIME.sub("", folded) if len(folded) < 80 else ""
        if folded in self._missing or (bare and bare in self._missing) or self._is_code(folded):
            return _Day(None, None)
        found, place = _readings(bare), Cell(line, self.name, text)
        either_order = found.keys() & {_DAY_FIRST, _MONTH_FIRST}
        if self._format:
            if stated := _parse(bare, self._format) or _parse(text.strip(), self._format):
                if either_order:
                    self._text_cells.setdefault(stated, place)
                return _Day(stated, stated)
            # Another column of the table may have a form that needs no format, such as ISO's.
            if either_order or not found or re.match(r"%Y\W*%d", self._format):
                raise self._misfit(text, line, f"is no date of the form {self._format!r}")
        if not found and readings(text):
            cause = "is a number, and no date (in a spreadsheet, format the column as dates)"
            raise self._misfit(text, line, cause)
        if not found:
            cause = "is no date such as 2024-12-31 (other forms may need a `date_format`)"
            raise self._misfit(text, line, cause)
        day = next(iter(found.values()))
        if not either_order:
            return _Day(day, day)
        separator = bare.lstrip("0123456789")[0]
        self._text_cells.setdefault(day, place)
        if len(found) == 1:
            self._shown.setdefault((separator, next(iter(found))), place)
        elif day.day != day.month:
            self._unsettled.setdefault(separator, place)
        return _Day(found.get(_DAY_FIRST), found.get(_MONTH_FIRST), separator)

    def _is_code(self, text: str) -> bool:
        return bool(self._codes) and any(each in self._codes for each in readings(text).values())
