"""The last check on a linear model, and the remedy for nearly collinear columns."""

from copy import copy
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from distlearn._costs.constraints import Plane
from distlearn._costs.linear import LinearCosts
from distlearn._costs.regularizer import Regularizer
from distlearn._network.steps import Steps, decide_array
from distlearn._program.fit.memory import largest_matrix
from distlearn._program.fit.results import Findings
from distlearn._program.fit.task import Check, Problem, gradient_tolerance
from distlearn._program.job import Load
from distlearn._program.linear.collinearity import WEAK, find_weak_directions
from distlearn._program.linear.coordinates import LinearCoordinates
from distlearn._program.linear.diagnoses import (
    curves_up_in_extra,
    find_separating_terms,
    noise_is_below_floor,
)
from distlearn._program.linear.weak_search import WeakSearch
from distlearn._program.linear.whitening import agree_on_whitening
from distlearn._program.sums.moments import ColumnScales
from distlearn._rows.blocks.design import Design
from distlearn._rows.blocks.whitened_table import WhitenedTable
from distlearn._rows.rows import Shard
from distlearn._utils.arrays import Array
from distlearn.backends._base import Backend, StopReason, make_ready
from distlearn.backends._solver.truncated_newton import LEAST_RESOLVED

# Up to this many columns, a Gram matrix costs less than a search that only sends vectors.
MAX_CHECKED_COLUMNS = 128
MAX_CHECKED_VALUES = 2**27  # in all agents' matrices
MAX_SEARCH_PRODUCTS = 10_000  # where there is no Gram matrix to fall back on
# A last step this short, in standardised units, moves a gradient by a tenth of its allowance.
SAME_POINT = 1e-7


