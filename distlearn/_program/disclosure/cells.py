"""Count the rows in the cells of a formula's terms, by sums of counts alone."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from distlearn._network.steps import Steps, total
from distlearn._program.disclosure.counts import people_by_cell
from distlearn._rows.formula.description import SITE, Formula, term_name
from distlearn._rows.formula.raw import NUMERIC, RawColumns
from distlearn._utils.arrays import Array
from distlearn._utils.checks import RefusalError

MAX_CELLS = 200_000


class Coding(NamedTuple):
    """A column of levels or of two values, as each row's place among them, or -1 for a gap."""

    places: Array
    n_levels: int


def code_levels(raw: RawColumns, index: Array, sites: tuple[str, ...]) -> dict[str, Coding]:
    """The columns that have levels."""
    codings = {}
    for name, column in raw.columns.items():
        if column.kind in NUMERIC:
            continue
        if column.declared:
            codings[name] = Coding(column.values[index], len(column.levels))
        else:  # This is the site's name.
            place = sites.index(str(column.levels[0]))
            codings[name] = Coding(np.full(len(index), place), len(sites))
    return codings


def code_numbers(raw: RawColumns, index: Array) -> Steps[dict[str, Coding]]:
    """The columns of numbers that have just two values in all sites' rows.

    Sites share no value to find those. They first count who has three. Where nobody has, they
    count the rows at each bit of the values' hashes: two values give just two counts.
    """
    numbers = {name: each for name, each in raw.columns.items() if each.kind in NUMERIC}
    few = {name: _two_values(column.values[index]) for name, column in numbers.items()}
    codings: dict[str, Coding] = {}
    if not few:
        return codings
    n_varied = yield from total(np.array([[each is None for each in few.values()]], np.int64))
    own = {
        name: each
        for (name, each), varied in zip(few.items(), n_varied, strict=True)
        if each is not None and not varied
    }
    if not own:
        return codings
    parts = [np.r_[counts.sum(), counts @ _hash_bits(values)] for values, counts in own.values()]
    summed = yield from total(np.array([parts], np.int64))
    for (name, (values, _)), (n_rows, *bits) in zip(own.items(), summed.tolist(), strict=True):
        splits = [bit for bit, count in enumerate(bits) if 0 < count < n_rows]
        if len({min(bits[bit], n_rows - bits[bit]) for bit in splits}) == 1:
            held, sides = raw.columns[name].values[index], np.full(len(index), -1, np.int8)
            for value, side in zip(values, _hash_bits(values)[:, splits[0]], strict=True):
                sides[held == value] = side
            codings[name] = Coding(sides, 2)
    return codings


def count_cells(
    groups: Sequence[tuple[str, ...]],
    codings: Mapping[str, Coding],
    raw: RawColumns,
    index: Array,
    people: Array | None,
) -> Steps[list[Array]]:
    """For each group of columns, the pooled people in each cell of its coded columns.

    A term acts only where its other columns are not 0, so those rows are counted as well.
    """
    sizes = [math.prod(codings[n].n_levels for n in names if n in codings) for names in groups]
    if sum(sizes) > MAX_CELLS:
        raise RefusalError(
            f"The formula's terms have more than {MAX_CELLS:,} cells, which is a site's limit. "
            "Cross fewer columns."
        )
    parts = []
    for columns, size in zip(groups, sizes, strict=True):
        cells, known, acts = np.zeros(len(index), np.int32), *np.ones((2, len(index)), bool)
        for column in columns:
            if (coding := codings.get(column)) is None:
                acts &= np.abs(raw.columns[column].values[index]) > 0  # A gap does not count.
            else:
                cells, known = cells * coding.n_levels + coding.places, known & (coding.places >= 0)
        parts.append(
            [
                people_by_cell(cells[each], None if people is None else people[index[each]], size)
                for each in (known, known & acts)
            ]
        )
    summed = yield from total(np.hstack(parts)[None])
    return np.split(summed, np.cumsum(sizes)[:-1], axis=1)


def column_groups(formula: Formula) -> dict[tuple[str, ...], str]:
    """Each set of columns that a term or an offset has, with the name of the first to have it."""
    groups: dict[tuple[str, ...], str] = {}
    for term in (*formula.terms, *((offset,) for offset in formula.offsets)):
        groups.setdefault(tuple(sorted({factor.column for factor in term})), term_name(term))
    if strata := sorted(set(formula.strata) - {SITE}):
        groups.setdefault(tuple(strata), f"strata({strata[0]})")
    return groups


def _two_values(values: Array) -> tuple[Array, Array] | None:
    """The distinct values and their counts, or None if there are more than two."""
    known = values[~np.isnan(values)]
    others = known[known != known[0]] if len(known) else known
    if len(others) and (others != others[0]).any():
        return None
    counts = np.array([len(known) - len(others), len(others)])
    return np.r_[known[:1], others[:1]] + 0.0, counts[counts > 0]


def _hash_bits(values: Array) -> Array:
    """It hides nothing from whoever guesses a value. It only tells values apart."""
    digests = (hashlib.sha256(value.hex().encode()).digest()[:8] for value in values.tolist())
    return np.unpackbits(np.frombuffer(b"".join(digests), np.uint8)).reshape(-1, 64).astype(int)
