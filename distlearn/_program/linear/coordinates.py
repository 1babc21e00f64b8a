"""The agreed coordinates of a linear model, and the way back to the user's."""

from dataclasses import dataclass, field, replace

import numpy as np

from distlearn._costs.constraints import Equalities
from distlearn._costs.losses.base import Loss
from distlearn._program.fit.results import AgentResult, Findings, Preparation
from distlearn._program.fit.task import Coordinates
from distlearn._program.linear.bounds import CoefficientBounds
from distlearn._program.linear.targets import TargetEncoding
from distlearn._program.sums.moments import ColumnScales
from distlearn._utils.arrays import Array, distinct_rows

VISIBLE_ROUNDING = 1e-3  # of one unit of the margins
SMALLEST_START_SCALE = 1e-4  # of the target's spread; with less, no row would be near the fit


@dataclass(frozen=True)
class LinearCoordinates(Coordinates):
    scales: ColumnScales
    intercept: bool
    encoding: TargetEncoding
    objective_unit: float
    whitening: Array | None = None  # from the solver's coefficients to the standardised ones
    preparation: Preparation = field(default_factory=Preparation)
    bounds: CoefficientBounds | None = None
    constraints: Equalities | None = None

    @property
    def loss(self) -> Loss:
        return self.encoding.loss

    @property
    def n_features(self) -> int:
        return len(self.scales.centre)

    def user_x(self, x: Array) -> Array:
        slopes, intercepts = self._linear_part(x, self.bounds)
        if self.constraints:  # A coefficient that they fix has exactly its value.
            places, values = self.constraints.fixed()
            slopes[:, 0, places] = values
        intercepts = intercepts + self.loss.start
        if intercepts.shape[1] > 1:  # A shift of all classes changes nothing.
            intercepts = intercepts - intercepts.mean(axis=1, keepdims=True)
        return np.hstack([slopes.reshape(len(x), -1), intercepts])

    def result(self, x: Array, findings: Findings) -> AgentResult:
        n_agents, x = len(x), distinct_rows(x)
        extras = self.loss.user_extras(x[:, x.shape[1] - self.loss.n_extras :])
        classes = self.encoding.classes
        return AgentResult(
            x=np.hstack([self.user_x(x), extras]).repeat(n_agents // len(x), axis=0),
            labels=classes.tokens if classes else (),
            warnings=classes.warnings if classes else (),
            preparation=self.preparation,
            findings=replace(
                findings,
                constant_columns=tuple(np.flatnonzero(self.scales.inverse_scale == 0).tolist()),
                rounded_columns=tuple(np.flatnonzero(self.scales.rounded).tolist()),
                cancelling_columns=self._cancelling_columns(x[:1]),
            ),
        )

    def terms(self, x: Array) -> Array:
        """The summary's terms at one x. They set each class against the first."""
        slopes, intercepts = self._linear_part(x[None])
        return self._as_terms(slopes, intercepts + self.loss.start)[0]

    def fixed_terms(self) -> Array:
        """The places among `terms` of those that constraints fix."""
        if not self.constraints:
            return np.empty(0, int)
        return self.constraints.fixed()[0] + self.intercept

    def jacobian(self, size: int) -> Array:
        """The derivatives of `terms` in x."""
        return self._as_terms(*self._linear_part(np.eye(size))).T

    def _as_terms(self, slopes: Array, intercepts: Array) -> Array:
        terms = np.dstack([intercepts, slopes]) if self.intercept else slopes
        if terms.shape[1] > 1:
            terms = terms[:, 1:] - terms[:, :1]
        return terms.reshape(len(terms), -1)

    def solver_x(self, slopes: Array, intercepts: Array, scale: float | None) -> Array:
        """The x of the model with these `coef_`, `intercept_` and `scale_`, before whitening."""
        (centre, inverse_scale, *_), loss = self.scales, self.loss
        rows = np.divide(slopes, inverse_scale, out=np.zeros(slopes.shape), where=inverse_scale > 0)
        if self.intercept:
            offsets = intercepts + slopes @ centre - loss.start
            if len(offsets) > 1:  # Undo the shift of all classes that `user_x` makes.
                offsets = offsets - offsets[loss.basis.any(axis=0)].mean()
            rows = np.column_stack([rows, offsets])
        x = np.append((loss.basis @ rows).ravel() / loss.margin_unit, np.zeros(loss.n_extras))
        if loss.fits_scale and scale:
            x[-1] = np.log(max(scale / loss.margin_unit, SMALLEST_START_SCALE))
        return x

    def whitened_x(self, x: Array, whitening: Array) -> Array:
        """One vector in the standardised coordinates, as it would be after this whitening."""
        margins = np.linalg.solve(whitening, self._standardised(x[None])[0].T).T.ravel()
        return np.append(margins, x[len(margins) :])

    def unwhitened(self, x: Array) -> Array:
        """Each row of x, as it would be before any whitening."""
        margins = self._standardised(x).reshape(len(x), -1)
        return np.hstack([margins, x[:, margins.shape[1] :]])

    def _linear_part(
        self, x: Array, bounds: CoefficientBounds | None = None
    ) -> tuple[Array, Array]:
        """Each agent's `coef_`, and its `intercept_` without the loss's fixed start."""
        scaled = self.loss.basis.T @ self._standardised(x)
        rows = self.loss.margin_unit * scaled
        # The sum turns -0.0 into 0.0.
        slopes = rows[:, :, : self.n_features] * self.scales.inverse_scale + 0.0
        if bounds is not None:
            slopes = bounds.user.snap(slopes, scaled[:, :, : self.n_features], bounds.scaled)
        offsets = rows[:, :, -1] if self.intercept else np.zeros(rows.shape[:2])
        return slopes, offsets - slopes @ self.scales.centre

    def _standardised(self, x: Array) -> Array:
        """The coefficients of the standardised columns, as (agents, margins, columns)."""
        rows = x[:, : x.shape[1] - self.loss.n_extras].reshape(len(x), self.loss.n_margins, -1)
        return rows if self.whitening is None else rows @ self.whitening.T

    def _cancelling_columns(self, x: Array) -> tuple[int, ...]:
        terms = np.abs(self._standardised(x)[:, :, : self.n_features]).max(axis=(0, 1))
        sizes = 1 + np.abs(self.scales.centre) * self.scales.inverse_scale
        return tuple(
            np.flatnonzero(np.finfo(float).eps * terms * sizes > VISIBLE_ROUNDING).tolist()
        )
