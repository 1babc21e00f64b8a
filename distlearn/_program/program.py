"""A whole fit at a batch of agents, as a generator of steps for a protocol to carry."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from distlearn._costs.base import Array
from distlearn._network.link import Link
from distlearn._network.steps import Average, Total
from distlearn._program.task import Batch, Problem, Readout, Task
from distlearn.backends._base import Backend, Ending, Iteration, Session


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
class Outcome:
    """Where a batch of agents stands. It holds no rows."""

    readout: Readout | None = None  # None until the set-up is agreed
    x: Array | None = None
    n_iter: int = 0
    ending: Ending | None = None
    conclusion: Any = None


class Program:
    def __init__(self, plan: Plan, batch: Batch) -> None:
        self.plan, self.batch, self.outcome = plan, batch, Outcome()
        self.problem: Problem

    def set_up(self) -> Generator[Any, Any, None]:
        self.problem = yield from self.plan.task.prepare(self.batch, self.plan.backend)
        self.outcome.readout, self.outcome.x = self.problem.readout, self.problem.x0

    def steps(self, link: Link | None = None) -> Generator[Any, Any, None]:
        """Yield `Total`, `Average` and `Iteration`. An `Ending` in reply to the last ends it."""
        yield from self.set_up()
        plan, outcome, (costs, x0, _) = self.plan, self.outcome, self.problem
        session = Session(costs, x0, self.batch.n_agents, plan.tol, plan.averaging, link)
        solver, reply = plan.backend._solve(session), None
        while outcome.ending is None:
            step = solver.send(reply)
            reply = yield step
            if isinstance(step, Iteration):
                outcome.x, outcome.n_iter = step.x, outcome.n_iter + 1
                at_limit = Ending.MAX_ITER if outcome.n_iter >= plan.max_iter else None
                outcome.ending = step.ending or reply or at_limit
        yield from self.conclude()

    def conclude(self) -> Generator[Any, Any, None]:
        outcome = self.outcome
        assert outcome.x is not None
        if outcome.ending is not Ending.DIVERGED:
            outcome.conclusion = yield from self.plan.task.conclude(
                self.batch, self.problem, outcome.x
            )

    def objective(self, x: Array, values: Array | None = None) -> float:
        """The batch's share of the objective at `x`, in the user's units. For watchers only."""
        costs = self.problem.costs
        with np.errstate(all="ignore"):
            x = np.broadcast_to(x, (costs.n_agents, costs.size))
            total = (costs.evaluate(x).value if values is None else values).sum()
            if costs.l1 is not None:
                total += np.sum(np.abs(x) @ costs.l1)
            return float(total * self.problem.readout.unit)


def run_in_rounds(program: Program, link: Link) -> Generator[Iteration, Ending | None, None]:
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
            reply = reply or (Ending.MAX_ROUNDS if link.rounds + stride > limit else None)
