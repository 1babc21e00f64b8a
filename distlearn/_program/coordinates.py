"""The agreed coordinates of a linear model, and the way back to the user's."""

from dataclasses import dataclass, field

import numpy as np

from distlearn._costs.losses.base import Loss
from distlearn._program.task import Coordinates
from distlearn._rows.rows import Shard
from distlearn._utils.arrays import Array

VISIBLE_ROUNDING = 1e-3  # of the target's spread, or of one unit of log odds


@dataclass(frozen=True)
class Target:
    """What the agents agreed about y."""

    basis: Array = field(default_factory=lambda: np.ones((1, 1)))  # margins × rows of `coef_`
    classes: Array | None = None
    class_weights: Array | None = None
    absent: Array | None = None  # which classes have no weight, if there is an intercept
    centre: Array | float = 0.0  # the fixed part of each row's intercept
    scale: float = 1.0
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Coded:
    """A batch's rows, with targets in the form that their loss takes."""

    shards: list[Shard]
    target: Target
    loss: Loss
    curvature: float  # of the loss at a typical row, to an order of magnitude
    nothing_to_fit: bool = False  # `target` is the whole model, and no row keeps any weight


@dataclass(frozen=True)
class LinearCoordinates(Coordinates):
    centre: Array
    inverse_scale: Array  # 0 for a column that is left out
    intercept: bool
    fits_scale: bool
    target: Target
    whitening: Array | None = None  # from the solver's coefficients to the standardised ones
    rounded_columns: tuple[int, ...] = ()  # left out, since they vary only as rounding would

    @property
    def unit(self) -> float:  # type: ignore[override]
        return self.target.scale

    @property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.target.warnings

    def coefficients(self, x: Array) -> tuple[Array, Array]:
        """Each agent's `coef_` and `intercept_`, for a row of x each."""
        slopes, intercepts = self.changes(x)
        intercepts = intercepts + self.target.centre
        if intercepts.shape[1] > 1:  # a shift of all classes changes nothing
            intercepts = intercepts - intercepts.mean(axis=1, keepdims=True)
        return slopes, intercepts

    def changes(self, x: Array) -> tuple[Array, Array]:
        """The part of `coefficients` that is linear in x."""
        basis, n_features = self.target.basis, len(self.centre)
        rows = self.target.scale * basis.T @ self._by_margin(self.agreed_x(x))
        slopes = rows[:, :, :n_features] * self.inverse_scale + 0.0  # the sum turns -0.0 into 0.0
        offsets = rows[:, :, -1] if self.intercept else np.zeros(rows.shape[:2])
        return slopes, offsets - slopes @ self.centre

    def jacobian(self, size: int) -> Array:
        """Of the summary's terms in x: the intercept first, and each class against the first."""
        slopes, intercepts = self.changes(np.eye(size))
        terms = np.dstack([intercepts, slopes]) if self.intercept else slopes
        if terms.shape[1] > 1:
            terms = terms[:, 1:] - terms[:, :1]
        return terms.reshape(size, -1).T

    def agreed_x(self, x: Array) -> Array:
        if self.whitening is None:
            return x
        margins = (self._by_margin(x) @ self.whitening.T).reshape(len(x), -1)
        return np.hstack([margins, x[:, margins.shape[1] :]])

    def whitened_x(self, x: Array) -> Array:
        """The inverse of `agreed_x`, for one vector."""
        assert self.whitening is not None
        margins = np.linalg.solve(self.whitening, self._by_margin(x[None])[0].T).T.ravel()
        return np.append(margins, x[len(margins) :])

    def cancelling_columns(self, x: Array) -> tuple[int, ...]:
        """Those whose terms in a prediction are so large that their rounding shows in it."""
        rows = self._by_margin(self.agreed_x(x))[:, :, : len(self.centre)]
        terms = np.nanmax(np.abs(rows), axis=(0, 1), initial=0)
        rounding = np.finfo(float).eps * terms * (1 + np.abs(self.centre) * self.inverse_scale)
        return tuple(np.flatnonzero(rounding > VISIBLE_ROUNDING).tolist())

    def _by_margin(self, x: Array) -> Array:
        return x[:, : x.shape[1] - self.fits_scale].reshape(len(x), len(self.target.basis), -1)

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
            offsets = intercepts + slopes @ self.centre - self.target.centre
            if len(offsets) > 1 and self.target.absent is not None:
                offsets = offsets - offsets[~self.target.absent].mean()
            rows = np.column_stack([rows, offsets])
        x = (self.target.basis @ rows).ravel() / self.target.scale
        return np.append(x, np.log(scale / self.target.scale)) if self.fits_scale else x
