"""Stages: hold x still, average the agents' reports, and move once."""

from abc import abstractmethod
from collections.abc import Generator
from itertools import count
from typing import Any

import numpy as np

from distlearn._costs.base import Costs, Curvature
from distlearn._network.steps import Average, Averaged, Total
from distlearn._utils.arrays import Array, norm
from distlearn._utils.checks import check_choice
from distlearn.backends._base import (
    Backend,
    Conditions,
    IllConditioned,
    Iteration,
    LocalProblem,
    StopReason,
    unreliable,
)
from distlearn.backends._solver.inspection import (
    FLAT_STEP,
    FLAT_VALLEY,
    judge_flat,
    recedes,
    rule_out_separation,
)
from distlearn.backends._solver.report import Reporter
from distlearn.backends._solver.step_rule import StepRule
from distlearn.backends._solver.trust_region import Decision, TrustRegion, TrustRegionState

AVERAGINGS = ("auto", "chebyshev", "tree", "push-sum")
MAX_RECOUNTS = 3  # after this many stages that needed an exact sum, all use one
MAX_STAGES_TO_FIRST_STEP = 40  # each rejection at least halves the step
MAX_ROUGH_NEWTON_STAGES = 50  # more mean a kink, where the curvature changes too fast to track


class Staged(Backend):
    averaging: str

    @abstractmethod
    def _step_rule(self, costs: Costs) -> StepRule: ...

    def _validate(self) -> None:
        check_choice(self.averaging, "averaging", AVERAGINGS)

    def _averaging(self, conditions: Conditions) -> str:
        if self.averaging != "auto":
            return self.averaging
        return "push-sum" if unreliable(conditions) else "chebyshev"

    def _refusal(self, conditions: Conditions) -> str | None:
        if self._averaging(conditions) != "push-sum" and unreliable(conditions):
            return f"{unreliable(conditions)} with {self.averaging} averaging, only with push-sum"
        return None

    def _curvature_of(self, costs: Costs) -> Curvature:
        return self._curvature

    def _solve(self, local: LocalProblem) -> Generator[Any, Any, None]:
        costs, rule = local.costs, self._step_rule(local.costs)
        region = TrustRegion(rule, local.x0[0], local.tol, costs.l1, costs.slope_unit)
        reporter = Reporter(costs, self._curvature_of(costs), rule)
        tracker = GradientTracker(reporter.gradient_columns)
        recounts = MAX_RECOUNTS if local.averaging == "tree" else 0
        values = np.full(costs.n_agents, np.nan)
        # A start that may be near the optimum would be lost in the error of a first rough average.
        exact = bool(region.x.any())
        moved = reported = False
        for stage in count(1):
            reports = reporter.report(region.x, region.last.step)
            if not (exact := exact or recounts >= MAX_RECOUNTS):
                averaged: Averaged = yield Average(tracker.add(reports), tracker.columns, region)
                decision, estimates = averaged
                exact = _in_doubt(decision, rule) or tracker.swamped(decision.state)
                recounts += exact
                reports = tracker.remove(reports)
            if exact:
                decision = yield Total(reports, lambda sum: region.propose(sum / local.n_agents))
                estimates = decision.gradient
            region.adopt(decision)
            if decision.accept:
                values, gradients, _ = reporter.keep()
                tracker.update(estimates, gradients, decision.state)
            if decision.ill_conditioned and not reported:
                reported = True
                yield IllConditioned(region.x)
            stop_reason = yield from _diagnose(local, region)
            # The first stage only looks at x0, so the first iteration lasts until x has moved.
            moved = moved or (decision.accept and stage > 1) or stage >= MAX_STAGES_TO_FIRST_STEP
            if moved or stop_reason:
                yield Iteration(np.broadcast_to(region.x, local.x0.shape), values, stop_reason)
            overdue = rule.exact_curvature and stage >= MAX_ROUGH_NEWTON_STAGES
            exact = overdue or region.finishing  # an ending needs an exact sum in any case


def _in_doubt(decision: Decision, rule: StepRule) -> bool:
    """No ending rests on a rough average, and nor does a descent that has stopped gaining."""
    return (
        decision.abstained or bool(decision.stop_reason) or decision.state.idle > rule.patience / 3
    )


class GradientTracker:
    """The papers' y − g: corrections that add up to 0, and cancel the gradients' disagreement."""

    def __init__(self, columns: slice) -> None:
        self.columns = columns
        self._correction: Array | None = None
        self._spread = self._peak = 0.0

    def add(self, reports: Array) -> Array:
        self._plain = reports[:, self.columns].copy()
        if self._correction is not None:
            reports[:, self.columns] += self._correction
        return reports

    def remove(self, reports: Array) -> Array:
        reports[:, self.columns] = self._plain
        return reports

    def swamped(self, state: TrustRegionState) -> bool:
        """Whether the gradients fell so far in one stage that the corrections drowned them."""
        return self._correction is not None and state.spread < 0.01 * self._spread

    def update(self, estimates: Array | None, gradients: Array, state: TrustRegionState) -> None:
        falling = state.stretch > 2 or state.spread < 0.1 * self._spread
        if falling or state.spread < 1e-3 * self._peak:  # old rounding would outweigh the sums
            self._correction, self._peak = None, 0.0
        elif estimates is not None:
            self._correction, self._peak = estimates - gradients, max(self._peak, state.spread)
        self._spread = state.spread


def _diagnose(local: LocalProblem, region: TrustRegion) -> Generator[Any, Any, StopReason | None]:
    """Tell an optimum from a flat valley: one with no end, or one whose lowest point is lost."""
    costs, x, decision = local.costs, region.x, region.last
    level = decision.state.first_level
    if costs.may_separate and region.tol > 0 and decision.accept:
        gains_nothing = region.gain < FLAT_VALLEY * level and norm(decision.step) > 1e-3
        if gains_nothing and (yield from recedes(costs, x, decision.step, FLAT_STEP)):
            return StopReason.SEPARATED
        if decision.stop_reason is StopReason.CONVERGED and not region.rule.exact_curvature:
            return (yield from rule_out_separation(local, x)) or decision.stop_reason
    return (yield from judge_flat(costs, x, decision.flat, level)) or decision.stop_reason
