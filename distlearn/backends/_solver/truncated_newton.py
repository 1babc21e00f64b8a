"""Newton's step for a wide model: from products with the Hessian, or on a working set.

A stage sums only the gradient and the diagonal. The step is then solved for ever more exactly as
the gradient falls (Nocedal and Wright, "Numerical Optimization", section 7.1). Under an L1 penalty
or bounds, only a working set takes part: the entries that nothing holds, and the held ones that
most want to move. Where that set's matrix is cheaper than its products, the matrix is summed.

A step that was cut short says too little about the distance to the optimum. So what is left of
the gradient, over the least curvature that the ridge guarantees, must be small too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distlearn._network.steps import Steps, Total, decide, together
from distlearn._utils.arrays import Array, norm
from distlearn._utils.triangles import pack
from distlearn.backends._base import LocalProblem
from distlearn.backends._solver.active_set import most_violated
from distlearn.backends._solver.conjugate_gradients import (
    Limits,
    MeanHessian,
    Solution,
    conjugate_gradients,
)
from distlearn.backends._solver.decision import StageDecision
from distlearn.backends._solver.newton import Newton
from distlearn.backends._solver.projected_gradients import projected_gradients
from distlearn.backends._solver.report import HEADER, read_report
from distlearn.backends._solver.step_rule import SMALLEST_X, Point, Proposal, clip
from distlearn.backends._solver.trust_region import TrustRegion
from distlearn.backends._solver.workload import USUAL_PRODUCTS, Workload

# A solve leaves the root of the gradient's fall so far, within these shares of its own gradient.
LOOSEST, TIGHTEST = 0.1, 1e-4
# A fitted scale acts as a barrier's parameter does. After a rough solve it would fall before the
# coefficients had followed, and leave them among the kinks. So such a solve leaves only this share,
# and goes on beyond the trust radius.
WITH_A_SCALE = 1e-8
# Shares of the diagonal. Without a ridge, a direction that no solve has met is assumed to have the
# first curvature. An L1 penalty holds faint directions, so it has the second. A ridge counts as at
# least the third, below which a gradient's rounding would hide it.
UNSEEN_CURVATURE, UNSEEN_UNDER_L1, LEAST_RESOLVED = 1e-6, 1e-4, 1e-13
# That gives a bound, and not an estimate, so it may pass `tol` by this factor.
BOUND_SLACK = 30
# A solve need not leave less than this share of `tol`, since the next stage then ends the fit.
SHARE_OF_TOL = 0.3
# Without rounding, a solve would end within one product for each unknown.
PRODUCTS_AN_UNKNOWN, EXTRA_PRODUCTS, MAX_PRODUCTS = 4, 20, 1_000
# A working set takes in as many held entries as it has free ones, or this many if that is more.
LEAST_ENTERING = 100
# It may also take this share of all entries, or of the rows if they are fewer. Products on so few
# cost less than the stages, each on every column, that the set would need to grow that large.
ENTERING_SHARE = 1 / 8
# This share of the largest curvature is added to each, so that the preconditioner is finite.
DIAGONAL_FLOOR = 1e-30
# Until x has moved this far in standardised units, the last diagonal preconditions as well as a new
# one. A stiff ridge bounds the distance to the optimum under any preconditioner.
SAME_DIAGONAL = 0.25
# An entry in a constraint has at least this share, or rounding would lead a solve off the plane.
CONSTRAINED_FLOOR = 1e-10


class _Outlook(NamedTuple):
    """What all agents must know of a trial point, to solve for the next step together."""

    mean: Array  # of their reports
    radius: float  # 0 if the point is rejected
    places: Array | None = None  # the working set; None is all entries
    slope: float = 0.0  # the length of the preconditioned gradient


class TruncatedNewton(Newton):
    holds_matrix = False

    def __init__(self, local: LocalProblem, workload: Workload, may_sum_matrix: bool) -> None:
        super().__init__(local.costs.regularizer, local.costs.log_scale)
        self._local, self._workload, self._may_sum_matrix = local, workload, may_sum_matrix
        self._ridge_is_stiff = workload.stiff and self.regularizer.l1 is None
        self._penalised, self._first_slope = local.costs.penalised, 0.0
        self._hard_order = 0  # On this many entries, products have proved dearer than the matrix.
        self._places: Array | None = None
        self._solution: Solution | None = None  # None if the working set's matrix is summed
        self._diagonal, self._moved = np.empty(0), np.inf  # the last one, and the way since then

    def prepare(self, last: StageDecision) -> None:
        """Before each report, tell the costs if it can go without the diagonal."""
        self._moved = self._moved + last.state.step_length if last.accept else np.inf
        if self._moved < SAME_DIAGONAL and self._ridge_is_stiff and not self.log_scale:
            self._local.costs.spare_diagonal()
        else:
            self._moved = 0.0

    def pack(self, curvature: Array) -> Array:
        return curvature

    def stage(
        self, reports: Array, region: TrustRegion, check: Steps[None] | None
    ) -> Steps[StageDecision]:
        """Sum the reports, solve for the next step if the trial point is accepted, and decide."""
        n_agents = self._local.n_agents
        look = decide(reports, lambda summed: self._look(summed / n_agents, region), _Outlook)
        outlook = (yield from together(look, check))[0] if check else (yield from look)
        parts = np.zeros((len(reports), 1))
        if outlook.radius:
            self._diagonal = read_report(outlook.mean, len(region.x)).curvature
            self._first_slope = self._first_slope or outlook.slope
            parts = np.hstack([parts, (yield from self._solve(region.trial, outlook))])
        # A working set's matrix reaches `propose` behind the diagonal.
        reply = yield Total(
            parts, lambda summed: region.propose(np.append(outlook.mean, summed[1:] / n_agents))
        )
        return StageDecision.from_fields(reply.fields)

    def propose(self, point: Point, radius: float) -> Proposal:
        diagonal, triangle = np.split(point.curvature, [len(point.x)])
        diagonal, at = _positive(diagonal), _index(self._places)
        gradient = point.gradient.copy()
        if self._solution is None:
            part = Point(point.x[at], point.magnitude, gradient[at], triangle)
            found = Newton(self.regularizer.restricted(at)).propose(part, radius)
        else:
            step = self._solution.step
            found = Proposal(clip(step, radius), step, diagonal[at])
            gradient[at] += self._solution.product
        found = found.placed(at, diagonal)
        left = self.regularizer.least_subgradient(
            self.regularizer.move(point.x, found.full_step), gradient
        )
        if self._solution is None:
            left[at] = 0
        metric = self._metric(point.curvature[: len(point.x)])
        left = self._releaser(metric)(left)
        bound = norm(left / metric) / self._least_curvature(metric) / _length(point.x)
        return found._replace(ill_conditioned=not self._workload.firm, unsolved=bound / BOUND_SLACK)

    @np.errstate(all="ignore")
    def _look(self, mean: Array, region: TrustRegion) -> _Outlook:
        if len(mean) == HEADER + len(x := region.trial):
            mean = np.append(mean, self._diagonal)
        report = read_report(mean, len(x))
        if (radius := region.radius_if_accepted(report)) is None:
            return _Outlook(mean, 0.0)
        diagonal = self._metric(report.curvature)
        if self.regularizer.smooth:
            report.gradient[:] = self._releaser(diagonal)(report.gradient)  # It is part of `mean`.
            return _Outlook(mean, radius, None, norm(report.gradient / diagonal))
        slope, _, held = self.regularizer.piece(x, report.gradient)
        excess = np.where(held, np.abs(slope) / np.sqrt(diagonal), 0)
        cheap = int(ENTERING_SHARE * min(len(x), self._workload.work.rows))
        chosen = ~held | most_violated(excess, max(int(np.sum(~held)), LEAST_ENTERING, cheap))
        chosen[0] |= not chosen.any()
        return _Outlook(mean, radius, np.flatnonzero(chosen), norm((slope / diagonal)[chosen]))

    def _solve(self, x: Array, outlook: _Outlook) -> Steps[Array]:
        """Find the step from products, or return each agent's matrix on the working set."""
        local, at = self._local, _index(outlook.places)
        was_short = self._solution is None or self._solution.n_products <= USUAL_PRODUCTS
        self._places, self._solution = outlook.places, None
        hessians, penalty = local.costs.hessians(outlook.places), self.regularizer.restricted(at)
        order = len(penalty.ridge)
        most = min(PRODUCTS_AN_UNKNOWN * order + EXTRA_PRODUCTS, MAX_PRODUCTS)
        budget = self._workload.products_for_a_matrix(order) if self._may_sum_matrix else np.inf
        cheap = self._workload.prefers_matrix(order) or order <= self._hard_order
        if not (cheap and budget < np.inf):
            # Rounding would lengthen a solve that is already long, and so cost rounds.
            if self._ridge_is_stiff and was_short:
                hessians.allow_single_precision()
            release = self._releaser(self._metric(read_report(outlook.mean, len(x)).curvature))
            hessian = MeanHessian(hessians.products, penalty, local.n_agents, release)
            solution = yield from self._iterate(hessian, x, outlook, int(min(most, budget)))
            if solution.finished or budget > most:
                self._solution = solution
                return np.empty((local.costs.n_agents, 0))
            self._hard_order = 2 * order  # A working set can double from one stage to the next.
        matrices = hessians.matrices()
        penalty.add_curvature(matrices)
        return pack(matrices)

    def _iterate(
        self, hessian: MeanHessian, x: Array, outlook: _Outlook, n_products: int
    ) -> Steps[Solution]:
        report, at, slope = read_report(outlook.mean, len(x)), _index(outlook.places), outlook.slope
        metric, radius = self._metric(report.curvature), outlook.radius
        share = np.clip(np.sqrt(slope / (self._first_slope or 1)), TIGHTEST, LOOSEST)
        if self.log_scale:
            share, radius = WITH_A_SCALE, np.inf
        least, goal = self._least_curvature(metric), SHARE_OF_TOL * self._local.tol * _length(x)

        def enough(step: Array, residual: Array) -> bool:
            left = norm(residual)
            within_tol = left <= goal * BOUND_SLACK * least and left * norm(step) <= goal * slope
            return bool(left <= share * slope or within_tol)

        given = report.gradient[at], 1 / metric[at], Limits(enough, radius, n_products)
        if self.regularizer.smooth:
            return conjugate_gradients(hessian, *given)
        return projected_gradients(hessian, x[at], *given)

    def _releaser(self, metric: Array) -> Callable[[Array], Array]:
        """It takes off a gradient what constraints hold, so that the rest, once preconditioned,
        lies within their plane (Nocedal and Wright, section 16.3).
        """
        if self.regularizer.plane is None:
            return lambda gradient: gradient
        plane = self.regularizer.plane.scaled(unit := np.sqrt(metric))
        return lambda gradient: plane.along(gradient / unit) * unit

    def _metric(self, curvature: Array) -> Array:
        """The preconditioner, which is usually the diagonal.

        With more columns than rows, a ridge's optimum is a combination of the rows, and so is the
        shortest optimum without one. Steps that are preconditioned by a ridge are such combinations
        too. Others would leave an error that a weak ridge takes too long to undo.
        """
        diagonal, ridge = _positive(curvature), self._local.costs.unit_ridge
        workload, penalised = self._workload, self._penalised
        if (plane := self.regularizer.plane) is not None:
            floor = CONSTRAINED_FLOOR * diagonal.max() * plane.normals.any(axis=0)
            diagonal = np.maximum(diagonal, floor)
        if ridge is None or workload.firm or not workload.underdetermined:
            return diagonal
        with np.errstate(all="ignore"):
            scaled = ridge * np.median(diagonal[penalised] / ridge[penalised])
        return np.where(penalised & (scaled > 0) & np.isfinite(scaled), scaled, diagonal)

    def _least_curvature(self, metric: Array) -> float:
        """The least curvature, as a share of the metric. No free intercept lowers the ridge's."""
        ridge, penalised = self.regularizer.ridge, self._penalised
        share = float((ridge / metric)[penalised].min(initial=1)) if ridge.ndim == 1 else 0.0
        if self.regularizer.l1 is not None:
            return max(share, UNSEEN_UNDER_L1)
        return max(share, LEAST_RESOLVED) if share else UNSEEN_CURVATURE


def _positive(diagonal: Array) -> Array:
    sizes = np.abs(diagonal)
    return sizes + DIAGONAL_FLOOR * sizes.max() if sizes.any() else sizes + 1


def _index(places: Array | None) -> Array | slice:
    return slice(None) if places is None else places


def _length(x: Array) -> float:
    return float(max(norm(x), SMALLEST_X))
