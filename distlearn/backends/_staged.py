"""Stages: hold x still, average the agents' reports, and move once."""

from abc import abstractmethod
from itertools import count
from numbers import Integral

import numpy as np

from distlearn._costs.base import Costs, Curvature
from distlearn._network.protocols import PROTOCOLS
from distlearn._network.protocols.base import AveragingProtocol
from distlearn._network.rounding import FEWEST_BITS, MOST_BITS
from distlearn._network.steps import Average, Steps, Total, together
from distlearn._utils.arrays import Array
from distlearn._utils.checks import check_choice
from distlearn.backends._base import (
    Conditions,
    Coupled,
    IllConditioned,
    Iteration,
    LocalProblem,
    SolverSteps,
    Stepwise,
    StopReason,
    make_ready,
)
from distlearn.backends._solver.decision import StageDecision
from distlearn.backends._solver.inspection import (
    FLAT_STEP,
    FLAT_VALLEY,
    judge_flat,
    recedes,
    rule_out_separation,
)
from distlearn.backends._solver.report import GradientTracker, Reporter
from distlearn.backends._solver.rounded_stages import RoundedStages
from distlearn.backends._solver.step_rule import StepRule
from distlearn.backends._solver.truncated_newton import TruncatedNewton
from distlearn.backends._solver.trust_region import TrustRegion

# A stage that is summed again pays twice. After this many, all stages use an exact sum at once.
MAX_RECOUNTS = 3
# Each rejection at least halves the step, so after this many the first iteration ends without one.
MAX_STAGES_TO_FIRST_STEP = 40
# Newton's method needs more stages than this only near a kink. There the curvature changes too fast
# for a rough average, so later stages use exact sums.
MAX_ROUGH_NEWTON_STAGES = 50
# Near a finite optimum, a step that hardly lowers the cost is shorter than this.
LONG_STEP = 1e-3
# After this share of the step rule's patience, exact sums rule out averaging as the cause of a
# stall.
IDLE_SHARE = 1 / 3


