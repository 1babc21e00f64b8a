"""Products with a block of rows: a few chunks of equal length, each from another agent.

Row arrays are (chunks, rows). Columns include a last column of ones if there is an intercept.
"""

from abc import ABC, abstractmethod

from distlearn._rows.rows import Moments
from distlearn._utils.arrays import Array


class Block(ABC):
    owners: Array  # each chunk's agent; no agent appears twice
    targets: Array
    weights: Array

    def release(self) -> None:  # noqa: B027
        """Drop whatever was worked out for the pass that has just ended."""

    @abstractmethod
    def moments(self) -> list[Moments]:
        """Of each chunk's features."""

    @abstractmethod
    def standardise(self, centre: Array, inverse_scale: Array) -> None:
        """Change the features, once, to (features - centre) * inverse_scale."""

    @abstractmethod
    def margins(self, coefficients: Array) -> Array:
        """(chunks, k, columns) to (chunks, k, rows)."""

    @abstractmethod
    def column_sums(self, factors: Array) -> Array:
        """(chunks, k, rows) to (chunks, k, columns)."""

    @abstractmethod
    def absolute_sums(self, factors: Array) -> Array:
        """`column_sums` of the columns' absolute values, or a bound that is close above them."""

    @abstractmethod
    def gram(self, factors: Array) -> Array:
        """Zᵀ diag(factors) Z of each chunk."""

    @abstractmethod
    def gram_diagonal(self, factors: Array) -> Array:
        """The diagonal of `gram`."""
