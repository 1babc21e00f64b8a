"""Run all agents in this process."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from distlearn._engines.fault_schedule import Hazards
from distlearn._engines.history import Run, Watcher, mean_of_agents
from distlearn._engines.simulator.asynchronous import Swarm
from distlearn._engines.simulator.batch_link import BatchLink
from distlearn._engines.simulator.events import Events
from distlearn._engines.simulator.gossip import gossip
from distlearn._engines.simulator.oracle import Referee
from distlearn._network.graph import Network
from distlearn._program.program import Plan, Program, run_in_rounds
from distlearn._program.task import Batch, Load
from distlearn._rows.threads import shared_cores


def simulated_load(n_agents: int, n_links: int = 0) -> Load:
    """Working copies at each agent and for the decision; push-sum keeps one for each link too."""
    return Load(n_agents, 3 * n_agents + 6 + n_links)


def simulate(
    plan: Plan,
    network: Network,
    data: Sequence[Any],
    hazards: Hazards,
    rng: np.random.Generator,
    watcher: Watcher,
) -> Run:
    n = network.n_agents
    _, matrices = simulated_load(n, network.links.nnz if plan.asynchronous else 0)
    with shared_cores() as threads:
        everyone = Batch(range(n), data, network.names, n, matrices, threads)
        if not plan.asynchronous:
            return _simulate_rounds(plan, network, everyone, watcher)
        events = Events(hazards, rng)
        if not plan.backend._tuning_free:
            outcome = gossip(plan, network, everyone, hazards, events, watcher)
            return watcher.finish(outcome, events.rounds, events.bytes, [])
        swarm = Swarm(plan, network, everyone, hazards, events, watcher)
        return watcher.finish(swarm.run(), events.rounds, events.bytes, swarm.lost)


def _simulate_rounds(plan: Plan, network: Network, everyone: Batch, watcher: Watcher) -> Run:
    link, program = BatchLink(network), Program(plan, everyone)
    iterations = run_in_rounds(program, link)
    referee, ending = None, None
    while True:
        try:
            x, values, _ = iterations.send(ending)
        except StopIteration:
            return watcher.finish(program.outcome, link.rounds, link.bytes, [])
        costs, x0, readout, _ = program.problem
        with np.errstate(all="ignore"):
            centre = mean_of_agents(x) if values is None else x
        objective = partial(program.objective, centre, values)
        ending = watcher.record(link.rounds, link.bytes, x, readout, objective)
        if not plan.backend._tuning_free:
            with watcher.off_the_clock():
                referee = referee or Referee([costs], x0.mean(axis=0), plan.tol)
                ending = referee.ending(x) or ending
