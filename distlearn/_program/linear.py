"""The set-up that all linear models share: column scales, the penalty and the starting point."""

from abc import abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distlearn._costs.linear import LinearCosts
from distlearn._costs.regularizer import Regularizer
from distlearn._network.steps import Total
from distlearn._program.coordinates import Coded, LinearCoordinates
from distlearn._program.covariance import Covariance, estimate_covariance
from distlearn._program.linear_check import LinearCheck
from distlearn._program.task import Batch, Load, Problem, Task, check_memory
from distlearn._rows.design import Design
from distlearn._rows.rows import Moments, Shard
from distlearn._utils.arrays import Array
from distlearn._utils.checks import InputError, list_names
from distlearn.backends._base import Backend

# A spread below both is rounding. The second spares whole numbers, which are exact on any offset.
RELATIVE_ROUNDING, ABSOLUTE_ROUNDING = 1e-15, 1e-6
# A backend that sends only vectors still sums one Gram matrix, if it has at most this many columns.
MAX_CHECKED_COLUMNS = 128
MAX_CHECKED_VALUES = 2**27  # in all agents' matrices
FAR = 10  # A warm start whose objective is this many times a cold start's is dropped.


class WarmStart(NamedTuple):
    slopes: Array
    intercepts: Array
    classes: Array | None
    scale: float | None


