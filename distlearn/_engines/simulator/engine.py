"""Run all agents in this process."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from distlearn._engines.fault_schedule import FaultSchedule
from distlearn._engines.history import HistoryRecorder, RunResult, mean_of_agents
from distlearn._engines.simulator.asynchronous import AsyncSimulator
from distlearn._engines.simulator.batch_link import BatchLink
from distlearn._engines.simulator.events import Events
from distlearn._engines.simulator.gossip import gossip
from distlearn._engines.simulator.oracle import OracleStopping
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
    fault_schedule: FaultSchedule,
    rng: np.random.Generator,
    recorder: HistoryRecorder,
) -> RunResult:
    n = network.n_agents
    _, matrices = simulated_load(n, network.links.nnz if plan.asynchronous else 0)
    with shared_cores() as threads:
        everyone = Batch(range(n), data, network.names, n, matrices, threads)
        if not plan.asynchronous:
            return _simulate_rounds(plan, network, everyone, recorder)
        events = Events(fault_schedule, rng)
        if not plan.backend._tuning_free:
            outcome = gossip(plan, network, everyone, fault_schedule, events, recorder)
            return recorder.finish(outcome, events.rounds, events.bytes, [])
        simulator = AsyncSimulator(plan, network, everyone, fault_schedule, events, recorder)
        return recorder.finish(simulator.run(), events.rounds, events.bytes, simulator.lost)


def _simulate_rounds(
    plan: Plan, network: Network, everyone: Batch, recorder: HistoryRecorder
) -> RunResult:
    link, program = BatchLink(network), Program(plan, everyone)
    iterations = run_in_rounds(program, link)
    oracle, stop_reason = None, None
    while True:
        try:
            x, values, _ = iterations.send(stop_reason)
        except StopIteration:
            return recorder.finish(program.outcome, link.rounds, link.bytes, [])
        costs, x0, coordinates, _ = program.problem
        with np.errstate(all="ignore"):
            centre = mean_of_agents(x) if values is None else x
        objective = partial(program.objective, centre, values)
        stop_reason = recorder.record(link.rounds, link.bytes, x, coordinates, objective)
        if not plan.backend._tuning_free:
            with recorder.off_the_clock():
                oracle = oracle or OracleStopping([costs], x0.mean(axis=0), plan.tol)
                stop_reason = oracle.stop_reason(x) or stop_reason
