"""The decisions of a staged backend: a trust-region method with no network in it.

All agents hold equal copies of `TrustRegion`. Any one of them can turn an estimate of the mean
report into a `Decision`, which all then adopt.
"""

from typing import Any, NamedTuple

import numpy as np

from distlearn._utils.arrays import Array, norm
from distlearn.backends._base import StopReason
from distlearn.backends._solver.report import Report, read_report
from distlearn.backends._solver.step_rule import (
    Point,
    Proposal,
    StepRule,
    clip,
    distance_left,
    relative_size,
)

MAX_WASTE = 0.9
MAX_STRETCH = 6
SHORTEST_STEP = 1e-14  # beside x
GOOD_ENOUGH = 1e-6  # a descent that rounding stalls this near has still converged


class TrustRegionState(NamedTuple):
    """The few numbers that one stage hands to the next."""

    radius: float
    stretch: float = 1.0  # the factor on the model's step
    first_level: float = 0.0
    gained: float = 0.0
    distance: float = np.inf
    best_distance: float = np.inf
    idle: int = 0  # stages at the level of rounding since `best_distance` halved
    softest: float = np.inf  # true curvature along the steps near here, beside the diagonal's
    stiffest: float = 0.0
    spread: float = 0.0  # the size of the agents' own gradients


class Decision(NamedTuple):
    accept: bool  # the trial point becomes x
    step: Array  # to the next trial point
    state: TrustRegionState
    gradient: Array | None = None  # the proposer's estimate, so that all remember the same
    stop_reason: StopReason | None = None
    flat: Array | None = None
    abstained: bool = False  # the estimates would not settle, so an exact sum must decide
    ill_conditioned: bool = False


class TrustRegion:
    def __init__(
        self, rule: StepRule, x: Array, tol: float, l1: Array | None, slope_unit: float
    ) -> None:
        self.rule, self.x, self.tol, self.l1, self.slope_unit = rule, x, tol, l1, slope_unit
        self.last = Decision(True, np.zeros(len(x)), TrustRegionState(radius=10 * max(1, norm(x))))
        self.gradient: Array | None = None  # the mean, at x
        self.gain = np.inf  # what the tangent promises for the step on trial

    @property
    def trial(self) -> Array:
        return self.x + self.last.step

    @property
    def finishing(self) -> bool:
        """Whether the next stage may be the last: Newton's method squares the distance."""
        return self.rule.exact_curvature and self.last.state.distance < np.sqrt(self.tol)

    def propose(self, mean: Array) -> Decision:
        report = read_report(mean, len(self.x))
        with np.errstate(all="ignore"):
            waste = self._waste(report)
            return self._accept(report, waste) if waste <= MAX_WASTE else self._reject(waste)

    def endorses(self, decision: Decision, mean: Array) -> bool:
        if decision.abstained:
            return True
        report = read_report(mean, len(self.x))
        with np.errstate(all="ignore"):
            waste = self._waste(report)
            if not decision.accept or waste > MAX_WASTE + 0.05:
                return not decision.accept and waste > MAX_WASTE - 0.05
            mine = self._accept(report, waste, like=decision.state)
            close = _close(mine.step, decision.step)
            # The gradient is remembered, and a wrong one would only have shortened the step.
            if not self.rule.exact_curvature:
                close = close and _close(mine.gradient, decision.gradient)
        return bool(close or (mine.stop_reason and decision.stop_reason))

    def abstain(self) -> Decision:
        return Decision(False, np.empty(0), self.last.state, abstained=True)

    def adopt(self, decision: Decision) -> None:
        if decision.accept:
            if self.gradient is not None:
                self.rule.remember(self.last.step, decision.gradient - self.gradient)
            self.x, self.gradient = self.trial, decision.gradient
        if decision.stop_reason is StopReason.CONVERGED and decision.accept:
            self.x = self.x + decision.step
        if norm(decision.step) <= SHORTEST_STEP * norm(self.x):
            self.rule.forget()  # a step this short teaches nothing, so a bad memory would stay
        self.last = decision
        if self.gradient is not None:
            with np.errstate(all="ignore"):
                self.gain = self._predicted_decrease(self.x, self.gradient, decision.step)

    def _predicted_decrease(self, x: Array, gradient: Array, step: Array) -> float:
        if self.l1 is None:
            return float(-gradient @ step)
        same_side = x * (x + step) > 0  # there |x + s| - |x| is exactly ±s
        growth = np.where(same_side, np.sign(x) * step, np.abs(x + step) - np.abs(x))
        return float(-gradient @ step - self.l1 @ growth)

    def _waste(self, report: Report) -> float:
        """The share of the promised gain that the trial step lost to curvature."""
        if report.broken:
            return np.inf
        return report.remainder / self.gain if self.gain > 0 else 0.0

    def _reject(self, waste: float) -> Decision:
        if self.gradient is None:
            return Decision(False, self.last.step, self.last.state, stop_reason=StopReason.DIVERGED)
        step, state = self.last.step * np.clip(0.5 / waste, 0.1, 0.5), self.last.state
        lost_in_rounding = self.gain <= 1e-20 * state.gained or norm(step) <= SHORTEST_STEP * norm(
            self.x
        )
        state = state._replace(
            radius=max(norm(step), 100 * SHORTEST_STEP * norm(self.x), 1e-100),
            stretch=1.0,
            idle=state.idle + int(lost_in_rounding),
        )
        stalled = self.tol > 0 and state.idle >= 2 * self.rule.patience
        return Decision(False, step, state, stop_reason=StopReason.STALLED if stalled else None)

    def _accept(
        self, report: Report, waste: float, like: TrustRegionState | None = None
    ) -> Decision:
        """Accept the trial point. `like` lends its radius and stretch, to compare decisions."""
        x, step, state = self.trial, self.last.step, self.last.state
        arrival = None if self.gradient is None else (step, report.gradient - self.gradient)
        may_grow = self.last.accept and (waste <= 0.75 or state.stretch > 1)
        radius = like.radius if like else max(state.radius, 4 * norm(step) * may_grow)
        point = Point(x, report.level, report.gradient, report.curvature, arrival)
        proposal = self.rule.propose(point, radius)
        state = state._replace(
            radius=radius,
            stretch=like.stretch if like else self._stretch(proposal),
            first_level=state.first_level or report.level,
            gained=state.gained + (self.gain * (1 - waste) if arrival else 0),
            spread=report.spread,
        )
        state = self._note_curvature(state, report, proposal)
        state = state._replace(distance=self._distance(state, point, proposal))
        state = self._note_progress(state, point, proposal)
        stop_reason = self._stop_reason(state)
        stretched = state.stretch > 1 and stop_reason is None
        step = clip(state.stretch * proposal.step, radius) if stretched else proposal.step
        return Decision(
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
        if not (self.rule.exact_curvature and self.last.accept) or self.l1 is not None:
            return 1.0
        length, last_length = norm(proposal.full_step), norm(step)
        parallel = proposal.full_step @ step > 0.95 * length * last_length
        repeats = parallel and 0.8 < length * stretch / last_length < 1.5 and length > 1e-3
        return min(2 * stretch, MAX_STRETCH) if repeats else 1.0

    def _note_curvature(
        self, state: TrustRegionState, report: Report, proposal: Proposal
    ) -> TrustRegionState:
        step = self.last.step
        near = self.gain <= 1e-3 * state.gained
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


def _close(mine: Any, theirs: Any) -> bool:
    return bool(norm(mine - theirs) <= 0.1 * norm(theirs))
