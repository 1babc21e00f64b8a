"""The decisions of a staged backend: a trust-region method with no network in it.

All agents hold equal copies of `TrustRegion`: a point x, and a step on trial. Any one of them can
turn an estimate of the mean report at x + step into a decision, by `propose`, which changes
nothing. All then `adopt` that one decision, so the copies stay equal.

A step is accepted if the cost fell by at least a tenth of what the tangent predicted, and is
shortened otherwise (Nocedal and Wright, "Numerical Optimization", chapter 4). The fall is never
taken as a difference of two averaged costs, which a rough average would swamp. Each agent reports
its remainder f(x + s) - f(x) - gᵀs. That is positive for a convex cost, so an average with slightly
wrong weights is only slightly wrong. This is what makes rough averages safe: an error may cost a
rejected step, but it cannot pass a large rise for a fall.
"""

import numpy as np

from distlearn._costs.regularizer import Regularizer
from distlearn._network.steps import Fields
from distlearn._utils.arrays import Array, norm
from distlearn.backends._base import StopReason
from distlearn.backends._solver.decision import StageDecision, TrustRegionState
from distlearn.backends._solver.report import Report, read_report
from distlearn.backends._solver.step_rule import (
    Point,
    Proposal,
    StepRule,
    clip,
    distance_left,
    relative_size,
)

# Bounds on the reduction ratio: the actual decrease over the tangent's. A Newton step has 0.5.
ACCEPT_RATIO, GROW_RATIO = 0.1, 0.25
RATIO_SLACK = 0.05  # Agents whose ratios lie this close round the bound may still agree.
MAX_STRETCH = 6
SHORTEST_STEP = 1e-14  # of the length of x
GOOD_ENOUGH = 1e-6  # A descent that rounding stalls this near has still converged.


