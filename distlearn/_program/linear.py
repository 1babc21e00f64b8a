"""The set-up that all linear models share: column scales, the penalty and the starting point."""

from abc import abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distlearn._checks import InputError
from distlearn._costs.base import Array
from distlearn._costs.design import Design
from distlearn._costs.linear import LinearCosts
from distlearn._costs.rows import Moments, Shard
from distlearn._network.graph import list_names
from distlearn._network.steps import Total
from distlearn._program.covariance import Covariance, estimate_covariance
from distlearn._program.frame import Coded, Frame
from distlearn._program.task import Batch, Problem, Task, check_memory
from distlearn.backends._base import Backend

CONSTANT = 1e-15  # a spread below this share of the mean is rounding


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

    @abstractmethod
    def code_targets(self, batch: Batch, rescale: bool) -> Generator[Any, Any, Coded]:
        """Agree on what is needed of y, and code each agent's rows with it."""

    def prepare(self, batch: Batch, backend: Backend) -> Generator[Any, Any, Problem]:
        rescale = backend._tuning_free or self.standardize
        coded = yield from self.code_targets(batch, backend._tuning_free)
        target, loss = coded.target, coded.loss
        size = loss.n_margins * (self.n_features + self.intercept) + loss.fits_scale
        check_memory(size, batch, backend, covariance=self.cov_type is not None)
        design = Design(coded.shards, self.n_features, self.intercept, batch.threads)
        centre, inverse_scale = np.zeros(self.n_features), np.ones(self.n_features)
        penalised, n_rows = inverse_scale, np.inf
        if rescale:
            moments: Moments = yield Total(design.moments())
            centre, inverse_scale, penalised = self._columns(moments, coded, backend._tuning_free)
            n_rows = moments.weight
        design.standardise(centre, inverse_scale)
        if target.class_weights is not None:
            for block in design.blocks:
                block.weights = (
                    block.weights * target.class_weights[self.class_numbers(block.targets)]
                )

        def shared_out(by_feature: Array) -> Array:
            by_margin = np.tile(np.r_[by_feature, [0] * self.intercept], loss.n_margins)
            return np.r_[by_margin, [0] * loss.fits_scale] / batch.n_agents

        # A column that is left out is all zeros, so any ridge pins its coefficient to 0.
        pinned = np.where(inverse_scale == 0, n_rows * coded.curvature, 0)
        costs = LinearCosts(
            design,
            loss,
            ridge=shared_out(self.ridge * target.scale * penalised**2 + pinned),
            l1=shared_out(self.l1 * penalised) if self.l1 else None,
            strictly_convex=self.ridge > 0 and not loss.fits_scale,
            slope_unit=n_rows / batch.n_agents if target.classes is None else np.inf,
            may_separate=target.classes is not None and self.ridge == self.l1 == 0,
        )
        frame = Frame(centre, inverse_scale, self.intercept, loss.fits_scale, target)
        return Problem(costs, np.tile(self._start(frame, size), (costs.n_agents, 1)), frame)

    def conclude(
        self, batch: Batch, problem: Problem, x: Array
    ) -> Generator[Any, Any, Covariance | None]:
        if self.cov_type is None:
            return None
        return (yield from estimate_covariance(self.cov_type, batch, problem, x))

    def class_numbers(self, targets: Array) -> Array:
        return np.maximum(targets, 0).astype(np.intp)  # two classes are coded -1 and 1

    def _columns(self, moments: Moments, coded: Coded, precondition: bool) -> tuple[Array, ...]:
        """Each column's centre, inverse scale, and the factor that gives its penalised weight."""
        with np.errstate(over="ignore", invalid="ignore"):
            variance = moments.squares / moments.weight
            variance[np.sqrt(variance) <= CONSTANT * np.abs(moments.mean)] = 0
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

    def _start(self, frame: Frame, size: int) -> Array:
        target, warm = frame.target, self.warm_start
        if not (warm and np.array_equal(warm.classes, target.classes)):  # type: ignore[arg-type]
            return np.zeros(size)
        scale = max(warm.scale or target.scale, 1e-4 * target.scale)  # or no row is near the fit
        return frame.solver_x(warm.slopes, warm.intercepts, scale)


def weighted_rows(shards: list[Shard]) -> list[Shard]:
    """Rows of weight 0 take no part, whatever they hold."""
    return [[rows.where(rows.weights > 0) for rows in shard] for shard in shards]


NO_WEIGHT = "No row has weight: there are no rows, or every sample_weight is zero."
