"""Finds the rows and cells of text where `csv` would, with no Python object for each.

Arrow's own reader gives no line numbers, and accepts text after a closing quote.
"""

from collections.abc import Iterator
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distlearn._sites.table.errors import MAX_CELL_CHARACTERS, MAX_ROW_CHARACTERS

_LF, _CR, _SPACE, _QUOTE = b'\n\r "'


class Rows:
    """The rows of UTF-8 text. The last is what follows the last line end, and may be nothing."""

    def __init__(self, text: bytes, separator: str, first_line: int) -> None:
        self._text, data = text, np.frombuffer(bytearray().join([text, b"\0"]), np.uint8)
        marked = (data == ord(separator)) | (data == _LF)
        marked[-1] = True
        if b"\r" in text:
            marked[:-1] |= (data[:-1] == _CR) & (data[1:] != _LF)
        # The span between two marks is a cell, unless one of them turns out to be within quotes.
        marks = np.flatnonzero(marked)
        starts, stops = np.append(0, marks[:-1] + 1), marks.copy()
        line_ends = np.flatnonzero(data[marks] != ord(separator))
        stops[line_ends] -= (data[marks[line_ends] - 1] == _CR) & (data[marks[line_ends]] == _LF)
        if b" " in text and len(padded := np.flatnonzero(data[starts] == _SPACE)):
            after = np.flatnonzero((data[:-1] == _SPACE) & (data[1:] != _SPACE)) + 1
            starts[padded] = after[np.searchsorted(after, starts[padded])]
        inside, misquoted, doubled = np.zeros(len(marks), bool), marks[:0], marks[:0]
        if b'"' in text:
            inside, misquoted, doubled = _unquote(data, marks, starts, stops)
        data[marks[~inside]] = _SPACE
        joined, ending = np.flatnonzero(inside), np.flatnonzero(~inside[line_ends])
        # Where each row starts, in lines, bytes and cells, and where the last ends.
        self.lines = np.append(0, ending + 1) + first_line
        self.starts = np.append(0, marks[line_ends[ending]] + 1)
        self._firsts = np.append(0, line_ends[ending] + 1 - joined.searchsorted(line_ends[ending]))
        if len(joined):
            starts, stops = np.delete(starts, joined + 1), np.delete(stops, joined)
        self._data, self._cells = data, np.stack([starts, stops], 1, dtype=np.int32)
        self._doubled = np.zeros(len(starts), bool)
        self._doubled[stops.searchsorted(doubled)] = True
        self.widths = np.diff(self._firsts)
        self.filled = self.filled_after(0)
        bounds = np.minimum(self.starts, len(text), dtype=np.int32)
        self.lengths = np.diff(bounds)
        if not text.isascii():
            self.lengths = np.asarray(pc.utf8_length(self._spans(bounds)))
        self.long = self.lengths > MAX_ROW_CHARACTERS
        # These rows may break a rule, which only a closer look can tell.
        self.doubtful = self.long | (np.diff(self.lines) > 1)
        places = np.append(misquoted, starts[stops - starts > MAX_CELL_CHARACTERS])
        self.doubtful[self.starts.searchsorted(places, "right") - 1] = True

    def text(self, row: int) -> str:
        return self._text[self.starts[row] : self.starts[row + 1]].decode()

    def column(self, rows: np.ndarray, place: int) -> pa.Array:
        places = self._firsts[rows] + place
        cells = self._spans(self._cells).take(2 * places)
        if (doubled := self._doubled[places]).any():
            return pc.if_else(doubled, pc.replace_substring(cells, '""', '"'), cells)
        return cells

    def filled_after(self, n_skipped: int) -> np.ndarray:
        """Whether each row has more than space in it, after so many of its cells."""
        firsts = np.minimum(self._firsts[:-1] + n_skipped, self._firsts[1:] - 1)
        spans = self._spans(np.stack([self._cells[firsts, 0], self.starts[1:]], 1, dtype=np.int32))
        return ~np.asarray(pc.utf8_is_space(spans))[::2] & (self.widths > n_skipped)

    def _spans(self, spans: np.ndarray) -> pa.Array:
        """The text of each span, and between them that of each gap. Nothing is copied."""
        return pa.StringArray.from_buffers(spans.size - 1, *map(pa.py_buffer, (spans, self._data)))


def split(file: IO[str], separator: str, line: int, n_cells: int) -> Iterator[tuple[Rows, int]]:
    """Parts of a file, each with how many of its rows to take. The rest begin the next part."""
    text, size = b"", n_cells
    while text := text + file.read(max(0, size + 4 - len(text))).encode():
        while size < len(text) and text[size] >> 6 == 0b10:  # This byte is within a character.
            size += 1
        rows = Rows(text[:size], separator, line)
        cells = np.cumsum(rows.widths * rows.filled)
        full = (cells > n_cells) | (np.cumsum(rows.lengths) > MAX_ROW_CHARACTERS)
        full |= np.cumsum(rows.widths) > 8 * n_cells  # Empty rows take memory too.
        stop = int(np.append(full[:-1], True).argmax()) + 1
        if len(text) > size <= rows.starts[stop] and not rows.long[stop - 1]:
            size *= 2  # The row may go on beyond what was read.
        else:
            yield rows, stop
            text, line = text[rows.starts[stop] :], int(rows.lines[stop])
            size = int(1.03 * rows.starts[stop]) + 1  # The next part is likely to be as long.


def _unquote(
    data: np.ndarray, marks: np.ndarray, starts: np.ndarray, stops: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Takes the quotes around cells out of the spans, and turns them into spaces.

    It tells which marks are within quotes, and where quotes are badly closed or doubled.
    """
    quotes = np.flatnonzero(data == _QUOTE)
    runs = np.flatnonzero(np.diff(quotes, prepend=-2) > 1)
    at, count = quotes[runs], np.diff(runs, append=len(quotes))
    span = marks.searchsorted(at)
    leading, odd = starts[span] == at, count & 1
    # An even run of quotes changes nothing. An odd one opens or closes a cell if it leads its span.
    # Elsewhere it closes one or is plain text, so what follows it is never within quotes.
    turns = np.cumsum(odd)
    within = np.append(0, turns - np.maximum.accumulate(turns * odd * ~leading)) & 1 == 1
    quoted = within[:-1] | leading
    opens, closes = quoted & ~within[:-1], quoted & ~within[1:]
    misquoted = closes & (at + count != stops[span])
    starts[span[opens]] += 1
    stops[span[closes & ~misquoted]] -= 1
    data[at[opens]] = data[(at + count - 1)[closes]] = _SPACE
    inside = np.repeat(within, np.diff(span, prepend=0, append=len(marks)))
    inside[-1] = False
    unclosed = at[-1:][within[1:][-1:]]
    return inside, np.append(at[misquoted], unclosed), at[quoted & (count - opens - closes > 0)]
