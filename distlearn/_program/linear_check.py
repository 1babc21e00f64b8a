"""The last check on a linear model, and the remedy for nearly collinear columns."""

from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from distlearn._costs.linear import LinearCosts
from distlearn._costs.regularizer import Regularizer
from distlearn._network.steps import Total
from distlearn._program.check import Check, gradient_tolerance
from distlearn._program.collinearity import WeakDirections, find_weak_directions
from distlearn._program.coordinates import LinearCoordinates
from distlearn._program.separation import find_separating_terms
from distlearn._program.task import Problem
from distlearn._program.whitening import agree_on_whitening
from distlearn._rows.design import Design
from distlearn._rows.rows import Shard
from distlearn._rows.whitened_table import WhitenedTable
from distlearn._utils.arrays import Array
from distlearn.backends._base import StopReason

# The lasso's solver damps directions whose size is below this, and so cannot follow them.
LASSO_RESOLUTION = 1e-5


class LinearCheck(Check):
    def __init__(
        self,
        costs: LinearCosts,
        coordinates: LinearCoordinates,
        shards: list[Shard],
        *,
        n_agents: int,
        curvature: float,
        sums_grams: bool,
        sums_hessians: bool,
    ) -> None:
        """`curvature` is a typical row's. The last two say which matrices are affordable."""
        super().__init__()
        self._costs, self._coordinates, self._shards = costs, coordinates, shards
        self._n_agents, self._curvature = n_agents, curvature
        self._may_whiten, self._sums_hessians = sums_grams, sums_hessians
        self._unresolved = False

    def judge(self, x: Array, claim: StopReason, tol: float) -> Generator[Any, Any, StopReason]:
        if claim is StopReason.SEPARATED and self._sums_hessians:
            terms = yield from find_separating_terms(self._costs, self._coordinates, x)
            self.findings.separating_terms = terms
        if self._unresolved and claim in (StopReason.CONVERGED, StopReason.STALLED):
            return StopReason.AMBIGUOUS
        if claim is StopReason.CONVERGED and not (yield from self._is_optimal(x, tol)):
            return StopReason.UNVERIFIED
        return claim

    def _is_optimal(self, x: Array, tol: float) -> Generator[Any, Any, bool]:
        """At an optimum the rows' terms cancel, so each derivative is small beside them."""
        costs, l1 = self._costs, self._costs.l1
        everywhere = np.broadcast_to(x, (costs.n_agents, len(x)))

        def decide(total: Array) -> bool:
            gradient, allowance = total / self._n_agents
            excess = np.abs(gradient)
            if l1 is not None:
                excess = np.where(x == 0, excess - l1, np.abs(gradient + l1 * np.sign(x)))
            return bool((excess <= allowance).all() and np.isfinite(allowance).all())

        parts = costs.gradient_and_allowance(everywhere, gradient_tolerance(tol))
        return (yield Total(np.stack(parts, axis=1), decide))

    def whiten(self, x: Array) -> Generator[Any, Any, Problem | None]:
        if not self._may_whiten:
            return None
        self._may_whiten = False
        costs, coordinates, n_columns = self._costs, self._coordinates, self._costs.design.n_columns
        share = costs.regularizer.diagonal[:n_columns]
        ridge = share * self._n_agents / self._curvature
        if (weak := (yield from find_weak_directions(costs.design, ridge))) is None:
            return None
        self.findings.collinear_columns = tuple(
            j for j in weak.columns() if j < len(coordinates.centre)
        )
        if costs.l1 is not None:  # A change of columns would not keep an L1 penalty as it is.
            self._unresolved = self._lasso_may_gain(weak, costs.l1[:n_columns])
        if costs.l1 is not None or not weak.faint.any():
            return None
        offsets = np.append(
            coordinates.centre * coordinates.inverse_scale, [0] * coordinates.intercept
        )
        matrix, flat, _ = yield from agree_on_whitening(
            weak.gram, ridge, offsets, self._shards, self._whitened_design
        )
        blocks = [matrix.T * share @ matrix] * costs.loss.n_margins
        regularizer = Regularizer(block_diag(*blocks, *[0.0] * costs.loss.fits_scale))
        self._costs = costs.with_rows(self._whitened_design(matrix * ~flat), regularizer)
        self._coordinates = replace(coordinates, whitening=matrix)
        x0 = np.tile(self._coordinates.whitened_x(x), (costs.n_agents, 1))
        return Problem(self._costs, x0, self._coordinates, self)

    def _lasso_may_gain(self, weak: WeakDirections, l1: Array) -> bool:
        """Whether the loss can fall along a faint direction faster than the penalty rises."""
        slopes = weak.sizes * np.sqrt(weak.gram.diagonal().max())
        outweighs = slopes > self._n_agents * l1 @ np.abs(weak.basis)
        return bool((weak.faint & outweighs & (weak.sizes < LASSO_RESOLUTION)).any())

    def _whitened_design(self, matrix: Array) -> Design:
        centre, inverse_scale, size = (
            self._coordinates.centre,
            self._coordinates.inverse_scale,
            len(matrix),
        )
        shards = [
            [
                replace(rows, table=WhitenedTable(rows.table, centre, inverse_scale, matrix))
                for rows in shard
            ]
            for shard in self._shards
        ]
        design = Design(shards, size, False, self._costs.design.threads)
        design.standardise(np.zeros(size), np.ones(size))
        design.weigh_classes(self._coordinates.target.class_weights)
        return design
