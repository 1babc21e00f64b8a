"""Products with a block of rows: a few chunks of equal length, each from another agent.

Row arrays are (chunks, rows). Columns include a last column of ones if there is an intercept. A
short chunk is padded with its first row at weight 0, since a made-up row could overflow.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from distlearn._rows.rows import Moments, Rows
from distlearn._utils.arrays import Array

Encoder = Callable[[Rows], tuple[Array, Array, Array | None]]  # to targets, weights and offsets
SAMPLED_SHARE = 1 / 6  # of ordinary rows
THINNED_SHARE = 1 / 5  # of those, to find a start
# Multiples of this number fall evenly between whole numbers along every stride, so no period in the
# order of the rows can bias the sample.
GOLDEN_RATIO = (1 + 5**0.5) / 2


class Columns(ABC):
    """The products that a Hessian needs."""

    @abstractmethod
    def margins(self, coefficients: Array) -> Array:
        """(chunks, k, columns), or (1, k, columns) for all chunks alike, to (chunks, k, rows)."""

    @abstractmethod
    def column_sums(self, factors: Array) -> Array:
        """(chunks, k, rows) to (chunks, k, columns)."""

    @abstractmethod
    def gram(self, factors: Array) -> Array:
        """Zᵀ diag(factors) Z of each chunk."""

    @property
    def single(self) -> "Columns | None":
        """The columns in single precision, if that makes products quicker."""
        return None

    def paired_grams(self, factors: Array) -> Array:
        """`gram` of each product of two different rows of (chunks, k, rows) factors.

        The result is (chunks, k, columns, k, columns). A row's pair with itself holds anything.
        """
        k, width = factors.shape[1], self.column_sums(factors[:, :1]).shape[2]
        pairs = np.zeros((len(factors), k, width, k, width))
        for a, b in combinations(range(k), 2):
            pairs[:, a, :, b] = pairs[:, b, :, a] = self.gram(factors[:, a] * factors[:, b])
        return pairs


class Block(Columns):
    owners: Array  # each chunk's agent; no agent appears twice
    chunks: list[Rows]
    targets: Array
    weights: Array
    offsets: Array | None = None

    def encode_targets(self, encode: Encoder) -> None:
        """Set the three row arrays."""
        targets, weights, offsets = zip(*map(encode, self.chunks), strict=True)
        self.targets, self.weights = self._padded(targets), self._padded(weights, with_zeros=True)
        self.offsets = None if offsets[0] is None else self._padded(offsets)

    def _padded(self, chunks: Sequence[Array], with_zeros: bool = False) -> Array:
        if len(chunks) == 1:
            return chunks[0][None]
        padded = np.empty((len(chunks), len(chunks[0])))
        for row, values in zip(padded, chunks, strict=True):
            row[: len(values)], row[len(values) :] = values, 0 if with_zeros else values[0]
        return padded

    def release(self) -> None:
        """Drop whatever was worked out for the pass that has just ended."""

    @abstractmethod
    def moments(self) -> list[Moments]:
        """The moments of each chunk's features."""

    @abstractmethod
    def standardise(self, centre: Array, inverse_scale: Array) -> None:
        """Change the features, once, to (features - centre) * inverse_scale."""

    @abstractmethod
    def absolute_sums(self, factors: Array) -> Array:
        """`column_sums` of the columns' absolute values, or a bound that is close above them."""

    @abstractmethod
    def square_sums(self, factors: Array) -> Array:
        """`column_sums` of the columns' squares."""

    @abstractmethod
    def restricted(self, columns: Array) -> Columns:
        """A copy of these columns."""

    def stored_by_row(self) -> Array | None:
        """A row array of how many values each stores, if the rows are sparse."""
        return None


class SampledBlock(Block):
    """One long chunk, whose Gram matrix costs enough to be worth estimating."""

    @abstractmethod
    def rough_gram(self, factors: Array) -> Array:
        """`gram` from a sample of the rows."""


class Sample(NamedTuple):
    """Rows that stand in for all of a chunk's in a Gram matrix."""

    rows: Array
    factors: Array  # the inverse of each one's chance of being chosen

    @classmethod
    def of(cls, weights: Array, squares: Array, totals: Array) -> "Sample":
        """`squares` has each value's square, and may be sparse. `totals` are its weighted sums.

        A row's chance grows with its share of the columns' sums of squares. So the few rows that
        make up a rare or heavy-tailed column are all but sure to be chosen.
        """
        inverses = np.divide(1, totals, out=np.zeros(len(totals)), where=totals > 0)
        # An intercept's column counts too.
        leverages = weights * (squares @ inverses + 1 / weights.sum())
        chances = np.clip(SAMPLED_SHARE * leverages / leverages.mean(), SAMPLED_SHARE, 1)
        rows = _drawn(chances)
        return cls(rows, 1 / chances[rows])

    def thinned(self) -> "Sample":
        """A smaller sample, which still has each row that was sure to be chosen."""
        chances = np.where(self.factors > 1, THINNED_SHARE, 1)
        kept = _drawn(chances)
        return Sample(self.rows[kept], self.factors[kept] / chances[kept])

    def weigh(self, factors: Array) -> Array:
        """Turn factors for all rows, as (1, rows), into those for the sample."""
        return factors.take(self.rows, axis=1) * self.factors


def _drawn(chances: Array) -> Array:
    places = np.arange(len(chances)) * GOLDEN_RATIO
    return np.flatnonzero(places - np.floor(places) < chances)
