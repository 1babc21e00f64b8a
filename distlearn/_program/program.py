"""A whole fit at a batch of agents, as a generator of steps for a protocol to carry."""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from distlearn._network.link import Link
from distlearn._network.steps import Average, Total
from distlearn._program.check import Findings
from distlearn._program.task import Batch, Coordinates, Problem, Task
from distlearn._utils.arrays import Array
from distlearn.backends._base import Backend, IllConditioned, Iteration, LocalProblem, StopReason

# A backend whose optimum fails the last check goes on with a smaller tolerance, while there is one.
TIGHTENING, TIGHTEST_RETRY = 1e-3, 1e-13


@dataclass(frozen=True)
class Plan:
    """The configuration that every agent is given."""

    task: Task
    backend: Backend
    averaging: str | None
    asynchronous: bool
    tol: float
    max_iter: int
    max_rounds: int | None


@dataclass
class SolverState:
    """Where a batch of agents stands. It holds no rows."""

    coordinates: Coordinates | None = None  # None until the set-up is agreed
    x: Array | None = None
    n_iter: int = 0
    stop_reason: StopReason | None = None
    findings: Findings = field(default_factory=Findings)
    conclusion: Any = None


class Program:
    def __init__(self, plan: Plan, batch: Batch) -> None:
        self.plan, self.batch, self.outcome = plan, batch, SolverState()
        self.problem: Problem

    def set_up(self) -> Generator[Any, Any, None]:
        self.problem = yield from self.plan.task.prepare(self.batch, self.plan.backend)
        self.outcome.coordinates, self.outcome.x = self.problem.coordinates, self.problem.x0

    def steps(self, link: Link | None = None) -> Generator[Any, Any, None]:
        """Yield the steps. A `StopReason` in reply to an `Iteration` ends the fit."""
        yield from self.set_up()
        plan, outcome = self.plan, self.outcome
        outcome.findings = self.problem.check.findings
        if plan.backend._tuning_free and not plan.backend._reports_conditioning:
            yield from self._whiten(self.problem.x0[0])
        self._tol = plan.tol
        while outcome.stop_reason is None:
            x = yield from self._solve(link)
        yield from self.conclude(x)

    def _solve(self, link: Link | None) -> Generator[Any, Any, Array]:
        """Run the backend until the fit ends or must start again, and return its last x."""
        plan, outcome, (costs, x0, coordinates, check) = self.plan, self.outcome, self.problem
        local = LocalProblem(costs, x0, self.batch.n_agents, self._tol, plan.averaging, link)
        solver, reply = plan.backend._solve(local), None
        while True:
            step, reply = solver.send(reply), None
            if isinstance(step, IllConditioned):
                if (yield from self._whiten(step.x)):
                    return x0
            elif isinstance(step, Iteration):
                check.observe(step.x)
                last = outcome.n_iter + 1 >= plan.max_iter
                stop_reason = yield from self._review(step, last)
                interruption = yield step._replace(stop_reason=stop_reason)
                outcome.x, outcome.n_iter = coordinates.agreed_x(step.x), outcome.n_iter + 1
                outcome.stop_reason = (
                    stop_reason or interruption or (StopReason.MAX_ITER if last else None)
                )
                if outcome.stop_reason or step.stop_reason:
                    return step.x
            else:
                reply = yield step

    def _review(self, iteration: Iteration, last: bool) -> Generator[Any, Any, StopReason | None]:
        """Have the task check the backend's ending. With None for it, the backend starts again."""
        claim, check = iteration.stop_reason, self.problem.check
        diagnose = last and self._tol > 0 and check.diagnoses_limit
        if not self.plan.backend._tuning_free or not (claim or diagnose):
            return claim
        x = iteration.x[0]
        if iteration.values is None:  # The agents' estimates differ.
            x = (yield Total(iteration.x)) / self.batch.n_agents
        if claim is None:
            return (yield from check.diagnose_limit(x))
        stop_reason = yield from check.judge(x, claim, self.plan.tol)
        if stop_reason is not StopReason.UNVERIFIED or self._tol <= TIGHTEST_RETRY:
            return stop_reason
        self._tol *= TIGHTENING
        self.problem = self.problem._replace(x0=np.broadcast_to(x, iteration.x.shape))
        return None

    def _whiten(self, x: Array) -> Generator[Any, Any, bool]:
        if (problem := (yield from self.problem.check.whiten(x))) is not None:
            self.problem = problem
        return problem is not None

    def conclude(self, x: Array) -> Generator[Any, Any, None]:
        if self.outcome.stop_reason is not StopReason.DIVERGED:
            conclusion = yield from self.plan.task.conclude(self.batch, self.problem, x)
            self.outcome.conclusion = conclusion

    def objective(self, x: Array, values: Array | None = None) -> float:
        """The batch's share of the objective at `x`, in the user's units. For watchers only."""
        costs = self.problem.costs
        with np.errstate(all="ignore"):
            x = np.broadcast_to(x, (costs.n_agents, costs.size))
            total = (costs.evaluate(x).value if values is None else values).sum()
            if costs.l1 is not None:
                total += np.sum(np.abs(x) @ costs.l1)
            return float(total * self.problem.coordinates.unit)


def run_in_rounds(program: Program, link: Link) -> Generator[Iteration, StopReason | None, None]:
    """Carry the program's steps over a reliable link, pausing after each iteration."""
    steps, reply = program.steps(link), cast(Any, None)
    limit, rounds_before = program.plan.max_rounds or np.inf, None
    while True:
        try:
            step = steps.send(reply)
        except StopIteration:
            return
        if isinstance(step, Total):
            reply = link.total(step)
        elif isinstance(step, Average):
            reply = link.average(step)
        else:
            reply = yield step
            stride = 1 if rounds_before is None else max(link.rounds - rounds_before, 1)
            rounds_before = link.rounds
            reply = reply or (StopReason.MAX_ROUNDS if link.rounds + stride > limit else None)
