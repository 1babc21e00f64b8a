"""One agent's share of the penalty on x."""

from dataclasses import dataclass

import numpy as np

from distlearn._utils.arrays import Array


@dataclass(frozen=True)
class Regularizer:
    """xᵀ ridge x / 2 + l1 · |x|. What costs evaluate includes the ridge, and not the rest."""

    ridge: Array  # A vector stands for a diagonal matrix.
    l1: Array | None = None

    @property
    def smooth(self) -> bool:
        return self.l1 is None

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

    def nonsmooth_value(self, x: Array) -> float:
        """Summed over the rows of x."""
        return 0.0 if self.l1 is None else float(np.sum(np.abs(x) @ self.l1))

    def nonsmooth_change(self, x: Array, step: Array) -> float:
        """`nonsmooth_value` at x + step less that at x, without cancellation."""
        if self.l1 is None:
            return 0.0
        same_side = x * (x + step) > 0  # There |x + s| - |x| is exactly s or -s.
        return float(self.l1 @ np.where(same_side, np.sign(x) * step, np.abs(x + step) - np.abs(x)))

    def excess_gradient(self, x: Array, gradient: Array) -> Array:
        """How far each derivative of the smooth part is from one that would make x optimal."""
        if self.l1 is None:
            return np.abs(gradient)
        return np.where(x == 0, np.abs(gradient) - self.l1, np.abs(gradient + self.l1 * np.sign(x)))