class LinearCheck(Check):
    def __init__(
        self,
        costs: LinearCosts,
        coordinates: LinearCoordinates,
        shards: list[Shard],
        weight: float,
        load: Load,
        backend: Backend,
    ) -> None:
        super().__init__()
        self._costs, self._coordinates, self._shards = costs, coordinates, shards
        self._n_agents, self._weight, self._backend = load.n_agents, weight, backend
        # These two are as they are before any whitening.
        self._design, self._plane = costs.design, costs.regularizer.plane
        self._unresolved, self._may_whiten = False, True
        self._verified: Array | float = np.inf
        self._null: Array | None = None
        self._shares: Array | None = None
        n_columns, room = costs.design.n_columns, MAX_CHECKED_VALUES // load.n_agents
        narrow = n_columns <= MAX_CHECKED_COLUMNS and n_columns**2 <= room
        self._fits = costs.size <= largest_matrix(load)
        holds_matrices = backend._holds_matrices or (backend._may_hold_matrices and self._fits)
        self._sums_gram = holds_matrices or narrow
        self._sums_hessians = holds_matrices or costs.size**2 <= room

    @property
    def set_up(self) -> tuple[LinearCosts, ColumnScales, float]:
        return self._costs, self._coordinates.scales, self._weight

    @property
    def shares_x(self) -> bool:
        return self._backend._shares_x

    def with_costs(self, costs: LinearCosts) -> "LinearCheck":
        """The check of the same rows under another penalty. This one must not have been used."""
        check = copy(self)
        check._costs, check.findings = costs, Findings()
        return check

    def judge(self, x: Array, claim: StopReason, tol: float) -> Steps[StopReason]:
        if claim is StopReason.SEPARATED and self._sums_hessians:
            terms = yield from find_separating_terms(self._costs, self._coordinates, x)
            self.findings.separating_terms = terms
        if self._unresolved and claim in (StopReason.CONVERGED, StopReason.STALLED):
            return StopReason.AMBIGUOUS
        if claim is not StopReason.CONVERGED:
            return claim
        verified = np.abs(x - self._verified).max() <= SAME_POINT
        if not verified:
            yield from make_ready(self._costs, x)
        if not (verified or (yield from self._is_optimal(x, tol))):
            return StopReason.UNVERIFIED
        if self._costs.loss.extra_is_unbounded(x[-1]):
            lowest = yield from curves_up_in_extra(self._costs, x)
            return StopReason.EXTRA_UNBOUNDED if lowest else StopReason.UNVERIFIED
        on_floor = self._sums_hessians and x[-1] < self._costs.loss.least_log_scale
        if on_floor and (yield from noise_is_below_floor(self._costs, self._coordinates, x)):
            return StopReason.SCALE_UNRESOLVED
        if on_floor and self._costs.regularizer.smooth:
            yield from self._find_other_exact_fits()
        return claim

    def diagnose_limit(self, x: Array) -> Steps[StopReason | None]:
        yield from ()
        return StopReason.AMBIGUOUS

    def canonical(self, x: Array) -> Array:
        if self._null is None or self._shares is None:
            return x
        end = x.shape[1] - self._costs.loss.n_extras
        rows = x[:, :end].reshape(len(x), -1, len(self._null))
        rows = rows - rows @ self._shares.T @ self._null.T
        return np.hstack([rows.reshape(len(x), end), x[:, end:]])

    def check_early(self, x: Array, tol: float) -> Steps[None]:
        def steps() -> Steps[None]:
            self._verified = x if (yield from self._is_optimal(x, tol)) else np.inf

        self._costs.expect_check(gradient_tolerance(tol))
        return steps()

    def _is_optimal(self, x: Array, tol: float) -> Steps[bool]:
        """At an optimum the rows' terms cancel, so each derivative is far smaller than they are."""
        costs = self._costs

        def compare(summed: Array) -> bool:
            gradient, allowance = summed / self._n_agents
            if (plane := costs.regularizer.plane) is not None:  # Its projection mixes the terms.
                allowance = allowance + np.abs(plane.normals) @ allowance @ np.abs(plane.normals)
            within = np.abs(costs.regularizer.least_subgradient(x, gradient)) <= allowance
            return bool(within.all() and np.isfinite(allowance).all())

        everywhere = np.broadcast_to(x, (costs.n_agents, len(x)))
        parts = costs.gradient_and_allowance(everywhere, gradient_tolerance(tol))
        return bool((yield from decide_array(np.stack(parts, axis=1), compare)))

    def whiten(self, x: Array) -> Steps[Problem | None]:
        if not self._may_whiten:
            return None
        self._may_whiten = False
        costs, coordinates, regularizer = self._costs, self._coordinates, self._costs.regularizer
        n_columns, loss = costs.design.n_columns, costs.loss
        share = regularizer.diagonal[:n_columns]
        ridge = share * self._n_agents / loss.typical_curvature
        # Like an L1 penalty, bounds fix the columns: x may not be moved along a flat direction.
        l1 = None if regularizer.smooth else np.zeros(n_columns)
        if regularizer.l1 is not None:
            l1 = regularizer.l1[:n_columns] * self._n_agents
        if not (self._sums_gram or (yield from self._needs_gram(ridge, l1))):
            return None
        if (
            weak := (
                yield from find_weak_directions(costs.design, ridge, l1, self._units, self._plane)
            )
        ) is None:
            return None
        self._null, self._shares = weak.null, weak.shares
        # A change of columns would not keep an L1 penalty or bounds as they are.
        if not (weak.faint and regularizer.smooth):
            self._unresolved = self.diagnoses_limit = bool(weak.faint)
            self._note_collinear(weak.columns)
            return None
        scales = coordinates.scales
        whitening = yield from agree_on_whitening(
            weak.gram,
            ridge=ridge,
            offsets=np.append(scales.centre * scales.inverse_scale, [0] * coordinates.intercept),
            shards=self._shards,
            design_of=self._whitened_design,
            convert=lambda matrix: coordinates.whitened_x(x, matrix),
        )
        matrix = whitening.matrix
        self._note_collinear(np.flatnonzero(matrix[:, whitening.flat].any(axis=1)))
        blocks = [matrix.T * share @ matrix] * loss.n_margins + [0.0] * loss.n_extras
        design = self._whitened_design(matrix * ~whitening.flat)
        if (plane := self._plane) is not None:
            plane = Plane(plane.normals @ block_diag(matrix, *[1.0] * loss.n_extras), plane.offsets)
        self._costs = costs.with_rows(design, Regularizer(block_diag(*blocks), plane=plane))
        self._verified = np.inf
        self._coordinates = replace(coordinates, whitening=matrix)
        return Problem(
            self._costs, np.tile(whitening.x, (costs.n_agents, 1)), self._coordinates, self
        )

    @property
    def _units(self) -> Array:
        return np.append(self._coordinates.scales.penalised, [0] * self._coordinates.intercept)

    def _needs_gram(self, ridge: Array, l1: Array | None) -> Steps[bool]:
        """Search a wide model's columns. If their matrix is needed and too large, the fit fails."""
        design = self._costs.design
        # Newton's method bounds its own distance by the ridge, so it can rely on a weaker one.
        held = (
            ridge
            >= (LEAST_RESOLVED if self._backend._reports_conditioning else WEAK) * self._weight
        )
        if l1 is not None:
            held |= l1 >= WEAK * self._weight
        if held[: design.n_features].all():
            return False
        search = WeakSearch(design, ridge, self._weight)
        # Half a product for each column sends as many numbers as the matrix would.
        n_products = design.n_columns // 2 if self._fits else MAX_SEARCH_PRODUCTS
        remainder = yield from search.remainder(n_products)
        if self._fits or not len(remainder.columns):
            return bool(len(remainder.columns))
        if not (yield from search.is_flat(remainder, n_products)):
            self._unresolved = self.diagnoses_limit = True
        self._note_collinear(remainder.columns)
        return False

    def _find_other_exact_fits(self) -> Steps[None]:
        """On its floor, the scale gives the rows so much curvature that rounding hides a ridge."""
        pinned = np.where(self._coordinates.scales.inverse_scale == 0, self._weight, 0)
        ridge = np.append(pinned, [0] * self._coordinates.intercept)
        weak = yield from find_weak_directions(self._design, ridge, None, self._units, self._plane)
        if weak is None or weak.null is None or weak.shares is None or not weak.shortest:
            return
        self._null, self._shares = weak.null, weak.shares
        if (whitening := self._coordinates.whitening) is not None:
            self._null, self._shares = (
                np.linalg.solve(whitening, weak.null),
                weak.shares @ whitening,
            )

    def _note_collinear(self, columns: Array) -> None:
        features = columns[columns < self._coordinates.n_features]
        self.findings.collinear_columns = tuple(features.tolist())

    def _whitened_design(self, matrix: Array) -> Design:
        (centre, inverse_scale, *_), size = self._coordinates.scales, len(matrix)
        shards = [
            [
                replace(rows, table=WhitenedTable(rows.table, centre, inverse_scale, matrix))
                for rows in shard
            ]
            for shard in self._shards
        ]
        design = Design(shards, size, False, self._costs.design.threads)
        design.standardise(np.zeros(size), np.ones(size))
        design.encode_targets(self._coordinates.encoding.encode)
        return design
