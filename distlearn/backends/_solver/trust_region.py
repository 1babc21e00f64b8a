"""The decisions of a staged backend: a trust-region method with no network in it.

All agents hold equal copies of `Descent`. Any one of them can turn an estimate of the mean
report into a `Decision`, which all then adopt.
"""

from typing import Any, NamedTuple

import numpy as np

from distlearn._utils.arrays import Array, norm
from distlearn.backends._base import Ending
from distlearn.backends._solver.report import Report, read_report
from distlearn.backends._solver.step_rule import (
    Model,
    Point,
    Proposal,
    clip,
    distance_left,
    relative_size,
)

MAX_WASTE = 0.9
MAX_STRETCH = 6
SHORTEST_STEP = 1e-14  # beside x
GOOD_ENOUGH = 1e-6  # a descent that rounding stalls this near has still converged


class Record(NamedTuple):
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
    record: Record
    gradient: Array | None = None  # the proposer's estimate, so that all remember the same
    ending: Ending | None = None
    flat: Array | None = None
    abstained: bool = False  # the estimates would not settle, so an exact sum must decide
    ill_conditioned: bool = False


class Descent:
    def __init__(
        self, model: Model, x: Array, tol: float, l1: Array | None, slope_unit: float
    ) -> None:
        self.model, self.x, self.tol, self.l1, self.slope_unit = model, x, tol, l1, slope_unit
        self.last = Decision(True, np.zeros(len(x)), Record(radius=10 * max(1, norm(x))))
        self.gradient: Array | None = None  # the mean, at x
        self.gain = np.inf  # what the tangent promises for the step on trial

    @property
    def trial(self) -> Array:
        return self.x + self.last.step

    @property
    def finishing(self) -> bool:
        """Whether the next stage may be the last: Newton's method squares the distance."""
        return self.model.exact_curvature and self.last.record.distance < np.sqrt(self.tol)

    def propose(self, mean: Array) -> Decision:
        report = read_report(mean, len(self.x))
        with np.errstate(all="ignore"):
            waste = self._waste(report)
            return self._advance(report, waste) if waste <= MAX_WASTE else self._retreat(waste)

    def endorses(self, decision: Decision, mean: Array) -> bool:
        if decision.abstained:
            return True
        report = read_report(mean, len(self.x))
        with np.errstate(all="ignore"):
            waste = self._waste(report)
            if not decision.accept or waste > MAX_WASTE + 0.05:
                return not decision.accept and waste > MAX_WASTE - 0.05
            mine = self._advance(report, waste, like=decision.record)
            close = _close(mine.step, decision.step)
            # The gradient is remembered, and a wrong one would only have shortened the step.
            if not self.model.exact_curvature:
                close = close and _close(mine.gradient, decision.gradient)
        return bool(close or (mine.ending and decision.ending))

    def abstain(self) -> Decision:
        return Decision(False, np.empty(0), self.last.record, abstained=True)

    def adopt(self, decision: Decision) -> None:
        if decision.accept:
            if self.gradient is not None:
                self.model.remember(self.last.step, decision.gradient - self.gradient)
            self.x, self.gradient = self.trial, decision.gradient
        if decision.ending is Ending.CONVERGED and decision.accept:
            self.x = self.x + decision.step
        if norm(decision.step) <= SHORTEST_STEP * norm(self.x):
            self.model.forget()  # a step this short teaches nothing, so a bad memory would stay
        self.last = decision
        if self.gradient is not None:
            with np.errstate(all="ignore"):
                self.gain = self._promise(self.x, self.gradient, decision.step)

    def _promise(self, x: Array, gradient: Array, step: Array) -> float:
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

    def _retreat(self, waste: float) -> Decision:
        if self.gradient is None:
            return Decision(False, self.last.step, self.last.record, ending=Ending.DIVERGED)
        step, record = self.last.step * np.clip(0.5 / waste, 0.1, 0.5), self.last.record
        lost_in_rounding = self.gain <= 1e-20 * record.gained or norm(step) <= SHORTEST_STEP * norm(
            self.x
        )
        record = record._replace(
            radius=max(norm(step), 100 * SHORTEST_STEP * norm(self.x), 1e-100),
            stretch=1.0,
            idle=record.idle + int(lost_in_rounding),
        )
        stalled = self.tol > 0 and record.idle >= 2 * self.model.patience
        return Decision(False, step, record, ending=Ending.STALLED if stalled else None)

    def _advance(self, report: Report, waste: float, like: Record | None = None) -> Decision:
        """Accept the trial point. `like` lends its radius and stretch, to compare decisions."""
        x, step, record = self.trial, self.last.step, self.last.record
        arrival = None if self.gradient is None else (step, report.gradient - self.gradient)
        may_grow = self.last.accept and (waste <= 0.75 or record.stretch > 1)
        radius = like.radius if like else max(record.radius, 4 * norm(step) * may_grow)
        point = Point(x, report.level, report.gradient, report.curvature, arrival)
        proposal = self.model.propose(point, radius)
        record = record._replace(
            radius=radius,
            stretch=like.stretch if like else self._stretch(proposal),
            first_level=record.first_level or report.level,
            gained=record.gained + (self.gain * (1 - waste) if arrival else 0),
            spread=report.spread,
        )
        record = self._note_curvature(record, report, proposal)
        record = record._replace(distance=self._distance(record, point, proposal))
        record = self._note_progress(record, point, proposal)
        ending = self._ending(record)
        stretched = record.stretch > 1 and ending is None
        step = clip(record.stretch * proposal.step, radius) if stretched else proposal.step
        return Decision(
            accept=True,
            step=self.model.bend(step, report.gradient),
            record=record,
            gradient=report.gradient.copy(),
            ending=ending,
            flat=proposal.flat if ending else None,
            ill_conditioned=proposal.ill_conditioned,
        )

    def _stretch(self, proposal: Proposal) -> float:
        """Far up an exponential, Newton's steps repeat one another; then lengthen them."""
        step, stretch = self.last.step, self.last.record.stretch
        if not (self.model.exact_curvature and self.last.accept) or self.l1 is not None:
            return 1.0
        length, last_length = norm(proposal.full_step), norm(step)
        parallel = proposal.full_step @ step > 0.95 * length * last_length
        repeats = parallel and 0.8 < length * stretch / last_length < 1.5 and length > 1e-3
        return min(2 * stretch, MAX_STRETCH) if repeats else 1.0

    def _note_curvature(self, record: Record, report: Report, proposal: Proposal) -> Record:
        step = self.last.step
        near = self.gain <= 1e-3 * record.gained
        if not near or norm(step) <= 1e-7 * norm(self.x) or not report.remainder > 0:
            return record
        curvature = 2 * report.remainder / (step**2 @ proposal.diagonal)
        return record._replace(
            softest=min(record.softest, curvature), stiffest=max(record.stiffest, curvature)
        )

    def _distance(self, record: Record, point: Point, proposal: Proposal) -> float:
        """An estimate of the relative distance to the optimum."""
        distance = distance_left(point, proposal, self.slope_unit)
        if self.model.exact_curvature:
            return distance
        # A quasi-Newton step is short along any soft direction that it has not learnt. So ask
        # how far the gradient would lead if all of it lay along a soft one.
        softest = min(record.softest, 1e-3 * (record.stiffest or 1))
        pull = relative_size(point.gradient / proposal.diagonal, point.x, proposal.diagonal)
        return max(distance, pull / softest)

    def _note_progress(self, record: Record, point: Point, proposal: Proposal) -> Record:
        distance, gain = record.distance, self._promise(point.x, point.gradient, proposal.step)
        if gain > 1e-14 * point.level and distance > GOOD_ENOUGH:
            return record._replace(best_distance=np.inf, idle=0)
        if distance < record.best_distance / 2:
            return record._replace(best_distance=distance, idle=0)
        return record._replace(idle=record.idle + 1)

    def _ending(self, record: Record) -> Ending | None:
        if self.tol == 0:
            return None
        resting = record.idle >= self.model.patience and record.distance <= GOOD_ENOUGH
        if record.distance <= self.tol or resting:
            return Ending.CONVERGED
        return Ending.STALLED if record.idle >= 2 * self.model.patience else None


def _close(mine: Any, theirs: Any) -> bool:
    return bool(norm(mine - theirs) <= 0.1 * norm(theirs))
