"""Products with a block of rows: a few chunks of equal length, each from another agent.

Row arrays are (chunks, rows). Columns include a last column of ones if there is an intercept.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from distlearn._rows.rows import Moments, Rows
from distlearn._utils.arrays import Array

Encoder = Callable[[Rows], tuple[Array, Array]]  # to each row's numeric target and its weight


class Block(ABC):
    owners: Array  # each chunk's agent; no agent appears twice
    chunks: list[Rows]
    targets: Array
    weights: Array

    def encode_targets(self, encode: Encoder) -> None:
        """Set `targets` and the final `weights`. A short chunk is padded with rows of weight 0."""
        if len(self.chunks) == 1:
            targets, weights = encode(self.chunks[0])
            self.targets, self.weights = targets[None], weights[None]
            return
        self.targets, self.weights = np.zeros((2, *self.weights.shape))
        for i, chunk in enumerate(self.chunks):
            n = len(chunk)
            self.targets[i, :n], self.weights[i, :n] = encode(chunk)
            self.targets[i, n:] = self.targets[i, 0]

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
