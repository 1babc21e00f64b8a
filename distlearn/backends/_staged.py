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
    Ending,
    IllConditioned,
    Iteration,
    Session,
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
from distlearn.backends._solver.step_rule import Model
from distlearn.backends._solver.trust_region import Decision, Descent, Record

AVERAGINGS = ("auto", "chebyshev", "tree", "push-sum")
MAX_RECOUNTS = 3  # after this many stages that needed an exact sum, all use one
MAX_STAGES_TO_FIRST_STEP = 40  # each rejection at least halves the step
MAX_ROUGH_NEWTON_STAGES = 50  # more mean a kink, where the curvature changes too fast to track


class Staged(Backend):
    averaging: str

    @abstractmethod
    def _model(self, costs: Costs) -> Model: ...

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

    def _solve(self, session: Session) -> Generator[Any, Any, None]:
        costs, model = session.costs, self._model(session.costs)
        descent = Descent(model, session.x0[0], session.tol, costs.l1, costs.slope_unit)
        reporter = Reporter(costs, self._curvature_of(costs), model)
        tracker = _Tracker(reporter.gradient_columns)
        recounts = MAX_RECOUNTS if session.averaging == "tree" else 0
        values = np.full(costs.n_agents, np.nan)
        # A start that may be near the optimum would be lost in the error of a first rough average.
        exact = bool(descent.x.any())
        moved = reported = False
        for stage in count(1):
            reports = reporter.report(descent.x, descent.last.step)
            if not (exact := exact or recounts >= MAX_RECOUNTS):
                averaged: Averaged = yield Average(tracker.add(reports), tracker.columns, descent)
                decision, estimates = averaged
                exact = _in_doubt(decision, model) or tracker.swamped(decision.record)
                recounts += exact
                reports = tracker.remove(reports)
            if exact:
                decision = yield Total(reports, lambda sum: descent.propose(sum / session.n_agents))
                estimates = decision.gradient
            descent.adopt(decision)
            if decision.accept:
                values, gradients, _ = reporter.keep()
                tracker.update(estimates, gradients, decision.record)
            if decision.ill_conditioned and not reported:
                reported = True
                yield IllConditioned(descent.x)
            ending = yield from _diagnose(session, descent)
            # The first stage only looks at x0, so the first iteration lasts until x has moved.
            moved = moved or (decision.accept and stage > 1) or stage >= MAX_STAGES_TO_FIRST_STEP
            if moved or ending:
                yield Iteration(np.broadcast_to(descent.x, session.x0.shape), values, ending)
            overdue = model.exact_curvature and stage >= MAX_ROUGH_NEWTON_STAGES
            exact = overdue or descent.finishing  # an ending needs an exact sum in any case


def _in_doubt(decision: Decision, model: Model) -> bool:
    """No ending rests on a rough average, and nor does a descent that has stopped gaining."""
    return decision.abstained or bool(decision.ending) or decision.record.idle > model.patience / 3


class _Tracker:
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

    def swamped(self, record: Record) -> bool:
        """Whether the gradients fell so far in one stage that the corrections drowned them."""
        return self._correction is not None and record.spread < 0.01 * self._spread

    def update(self, estimates: Array | None, gradients: Array, record: Record) -> None:
        falling = record.stretch > 2 or record.spread < 0.1 * self._spread
        if falling or record.spread < 1e-3 * self._peak:  # old rounding would outweigh the sums
            self._correction, self._peak = None, 0.0
        elif estimates is not None:
            self._correction, self._peak = estimates - gradients, max(self._peak, record.spread)
        self._spread = record.spread


def _diagnose(session: Session, descent: Descent) -> Generator[Any, Any, Ending | None]:
    """Tell an optimum from a flat valley: one with no end, or one whose lowest point is lost."""
    costs, x, decision = session.costs, descent.x, descent.last
    level = decision.record.first_level
    if costs.may_separate and descent.tol > 0 and decision.accept:
        gains_nothing = descent.gain < FLAT_VALLEY * level and norm(decision.step) > 1e-3
        if gains_nothing and (yield from recedes(costs, x, decision.step, FLAT_STEP)):
            return Ending.SEPARATED
        if decision.ending is Ending.CONVERGED and not descent.model.exact_curvature:
            return (yield from rule_out_separation(session, x)) or decision.ending
    return (yield from judge_flat(costs, x, decision.flat, level)) or decision.ending
