"""One agent's share of the penalty on x."""

from dataclasses import dataclass

import numpy as np

from distlearn._utils.arrays import Array


@dataclass(frozen=True)
class Regularizer:
    """xᵀ ridge x / 2 + l1 · |x|."""

    ridge: Array  # A vector stands for a diagonal matrix.
    l1: Array | None = None

    @property
    def diagonal(self) -> Array:
        return self.ridge if self.ridge.ndim == 1 else self.ridge.diagonal()

    @property
    def matrix(self) -> Array:
        return np.diag(self.ridge) if self.ridge.ndim == 1 else self.ridge

    def ridge_gradient(self, x: Array) -> Array:
        return x * self.ridge if self.ridge.ndim == 1 else x @ self.ridge

    def add_curvature(self, matrices: Array) -> None:
        """Add the ridge to each agent's matrix, in place."""
        if self.ridge.ndim == 2:
            matrices += self.ridge
        else:
            matrices.reshape(len(matrices), -1)[:, :: len(self.ridge) + 1] += self.ridge