class TrustRegion:
    def __init__(
        self, rule: StepRule, x: Array, tol: float, regularizer: Regularizer, slope_unit: float
    ) -> None:
        self.rule, self.x, self.tol = rule, x, tol
        self.regularizer, self.slope_unit = regularizer, slope_unit
        state = TrustRegionState(radius=10 * max(1, norm(x)))
        self.last = StageDecision(accept=True, step=np.zeros(len(x)), state=state)
        self.gradient: Array | None = None  # the mean, at x

    @property
    def trial(self) -> Array:
        return self.x + self.last.step

    @property
    def finishing(self) -> bool:
        """Whether the next stage may be the last, since Newton's method squares the distance."""
        return self.rule.exact_curvature and self.last.state.distance < np.sqrt(self.tol)

    def propose(self, mean: Array) -> Fields:
        report = read_report(mean, len(self.x))
        with np.errstate(all="ignore"):
            ratio = self._reduction_ratio(report)
            decision = self._accept(report, ratio) if ratio >= ACCEPT_RATIO else self._reject(ratio)
            return self._with_step_measured(decision).to_fields()

    def endorses(self, decision: Fields, mean: Array) -> bool:
        theirs = StageDecision.from_fields(decision)
        if theirs.abstained:
            return True
        report = read_report(mean, len(self.x))
        with np.errstate(all="ignore"):
            ratio = self._reduction_ratio(report)
            if not theirs.accept or ratio < ACCEPT_RATIO - RATIO_SLACK:
                return not theirs.accept and ratio < ACCEPT_RATIO + RATIO_SLACK
            mine = self._accept(report, ratio, like=theirs.state)
            close = _close(mine.step, theirs.step)
            # The gradient is remembered, and a wrong one would only have shortened the step.
            if not self.rule.exact_curvature:
                close = close and _close(mine.gradient, theirs.gradient)
        return bool(close or (mine.stop_reason and theirs.stop_reason))

    def abstain(self) -> Fields:
        return StageDecision(False, np.empty(0), self.last.state, abstained=True).to_fields()

    def adopt(self, decision: StageDecision) -> None:
        if decision.accept:
            if self.gradient is not None:
                self.rule.remember(self.last.step, decision.gradient - self.gradient)
            self.x, self.gradient = self.trial, decision.gradient
        if decision.stop_reason is StopReason.CONVERGED and decision.accept:
            self.x = self.x + decision.step
        if decision.forget:
            self.rule.forget()
        self.last = decision

    def _with_step_measured(self, decision: StageDecision) -> StageDecision:
        """Agents branch on these, so they are sent, and not worked out by each."""
        x, gradient = (
            (self.trial, decision.gradient) if decision.accept else (self.x, self.gradient)
        )
        if gradient is None:
            return decision
        length, decrease = norm(decision.step), self._predicted_decrease(x, gradient, decision.step)
        return decision._replace(
            state=decision.state._replace(step_length=length, predicted_decrease=decrease),
            # A step this short teaches nothing, so a bad memory would stay.
            forget=bool(length <= SHORTEST_STEP * norm(x)),
        )

    def _predicted_decrease(self, x: Array, gradient: Array, step: Array) -> float:
        return float(-gradient @ step - self.regularizer.nonsmooth_change(x, step))

    def _reduction_ratio(self, report: Report) -> float:
        if report.broken:
            return -np.inf
        predicted = self.last.state.predicted_decrease
        return 1 - report.remainder / predicted if predicted > 0 else 1.0

    def _reject(self, ratio: float) -> StageDecision:
        state = self.last.state
        if self.gradient is None:
            return StageDecision(False, self.last.step, state, stop_reason=StopReason.DIVERGED)
        # Back off to the minimum of the parabola through both ends, within safeguards.
        step = self.last.step * np.clip(0.5 / (1 - ratio), 0.1, 0.5)
        shortest = SHORTEST_STEP * norm(self.x)
        negligible = state.predicted_decrease <= 1e-20 * state.decrease or norm(step) <= shortest
        state = state._replace(
            radius=max(norm(step), 100 * shortest, 1e-100),
            stretch=1.0,
            idle=state.idle + int(negligible),
        )
        stalled = self.tol > 0 and state.idle >= 2 * self.rule.patience
        return StageDecision(
            False, step, state, stop_reason=StopReason.STALLED if stalled else None
        )

    def _accept(
        self, report: Report, ratio: float, like: TrustRegionState | None = None
    ) -> StageDecision:
        """Accept the trial point. `like` lends its radius and stretch, to compare decisions."""
        x, step, state = self.trial, self.last.step, self.last.state
        arrival = None if self.gradient is None else (step, report.gradient - self.gradient)
        may_grow = self.last.accept and (ratio >= GROW_RATIO or state.stretch > 1)
        radius = like.radius if like else max(state.radius, 4 * norm(step) * may_grow)
        point = Point(x, report.level, report.gradient, report.curvature, arrival)
        proposal = self.rule.propose(point, radius)
        state = state._replace(
            radius=radius,
            stretch=like.stretch if like else self._stretch(proposal),
            value=report.value,
            first_level=state.first_level or report.level,
            decrease=state.decrease + (state.predicted_decrease * ratio if arrival else 0),
            spread=report.spread,
        )
        state = self._note_curvature(state, report, proposal)
        state = state._replace(distance=self._distance(state, point, proposal))
        state = self._note_progress(state, point, proposal)
        stop_reason = self._stop_reason(state)
        stretched = state.stretch > 1 and stop_reason is None
        step = clip(state.stretch * proposal.step, radius) if stretched else proposal.step
        return StageDecision(
            accept=True,
            step=self.rule.bend(step, report.gradient),
            state=state,
            gradient=report.gradient.copy(),
            stop_reason=stop_reason,
            flat=proposal.flat if stop_reason else None,
            ill_conditioned=proposal.ill_conditioned,
        )

    def _stretch(self, proposal: Proposal) -> float:
        """Far up an exponential, Newton's steps repeat one another; then lengthen them."""
        step, stretch = self.last.step, self.last.state.stretch
        if not (self.rule.exact_curvature and self.last.accept) or not self.regularizer.smooth:
            return 1.0
        length, last_length = norm(proposal.full_step), norm(step)
        parallel = proposal.full_step @ step > 0.95 * length * last_length
        repeats = parallel and 0.8 < length * stretch / last_length < 1.5 and length > 1e-3
        return min(2 * stretch, MAX_STRETCH) if repeats else 1.0

    def _note_curvature(
        self, state: TrustRegionState, report: Report, proposal: Proposal
    ) -> TrustRegionState:
        step = self.last.step
        near = self.last.state.predicted_decrease <= 1e-3 * state.decrease
        if not near or norm(step) <= 1e-7 * norm(self.x) or not report.remainder > 0:
            return state
        curvature = 2 * report.remainder / (step**2 @ proposal.diagonal)
        return state._replace(
            softest=min(state.softest, curvature), stiffest=max(state.stiffest, curvature)
        )

    def _distance(self, state: TrustRegionState, point: Point, proposal: Proposal) -> float:
        """An estimate of the relative distance to the optimum."""
        distance = distance_left(point, proposal, self.slope_unit)
        if self.rule.exact_curvature:
            return distance
        # A quasi-Newton step is short along any soft direction that it has not learnt. So ask
        # how far the gradient would lead if all of it lay along a soft one.
        softest = min(state.softest, 1e-3 * (state.stiffest or 1))
        pull = relative_size(point.gradient / proposal.diagonal, point.x, proposal.diagonal)
        return max(distance, pull / softest)

    def _note_progress(
        self, state: TrustRegionState, point: Point, proposal: Proposal
    ) -> TrustRegionState:
        distance, gain = (
            state.distance,
            self._predicted_decrease(point.x, point.gradient, proposal.step),
        )
        if gain > 1e-14 * point.level and distance > GOOD_ENOUGH:
            return state._replace(best_distance=np.inf, idle=0)
        if distance < state.best_distance / 2:
            return state._replace(best_distance=distance, idle=0)
        return state._replace(idle=state.idle + 1)

    def _stop_reason(self, state: TrustRegionState) -> StopReason | None:
        if self.tol == 0:
            return None
        resting = state.idle >= self.rule.patience and state.distance <= GOOD_ENOUGH
        if state.distance <= self.tol or resting:
            return StopReason.CONVERGED
        return StopReason.STALLED if state.idle >= 2 * self.rule.patience else None


def _close(mine: Array | None, theirs: Array | None) -> bool:
    assert mine is not None and theirs is not None
    return bool(norm(mine - theirs) <= 0.1 * norm(theirs))
