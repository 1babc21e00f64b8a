"""The agreed coordinates of a linear model, and the way back to the user's."""

from dataclasses import dataclass, field

import numpy as np

from distlearn._costs.base import Array
from distlearn._costs.loss import Loss
from distlearn._costs.rows import Shard
from distlearn._program.task import Readout


@dataclass(frozen=True)
class Target:
    """What the agents agreed about y."""

    basis: Array = field(default_factory=lambda: np.ones((1, 1)))  # margins × rows of `coef_`
    classes: Array | None = None
    class_weights: Array | None = None
    centre: float = 0.0
    scale: float = 1.0
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Coded:
    """A batch's rows, with targets in the form that their loss takes."""

    shards: list[Shard]
    target: Target
    loss: Loss
    curvature: float  # of the loss at a typical row, to an order of magnitude


@dataclass(frozen=True)
class Frame(Readout):
    centre: Array
    inverse_scale: Array  # 0 for a column that is left out
    intercept: bool
    fits_scale: bool
    target: Target

    @property
    def unit(self) -> float:  # type: ignore[override]
        return self.target.scale

    @property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.target.warnings

    def coefficients(self, x: Array) -> tuple[Array, Array]:
        """Each agent's `coef_` and `intercept_`, for a row of x each."""
        slopes, intercepts = self.changes(x)
        if intercepts.shape[1] > 1:  # a shift of all classes changes nothing
            intercepts = intercepts - intercepts.mean(axis=1, keepdims=True)
        return slopes, intercepts + self.target.centre

    def changes(self, x: Array) -> tuple[Array, Array]:
        """The part of `coefficients` that is linear in x."""
        basis, n_features = self.target.basis, len(self.centre)
        margins = x[:, : x.shape[1] - self.fits_scale].reshape(len(x), len(basis), -1)
        rows = self.target.scale * basis.T @ margins
        slopes = rows[:, :, :n_features] * self.inverse_scale + 0.0  # the sum turns -0.0 into 0.0
        offsets = rows[:, :, -1] if self.intercept else np.zeros(rows.shape[:2])
        return slopes, offsets - slopes @ self.centre

    def scale(self, x: Array) -> Array:
        return np.exp(x[:, -1]) * self.target.scale

    def user_x(self, x: Array) -> Array:
        slopes, intercepts = self.coefficients(x)
        return np.hstack([slopes.reshape(len(x), -1), intercepts])

    def solver_x(self, slopes: Array, intercepts: Array, scale: float) -> Array:
        """The x of the model with these `coef_`, `intercept_` and `scale_`."""
        kept = self.inverse_scale > 0
        rows = np.divide(slopes, self.inverse_scale, out=np.zeros(slopes.shape), where=kept)
        if self.intercept:
            rows = np.column_stack([rows, intercepts + slopes @ self.centre - self.target.centre])
        x = (self.target.basis @ rows).ravel() / self.target.scale
        return np.append(x, np.log(scale / self.target.scale)) if self.fits_scale else x
