"""Simulate a published asynchronous recursion. Its set-up and covariance cross the same links."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from distlearn._engines.history import HistoryRecorder, mean_of_agents
from distlearn._engines.simulator.asynchronous import AsyncSimulator
from distlearn._engines.simulator.events import Events
from distlearn._engines.simulator.oracle import OracleStopping
from distlearn._engines.simulator.schedules import rounds_of_wakes
from distlearn._network.graph import Network
from distlearn._network.link import Link
from distlearn._network.messages import Failures
from distlearn._network.survivors import Survivors
from distlearn._program.fit import FitJob, Plan, SolverState
from distlearn._program.job import Batch, JobSteps
from distlearn._program.results import AgentResult
from distlearn._program.task import Problem
from distlearn._utils.arrays import Array
from distlearn.backends._base import StopReason
from distlearn.published._agents import Agent
from distlearn.published._base import Asynchronous


class _SetUp(FitJob):
    def steps(self, link: Link | None) -> JobSteps:
        yield from self.set_up()


class _Conclusion(FitJob):
    def steps(self, link: Link | None) -> JobSteps:
        assert self.state is not None
        yield from self.conclude(self.state)


def gossip(
    plan: Plan,
    simulator: Callable[..., AsyncSimulator],
    *,
    network: Network,
    events: Events,
    recorder: HistoryRecorder,
) -> AgentResult:
    set_up = simulator(partial(_SetUp, plan), max_rounds=plan.max_rounds)
    if (result := set_up.run()).stop_reason is not None:
        return result
    jobs = [peer.job for peer in set_up.peers]
    x, stop_reason = _iterate(plan, network, jobs, events, recorder)

    def conclude(batch: Batch[Any]) -> FitJob:
        job, agent = _Conclusion(plan, batch), batch.agents[0]
        job.problem = jobs[agent].problem
        job.state = SolverState(job.problem.coordinates, x[[agent]], stop_reason=stop_reason)
        return job

    return simulator(conclude, max_rounds=None).run()  # As in rounds, the covariance always runs.


@np.errstate(all="ignore")  # The oracle reports divergence.
def _iterate(
    plan: Plan, network: Network, jobs: list[FitJob], events: Events, recorder: HistoryRecorder
) -> tuple[Array, StopReason]:
    backend = plan.backend
    assert isinstance(backend, Asynchronous)
    problems = [job.problem for job in jobs]
    with recorder.off_the_clock():
        start = np.mean([problem.x0[0] for problem in problems], axis=0)
        oracle = OracleStopping([problem.costs for problem in problems], start, plan.tol)
    events.agents = agents = _make_agents(backend, network, problems)
    for number, agent in enumerate(agents):
        events.send(number, agent.introduce())
    rounds, n_iter, stop_reason = rounds_of_wakes(backend.schedule, network, events), 0, None
    while stop_reason is None:
        for number, partner in next(rounds):
            events.tick()
            events.send(number, agents[number].wake(partner))
        x, n_iter = np.array([agent.x for agent in agents]), n_iter + 1
        objective = partial(_objective, jobs, x)
        seen_enough = recorder.record(events.traffic, x, problems[0].coordinates, objective)
        limit = StopReason.MAX_ROUNDS if events.traffic.would_pass(plan.max_rounds) else None
        limit = StopReason.MAX_ITER if n_iter >= plan.max_iter else limit
        with recorder.off_the_clock():
            stop_reason = oracle.stop_reason(x) or seen_enough or limit
    return x, stop_reason


def _make_agents(backend: Asynchronous, network: Network, problems: list[Problem]) -> list[Agent]:
    everyone = Survivors(network, Failures())
    return [
        backend._agent(problem.costs, problem.x0[0], everyone.neighbourhood(number))
        for number, problem in enumerate(problems)
    ]


def _objective(jobs: list[FitJob], x: Array) -> float:
    centre = mean_of_agents(x)
    return sum(job.objective(centre) for job in jobs)