@dataclass(frozen=True, kw_only=True)
class LinearTask(Task):
    """Minimise Σ weight × loss + ridge ‖w‖² / 2 + l1 ‖w‖₁."""

    n_features: int
    intercept: bool
    standardize: bool
    cov_type: str | None
    warm_start: WarmStart | None
    ridge: float
    l1: float = 0.0
    real_sites: bool = False  # the user chose which rows each agent holds

    @abstractmethod
    def code_targets(self, batch: Batch, backend: Backend) -> Generator[Any, Any, Coded]:
        """Agree on what is needed of y, and code each agent's rows with it."""

    def count_margins(self, n_classes: int) -> int:
        return 1

    def check_size(self, load: Load, backend: Backend, n_classes: int = 0) -> None:
        """With no `n_classes`, it checks the smallest model that the target could need."""
        size = self.count_margins(n_classes) * (self.n_features + self.intercept)
        check_memory(size, load, backend, self.cov_type is not None, n_classes)

    def prepare(self, batch: Batch, backend: Backend) -> Generator[Any, Any, Problem]:
        self.check_size(batch.load, backend)
        rescale = backend._tuning_free or self.standardize
        coded = yield from self.code_targets(batch, backend)
        target, loss = coded.target, coded.loss
        size = loss.n_margins * (self.n_features + self.intercept) + loss.fits_scale
        design = Design(coded.shards, self.n_features, self.intercept, batch.threads)
        centre, inverse_scale = np.zeros(self.n_features), np.ones(self.n_features)
        penalised, n_rows, rounded = inverse_scale, np.inf, np.zeros(self.n_features, bool)
        if rescale:
            moments: Moments = yield Total(design.moments())
            centre, inverse_scale, penalised = self._columns(moments, coded, backend._tuning_free)
            n_rows, rounded = moments.weight, (inverse_scale == 0) & (moments.squares > 0)
        design.standardise(centre, inverse_scale)
        design.weigh_classes(target.class_weights)

        def shared_out(by_feature: Array) -> Array:
            by_margin = np.tile(np.r_[by_feature, [0] * self.intercept], loss.n_margins)
            return np.r_[by_margin, [0] * loss.fits_scale] / batch.n_agents

        # A column that is left out is all zeros, so any ridge pins its coefficient to 0.
        pinned = np.where(inverse_scale == 0, n_rows * coded.curvature, 0)
        regularizer = Regularizer(
            ridge=shared_out(self.ridge * target.scale * penalised**2 + pinned),
            l1=shared_out(self.l1 * penalised) if self.l1 else None,
        )
        if coded.nothing_to_fit:
            regularizer = Regularizer(np.ones(size))
        unpenalised = self.ridge == self.l1 == 0 and not coded.nothing_to_fit
        costs = LinearCosts(
            design,
            loss,
            regularizer,
            strictly_convex=self.ridge > 0 and not loss.fits_scale,
            slope_unit=n_rows / batch.n_agents if target.classes is None else np.inf,
            may_separate=target.classes is not None and unpenalised,
        )
        # Under a penalty such a column has a coefficient of about 0 in any case.
        dropped = tuple(np.flatnonzero(rounded & unpenalised).tolist())
        coordinates = LinearCoordinates(
            centre, inverse_scale, self.intercept, loss.fits_scale, target, None, dropped
        )
        start = np.zeros(size) if coded.nothing_to_fit else self._start(coordinates, size)
        if start.any() and backend._tuning_free and (yield from _is_far(costs, start)):
            start = np.zeros(size)
        narrow = design.n_columns <= MAX_CHECKED_COLUMNS
        room = MAX_CHECKED_VALUES // batch.n_agents
        check = LinearCheck(
            costs,
            coordinates,
            coded.shards,
            n_agents=batch.n_agents,
            curvature=coded.curvature,
            sums_grams=backend._holds_matrices or (narrow and design.n_columns**2 <= room),
            sums_hessians=backend._holds_matrices or size**2 <= room,
        )
        return Problem(costs, np.tile(start, (costs.n_agents, 1)), coordinates, check)

    def conclude(
        self, batch: Batch, problem: Problem, x: Array
    ) -> Generator[Any, Any, Covariance | None]:
        if self.cov_type is None:
            return None
        return (yield from estimate_covariance(self.cov_type, batch, problem, x))

    def _columns(self, moments: Moments, coded: Coded, precondition: bool) -> tuple[Array, ...]:
        """Each column's centre, inverse scale, and the factor that gives its penalised weight."""
        with np.errstate(over="ignore", invalid="ignore"):
            variance = moments.squares / moments.weight
            rounding = np.minimum(RELATIVE_ROUNDING * np.abs(moments.mean), ABSOLUTE_ROUNDING)
            variance[np.sqrt(variance) <= rounding] = 0
            centre = moments.mean if self.intercept else np.zeros(self.n_features)
            square = variance + (moments.mean - centre) ** 2
        # Under a penalty, a column too small to square has a coefficient of about 0 in any case.
        tiny = (square < 1e-300) & (moments.mean != 0) & (np.abs(moments.mean) < 1e-150)
        unusable = ~np.isfinite(square) | tiny & (self.standardize or self.ridge == self.l1 == 0)
        if unusable.any():
            raise InputError(
                f"The squares of column {list_names(np.flatnonzero(unusable))} of X "
                "overflow or underflow float64. Rescale it to between 1e-150 and 1e150."
            )
        deviation = np.sqrt(np.where(self.standardize & (variance > 0), variance, 1))
        # With the ridge in the scale, every coordinate has about the same curvature.
        ridge = self.ridge * coded.target.scale * deviation**2 / (moments.weight * coded.curvature)
        scale = np.sqrt(square + ridge) if precondition else deviation
        inverse_scale = np.divide(1, scale, out=np.zeros(len(scale)), where=square > 0)
        return centre, inverse_scale, deviation * inverse_scale

    def _start(self, coordinates: LinearCoordinates, size: int) -> Array:
        target, warm = coordinates.target, self.warm_start
        if not (warm and np.array_equal(warm.classes, target.classes)):  # type: ignore[arg-type]
            return np.zeros(size)
        scale = max(warm.scale or target.scale, 1e-4 * target.scale)  # or no row is near the fit
        return coordinates.solver_x(warm.slopes, warm.intercepts, scale)


def _is_far(costs: LinearCosts, start: Array) -> Generator[Any, Any, bool]:
    """Far out the losses are piecewise linear, and a descent from there crawls over the kinks."""
    with np.errstate(all="ignore"):
        values = [costs.evaluate(np.tile(x, (costs.n_agents, 1))).value for x in (start, 0 * start)]
    return (yield Total(np.column_stack(values), lambda sums: not sums[0] <= FAR * sums[1]))


def weighted_rows(shards: list[Shard]) -> list[Shard]:
    """Rows of weight 0 take no part, whatever they hold."""
    return [[rows.where(rows.weights > 0) for rows in shard] for shard in shards]


NO_WEIGHT = "No row has weight: there are no rows, or every sample_weight is zero."
