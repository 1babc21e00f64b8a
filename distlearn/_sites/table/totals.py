"""Finds rows that summarise other rows: totals, subtotals, means and the like.

A record may equal such an aggregate by chance. So the chance of each match is estimated from the
column's spread and digits, and rows are refused only if their matches together are too unlikely.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from distlearn._rows.names import fold
from distlearn._sites.table.columns import MISSING
from distlearn._sites.table.schema import Level

HELD_ROWS = 200  # At each end of the table, so many rows are held with all their cells.
UNLIKELY = 1e-5
_TRIES = 5  # Several aggregates are tried, so a match counts as so many times as likely.
MOST_ROWS = 8  # Of summaries at one end of the table, or of subtotals that are followed.
_MOST_COLUMNS = 30  # So many are proof enough, and keep a wide table quick.
_SAMPLE = 1000
_FINE = 1e-5  # Finer digits come from a computation, whose steps may be far wider.
_STEP = 2**15

# Values cannot give away a stale total, or one rounded mean among people's names. A label can.
_LABEL = re.compile(
    r"((grand |sub-?)?totals?|totale|totaal|sum|summe|somme|suma|gesamt(summe|ergebnis)?"
    r"|mean|average|avg|mittelwert|moyenne|median|итого|合计|合計) ?:?"
)

Held = Mapping[int, Sequence[Any]]  # From a row's place in the table to its cells.


def labelled_row(held: Held, levels: Mapping[int, Sequence[Level]]) -> int | None:
    """A label that other rows have too, or a row with a level in words, belongs to a record."""
    labels = {at: label_of(cells)[1] for at, cells in held.items()}
    counts = Counter(labels.values())
    for at, label in labels.items():
        at_end = at == 0 or at > max(held) - MOST_ROWS
        alone = at_end and counts[label] == 1 and _LABEL.fullmatch(label)
        if alone and not any(
            fold(str(held[at][place])) in (fold(str(level)) for level in each)
            for place, each in levels.items()
        ):
            return at
    return None


def summary_row(
    columns: Sequence[np.ndarray], held: Held, suspects: Collection[int] = ()
) -> int | None:
    """The place of a row that summarises the rows above it, or those below it.

    `suspects` are rows that start with a bad cell, which may be a summary's label.
    """
    if not columns:
        return None
    last, words = len(columns[0]) - 1, _rows_with_words(held)
    gaps = {at: {k for k, cell in enumerate(row) if cell == ""} for at, row in held.items()}
    with np.errstate(all="ignore"):
        if (at := _Search(columns, words, set(suspects), gaps).run()) is not None:
            return at
        upward = _Search(
            [column[::-1] for column in columns],
            {last - at for at in words},
            {last - at for at in suspects},
            {last - at: each for at, each in gaps.items()},
        ).run()
    return None if upward is None else last - upward


def label_of(cells: Sequence[Any]) -> tuple[int, str]:
    """The first cell with a value, and its place."""
    texts = enumerate(fold(str(cell)) for cell in cells)
    return next(((place, text) for place, text in texts if text not in MISSING), (0, ""))


def _rows_with_words(held: Held) -> set[int]:
    """The rows that start with a word where most have an identifier, such as 17 or P17."""

    def wordiness(text: str) -> int:
        return bool(re.search(r"[^\W\d]", text)) + (not re.search(r"\d", text))

    @cache
    def usual(place: int) -> int:
        return sorted(wordiness(str(cells[place])) for cells in held.values())[len(held) // 2]

    labels = {at: label_of(cells) for at, cells in held.items()}
    return {at for at, (place, text) in labels.items() if text and wordiness(text) > usual(place)}


class _Search:
    """Looks for rows that summarise rows above them."""

    def __init__(
        self,
        columns: Sequence[np.ndarray],
        words: set[int],
        suspects: set[int],
        gaps: Mapping[int, set[int]],
    ) -> None:
        self._columns, self._words, self._gaps = columns, words | suspects, gaps
        self._labelled = suspects | set(sorted(words - suspects)[:1])
        self._n_rows = len(columns[0])
        self._bulk = max(0, self._n_rows - MOST_ROWS)
        self._bulk_moments = cache(lambda k: _moments(columns[k][: self._bulk]))

    def run(self) -> int | None:
        for stop in range(max(2, self._bulk), self._n_rows):
            if self._chance_of_end(stop) < UNLIKELY:
                return stop
        series = {tuple(_subtotals(column)) for column in self._columns[:_MOST_COLUMNS]}
        for rows in sorted(series | {tuple(sorted(self._words)[:MOST_ROWS])}):
            if rows and self._chance_of_series(rows) < UNLIKELY:
                return rows[0]
        return None

    def _chance_of_end(self, stop: int) -> float:
        """The chance that the rows from `stop` on are records, though they match those above."""
        if not (chances := self._chances(stop, 0, stop)):
            return 1
        if stop in self._labelled:
            return 0
        alone, together, seen = min(chances.values()), 1.0, set[str]()
        above = [gaps for at, gaps in self._gaps.items() if at < stop]
        if self._gaps.get(stop, set()).difference(*above):
            together = max(1 / (stop + 1), 0.02)  # It lacks a cell that every record has.
        for at in range(stop, self._n_rows):
            chances = self._chances(at, 0, stop)
            if new := sorted(chances.keys() - seen):
                seen.add(best := min(new, key=chances.__getitem__))
                together *= chances[best]
            elif self._filled(at):  # A record follows, so this is not the table's end.
                return alone
        return together

    def _chance_of_series(self, rows: Sequence[int]) -> float:
        """The same for rows that each match those since the one before."""
        each = []
        for start, row in zip((0, *(at + 1 for at in rows)), rows, strict=False):
            chances = self._chances(row, start, row)
            if row in self._words and chances:
                each.append(0.01 * min(chances.values()))
            else:
                each.append(chances.get("total", 1))
        # Subtotals go on to the table's end, but for a grand total and a footnote.
        if len(rows) == MOST_ROWS or rows[-1] >= min(self._n_rows - 3, HELD_ROWS):
            return math.prod(each)
        return each[0]

    def _filled(self, row: int) -> list[int]:
        return [k for k, column in enumerate(self._columns) if not math.isnan(column[row])]

    def _chances(self, row: int, start: int, stop: int) -> dict[str, float]:
        """For each aggregate that the row matches, the chance that a record would."""
        matches: defaultdict[str, list[float]] = defaultdict(list)
        filled = self._filled(row)[:_MOST_COLUMNS]
        for k in filled:
            column = self._columns[k]
            block = column[start:stop]
            if start == 0 and stop >= self._bulk > _SAMPLE:
                moments = np.vstack([self._bulk_moments(k), _moments(column[self._bulk : stop])])
            else:
                moments = _moments(block)
            for name, chance in _matches(float(column[row]), block, moments, row in self._words):
                matches[name].append(min(1, _TRIES * chance))
        chances = {}
        for name, found in matches.items():
            if len(found) == len(filled):
                chances[name] = math.prod(found)
            elif name in ("total", "mean"):  # One row may sum some columns and average others.
                chances[name] = min(found) * len(filled) ** 2
        return {name: chance for name, chance in chances.items() if chance < 1}


def _moments(values: np.ndarray) -> np.ndarray:
    """The count, sum, sum of squared deviations, least and greatest of each piece."""
    pieces = (values[at : at + _STEP] for at in range(0, len(values), _STEP))
    known = (piece[~np.isnan(piece)] for piece in pieces)
    found = [(len(x), x.sum(), len(x) * x.var(), x.min(), x.max()) for x in known if len(x)]
    return np.array(found).reshape(-1, 5)


def _matches(
    value: float, block: np.ndarray, moments: np.ndarray, suspect: bool
) -> Iterator[tuple[str, float]]:
    """Each aggregate of `block` that the value equals, and the chance that a record does."""
    counts, sums, squares, lows, highs = moments.T
    if (count := counts.sum()) < 2:
        return
    total, mean = sums.sum(), sums.sum() / count
    spread = np.sqrt((squares.sum() + counts @ (sums / counts - mean) ** 2) / (count - 1))
    aggregates = {"total": total, "mean": mean, "sd": spread}
    aggregates |= {"grand total": total / 2, "least": lows.min(), "greatest": highs.max()}
    if suspect:
        aggregates |= {"count": count, "population's sd": spread * np.sqrt(1 - 1 / count)}
    if suspect or len(block) <= _SAMPLE:  # A median takes far longer than the others.
        aggregates["median"] = np.median(block[~np.isnan(block)])
    unit = _unit(np.array([value]))
    for name, aggregate in aggregates.items():
        error = abs(value - aggregate)
        slack = _slack(value, unit, count) if name == "total" else 0
        if not error <= max(slack, unit / 2 + 1e-12 * abs(value)):
            continue
        sample = block[:: len(block) // _SAMPLE + 1]
        sample = sample[~np.isnan(sample)]
        if not value or not len(sample):  # A zero often stands for none, whatever the spread.
            yield name, 1
        elif name in ("least", "greatest", "median"):
            yield name, max(np.mean(sample == value), 0.02)  # Sorted records may well tie.
        else:
            width = max(_width(value, sample), 2 * error)
            # As in Student's density, the tails are heavy while few values show the spread.
            power = np.clip(np.count_nonzero(sample) / 4, 1, 2) if name == "total" else 1
            scale = max(spread, width)
            chance = width / (2 * scale * (1 + ((value - mean) / scale) ** 2) ** power)
            yield name, max(np.mean(sample == value), chance) if math.isfinite(chance) else 1


def _width(value: float, sample: np.ndarray) -> float:
    """The width of the interval of numbers that would be written as this value."""
    unit, usual = _unit(np.array([value])), _unit(sample)
    if len(sample) >= 10 and usual > max(unit, _FINE):
        return unit / 10  # A record seldom has more digits than all the others.
    # Values in steps, such as of 5 or of a third, meet more often than their digits suggest.
    steps = np.diff(np.unique(np.append(sample, value)))
    steps = steps[steps > 1e-9 * abs(value)]
    if len(steps) and np.allclose(ratios := steps / steps.min(), np.rint(ratios), 0, 1e-3):
        return max(unit, steps.min())
    return unit if unit > _FINE else max(unit, np.std(sample) / 50)


def _unit(values: np.ndarray) -> float:
    """The place value of the last decimal that any of the values has."""
    values = values[np.isfinite(values)]
    for digits in range(13):
        if (np.abs(values - values.round(digits)) <= 1e-14 * np.abs(values)).all():
            return 10.0**-digits
    return 1e-13 * np.abs(values).max()


def _slack(value: Any, unit: float, count: Any) -> Any:
    """How far a total may be from the sum of values that were rounded after it was taken."""
    return np.minimum(unit * np.sqrt(count), 1e-3 * abs(value)) + 1e-9 * abs(value)


def _subtotals(column: np.ndarray) -> Iterator[int]:
    """The first rows that each equal the sum of two or more rows since the last such row."""
    unit, start, at, carried, n_found = _unit(column[:_SAMPLE]), 0, 0, 0.0, 0
    while at < len(column) and n_found < MOST_ROWS:
        piece = column[at : at + _STEP]
        known = np.where(np.isnan(piece), 0, piece)
        # A sum that is already far beyond these values, and only grows with them, matches none.
        if known.min() >= 0 and carried > 2 * known.max():
            at, carried = at + _STEP, carried + known.sum()
            continue
        sums = np.cumsum(np.append(carried, known))
        near = np.flatnonzero(abs(piece - sums[:-1]) < 2e-3 * abs(piece))
        counts = near + at - start
        near = near[
            (counts > 1) & (abs(piece - sums[:-1])[near] <= _slack(piece[near], unit, counts))
        ]
        if len(near):
            yield at + int(near[0])
            start = at = at + int(near[0]) + 1
            carried, n_found = 0.0, n_found + 1
        else:
            at, carried = at + _STEP, sums[-1]
