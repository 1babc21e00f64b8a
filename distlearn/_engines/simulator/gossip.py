"""Simulate a published asynchronous recursion. Its set-up and covariance cross the same links."""

from collections.abc import Generator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distlearn._engines.fault_schedule import FaultSchedule
from distlearn._engines.history import HistoryRecorder, mean_of_agents
from distlearn._engines.simulator.asynchronous import AsyncSimulator
from distlearn._engines.simulator.events import Events
from distlearn._engines.simulator.oracle import OracleStopping
from distlearn._engines.simulator.schedules import rounds_of_wakes
from distlearn._network.graph import Network
from distlearn._network.survivors import Failures, Survivors
from distlearn._program.program import Plan, Program, SolverState
from distlearn._program.task import Batch
from distlearn._utils.arrays import Array
from distlearn.backends._base import LocalProblem, StopReason
from distlearn.published._agents import Agent
from distlearn.published._base import Asynchronous


def gossip(
    plan: Plan,
    network: Network,
    everyone: Batch,
    fault_schedule: FaultSchedule,
    events: Events,
    recorder: HistoryRecorder,
) -> SolverState:
    set_up = AsyncSimulator(
        plan, network, everyone, fault_schedule, events, recorder, Program.set_up
    )
    if (outcome := set_up.run()).stop_reason is not None:
        return outcome
    programs = [peer.program for peer in set_up.peers]
    x, stop_reason = _iterate(plan, network, programs, events, recorder)

    def conclude(program: Program) -> Generator[Any, Any, None]:
        agent = program.batch.agents[0]
        program.problem = programs[agent].problem
        program.outcome = SolverState(
            program.problem.coordinates, x[[agent]], stop_reason=stop_reason
        )
        yield from program.conclude(x[[agent]])

    unhurried = replace(plan, max_rounds=None)  # as in rounds, the limit is on the iterations
    return AsyncSimulator(
        unhurried, network, everyone, fault_schedule, events, recorder, conclude
    ).run()


@np.errstate(all="ignore")  # the referee reports divergence
def _iterate(
    plan: Plan, network: Network, programs: list[Program], events: Events, recorder: HistoryRecorder
) -> tuple[Array, StopReason]:
    assert isinstance(plan.backend, Asynchronous)
    problems = [program.problem for program in programs]
    with recorder.off_the_clock():
        start = np.mean([problem.x0[0] for problem in problems], axis=0)
        oracle = OracleStopping([problem.costs for problem in problems], start, plan.tol)
    events.agents = agents = _make_agents(plan, network, programs)
    for number, agent in enumerate(agents):
        events.send(number, agent.introduce())
    rounds, n_iter, stop_reason = rounds_of_wakes(plan.backend.schedule, network, events), 0, None
    while stop_reason is None:
        for number, partner in next(rounds):
            events.tick()
            events.send(number, agents[number].wake(partner))
        x, n_iter = np.array([agent.x for agent in agents]), n_iter + 1
        objective = partial(_objective, programs, x)
        seen_enough = recorder.record(
            events.rounds, events.bytes, x, problems[0].coordinates, objective
        )
        with recorder.off_the_clock():
            stop_reason = (
                oracle.stop_reason(x) or seen_enough or _limit(plan, n_iter, events.rounds)
            )
    return x, stop_reason


def _make_agents(plan: Plan, network: Network, programs: list[Program]) -> list[Agent]:
    agents, everyone = [], Survivors(network, Failures())
    for number, program in enumerate(programs):
        costs, x0, *_ = program.problem
        local = LocalProblem(costs, x0, network.n_agents, plan.tol, None, None)
        agents.append(next(plan.backend._solve(local))(everyone.neighbourhood(number)))
    return agents


def _objective(programs: list[Program], x: Array) -> float:
    centre = mean_of_agents(x)
    return sum(program.objective(centre) for program in programs)


def _limit(plan: Plan, n_iter: int, rounds: int) -> StopReason | None:
    if n_iter >= plan.max_iter:
        return StopReason.MAX_ITER
    return StopReason.MAX_ROUNDS if rounds >= (plan.max_rounds or np.inf) else None
