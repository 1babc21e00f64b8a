"""Simulate a published asynchronous recursion. Its set-up and covariance cross the same links."""

from collections.abc import Generator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distlearn._engines.fault_schedule import Hazards
from distlearn._engines.history import Watcher, mean_of_agents
from distlearn._engines.simulator.asynchronous import Swarm
from distlearn._engines.simulator.events import Events
from distlearn._engines.simulator.oracle import Referee
from distlearn._engines.simulator.schedules import rounds_of_wakes
from distlearn._network.graph import Network
from distlearn._network.survivors import Losses, Survivors
from distlearn._program.program import Outcome, Plan, Program
from distlearn._program.task import Batch
from distlearn._utils.arrays import Array
from distlearn.backends._base import Ending, Session
from distlearn.published._agents import Agent
from distlearn.published._base import Asynchronous


def gossip(
    plan: Plan,
    network: Network,
    everyone: Batch,
    hazards: Hazards,
    events: Events,
    watcher: Watcher,
) -> Outcome:
    set_up = Swarm(plan, network, everyone, hazards, events, watcher, Program.set_up)
    if (outcome := set_up.run()).ending is not None:
        return outcome
    programs = [peer.program for peer in set_up.peers]
    x, ending = _iterate(plan, network, programs, events, watcher)

    def conclude(program: Program) -> Generator[Any, Any, None]:
        agent = program.batch.agents[0]
        program.problem = programs[agent].problem
        program.outcome = Outcome(program.problem.readout, x[[agent]], ending=ending)
        yield from program.conclude(x[[agent]])

    unhurried = replace(plan, max_rounds=None)  # as in rounds, the limit is on the iterations
    return Swarm(unhurried, network, everyone, hazards, events, watcher, conclude).run()


@np.errstate(all="ignore")  # the referee reports divergence
def _iterate(
    plan: Plan, network: Network, programs: list[Program], events: Events, watcher: Watcher
) -> tuple[Array, Ending]:
    assert isinstance(plan.backend, Asynchronous)
    problems = [program.problem for program in programs]
    with watcher.off_the_clock():
        start = np.mean([problem.x0[0] for problem in problems], axis=0)
        referee = Referee([problem.costs for problem in problems], start, plan.tol)
    events.agents = agents = _make_agents(plan, network, programs)
    for number, agent in enumerate(agents):
        events.send(number, agent.introduce())
    rounds, n_iter, ending = rounds_of_wakes(plan.backend.schedule, network, events), 0, None
    while ending is None:
        for number, partner in next(rounds):
            events.tick()
            events.send(number, agents[number].wake(partner))
        x, n_iter = np.array([agent.x for agent in agents]), n_iter + 1
        objective = partial(_objective, programs, x)
        seen_enough = watcher.record(events.rounds, events.bytes, x, problems[0].readout, objective)
        with watcher.off_the_clock():
            ending = referee.ending(x) or seen_enough or _limit(plan, n_iter, events.rounds)
    return x, ending


def _make_agents(plan: Plan, network: Network, programs: list[Program]) -> list[Agent]:
    agents, everyone = [], Survivors(network, Losses())
    for number, program in enumerate(programs):
        costs, x0, *_ = program.problem
        session = Session(costs, x0, network.n_agents, plan.tol, None, None)
        agents.append(next(plan.backend._solve(session))(everyone.place(number)))
    return agents


def _objective(programs: list[Program], x: Array) -> float:
    centre = mean_of_agents(x)
    return sum(program.objective(centre) for program in programs)


def _limit(plan: Plan, n_iter: int, rounds: int) -> Ending | None:
    if n_iter >= plan.max_iter:
        return Ending.MAX_ITER
    return Ending.MAX_ROUNDS if rounds >= (plan.max_rounds or np.inf) else None