class Staged(Stepwise):
    averaging: str
    bits: int | None
    _shares_x = True

    @abstractmethod
    def _step_rule(self, costs: Costs) -> StepRule: ...

    def _agree_on_rule(self, local: LocalProblem) -> Steps[StepRule]:
        yield from ()
        return self._step_rule(local.costs)

    def _validate(self) -> None:
        check_choice(self.averaging, "averaging", ["auto", *PROTOCOLS])
        if self.bits is None:
            return
        if not (isinstance(self.bits, Integral) and FEWEST_BITS <= int(self.bits) <= MOST_BITS):
            raise ValueError(
                f"bits must be a whole number from {FEWEST_BITS} to {MOST_BITS}, or None for exact "
                f"reports; got {self.bits!r}."
            )
        if self.averaging not in ("auto", "tree"):
            raise ValueError(
                f"bits cannot be used with averaging={self.averaging!r}. A rounded report is a "
                "change since the last one on the same edge, which only a tree keeps from stage to "
                'stage. Use averaging="tree", or bits=None.'
            )

    def _protocol(self, conditions: Conditions) -> type[AveragingProtocol]:
        if self.averaging != "auto":
            return PROTOCOLS[self.averaging]
        if self.bits:
            return PROTOCOLS["tree"]
        if conditions.changing:
            return PROTOCOLS["gossip"]
        # The simulator keeps to consensus, which is what the papers study.
        consensus = "push-sum" if conditions.unreliable else "chebyshev"
        return PROTOCOLS["tree" if conditions.remote else consensus]

    def _asynchronous(self, conditions: Conditions) -> bool:
        return bool(conditions.unreliable) or not self._protocol(conditions).in_rounds

    def _refusal(self, conditions: Conditions) -> str | None:
        protocol = self._protocol(conditions)
        if _serves(protocol, conditions):
            return None
        if self.bits:
            return f"{conditions.unreliable} with bits, which need a tree that lasts"
        able = sorted(name for name, kind in PROTOCOLS.items() if _serves(kind, conditions))
        cause = "rows on other machines" if protocol.local else conditions.unreliable
        return f"{cause} with {self.averaging} averaging, only with {' or '.join(able)}"

    def _curvature_of(self, costs: Costs) -> Curvature:
        return self._curvature

    def _solve(self, local: LocalProblem) -> SolverSteps:
        costs, rule = local.costs, (yield from self._agree_on_rule(local))
        wide = rule if isinstance(rule, TruncatedNewton) else None
        region = TrustRegion(rule, local.x0[0], local.tol, costs.regularizer, costs.slope_unit)
        reporter = Reporter(costs, Curvature.PRODUCTS if wide else self._curvature_of(costs), rule)
        tracker = GradientTracker(reporter.gradient_columns)
        rounded = RoundedStages(int(self.bits), region, local.n_agents) if self.bits else None
        # A rough average is safe only where each agent's own cost is convex.
        recounts = MAX_RECOUNTS if local.exact_averages or wide or isinstance(costs, Coupled) else 0
        values = np.full(costs.n_agents, np.nan)
        # A start that may be near the optimum would be lost in the error of a first rough average.
        exact = bool(region.x.any())
        moved = reported = expects_to_stop = False
        for stage in count(1):
            check = (
                local.check_early(region.trial) if expects_to_stop and local.check_early else None
            )
            yield from make_ready(costs, region.trial, reporter.curvature, rough=True)
            if wide:
                wide.prepare(region.last)
            reports = reporter.report(region.x, region.last.step)
            if not (exact := exact or recounts >= MAX_RECOUNTS):
                reply = yield Average(tracker.add(reports), tracker.columns, region)
                decision, estimates = StageDecision.from_fields(reply.fields), reply.estimates
                exact = _in_doubt(decision, rule) or tracker.swamped(decision.state)
                recounts += exact
                reports = tracker.remove(reports)
            if rounded and (found := (yield from rounded.stage(reports))):
                decision, estimates = found, None
            elif wide:
                decision, estimates = (yield from wide.stage(reports, region, check)), None
            elif exact:
                stage_sum = _decide_exactly(reports, region, local.n_agents)
                if check is not None:
                    decision, _ = yield from together(stage_sum, check)
                else:
                    decision = yield from stage_sum
                estimates = decision.gradient
            region.adopt(decision)
            if decision.accept:
                values, gradients, _ = reporter.keep()
                tracker.update(estimates, gradients, decision.state)
                if exact:  # The history then needs no agent's own cost.
                    values = np.full(costs.n_agents, decision.state.value)
            if decision.ill_conditioned and not reported:
                reported = True
                yield IllConditioned(region.x)
            stop_reason = yield from _diagnose(local, region)
            # The first stage only looks at x0, so the first iteration lasts until x has moved.
            moved = moved or (decision.accept and stage > 1) or stage >= MAX_STAGES_TO_FIRST_STEP
            if moved or stop_reason:
                yield Iteration(np.broadcast_to(region.x, local.x0.shape), values, stop_reason)
            # Only a step that came from an exact sum squares the distance.
            expects_to_stop = exact and region.finishing and not rounded
            overdue = rule.exact_curvature and stage >= MAX_ROUGH_NEWTON_STAGES
            # A last stage needs an exact sum in any case. So does the one before it, or the error
            # of its average would be left for a further stage to remove.
            exact = overdue or region.finishing or region.stopping.may_stop_in_two(decision.state)


def _serves(protocol: type[AveragingProtocol], conditions: Conditions) -> bool:
    if protocol.local:  # Real agents know their graph, and gossip would show them others' parts.
        return not conditions.remote
    return not conditions.unknown and (protocol.by_peers or not conditions.unreliable)


def _decide_exactly(reports: Array, region: TrustRegion, n_agents: int) -> Steps[StageDecision]:
    reply = yield Total(reports, lambda summed: region.propose(summed / n_agents))
    return StageDecision.from_fields(reply.fields)


def _in_doubt(decision: StageDecision, rule: StepRule) -> bool:
    """No fit stops on a rough average, and none goes on with one once progress has ceased."""
    idle = decision.state.idle > IDLE_SHARE * rule.patience
    return decision.abstained or decision.stop_reason is not None or idle


def _diagnose(local: LocalProblem, region: TrustRegion) -> Steps[StopReason | None]:
    """Tell an optimum from separation, and from a minimum that is too flat to locate."""
    costs, x, decision, state = local.costs, region.x, region.last, region.last.state
    if costs.may_separate and region.tol > 0 and decision.accept:
        negligible = state.predicted_decrease < FLAT_VALLEY * state.first_magnitude
        long_and_flat = negligible and state.step_length > LONG_STEP
        if long_and_flat and (yield from recedes(costs, x, decision.step, FLAT_STEP)):
            return StopReason.SEPARATED
        if decision.stop_reason is StopReason.CONVERGED and not region.rule.holds_matrix:
            return (yield from rule_out_separation(local, x)) or decision.stop_reason
    flaw = yield from judge_flat(costs, x, decision.flat, state.first_magnitude)
    return flaw or decision.stop_reason
