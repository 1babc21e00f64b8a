"""Run a plan on agents that hold their rows already, and put their results together."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from distlearn._engines.dask.actor_pool import ActorPool
from distlearn._engines.dask.cluster import HEARTBEAT
from distlearn._engines.dask.part import AgentResult, Part
from distlearn._engines.fault_schedule import FaultSchedule
from distlearn._engines.history import HistoryRecorder, RunResult, disagreement
from distlearn._network.graph import Network
from distlearn._program.program import Plan
from distlearn._utils.checks import list_names
from distlearn.backends._base import StopReason

REAL_FAULTS = frozenset({"loss", "burst", "duplicate"})


def run_on_workers(
    actor_pool: ActorPool,
    plan: Plan,
    network: Network,
    fault_schedule: FaultSchedule,
    rng: np.random.Generator,
    recorder: HistoryRecorder,
) -> RunResult:
    if simulated := (fault_schedule.in_use() or frozenset()) - REAL_FAULTS:
        raise ValueError(
            f"The faults {list_names(sorted(simulated))} exist only in the simulator. On Dask, "
            f"Faults may use {list_names(sorted(REAL_FAULTS))}."
        )
    workers = list(actor_pool.hosts.values())
    relays = [name for name in network.names if name not in actor_pool.hosts]
    actor_pool.start(
        {
            name: (actor_pool.address_of(name) or workers[i % len(workers)], [])
            for i, name in enumerate(relays)
        }
    )
    actor_pool.connect(network)
    finished: set[Hashable] = set()

    def on_heartbeat(name: Hashable, iterations: int, done: bool, exhausted: bool) -> None:
        recorder.show(iterations)
        if done:
            finished.add(name)
        if exhausted or len(finished) == network.n_agents:
            actor_pool.stop()

    actor_pool.on_heartbeat = on_heartbeat
    part = Part(plan, network, fault_schedule, int(rng.integers(2**31)))
    by_name = actor_pool.work(part, HEARTBEAT / 5 if plan.asynchronous else HEARTBEAT)
    return _combine([by_name[name] for name in network.names], recorder)


def _combine(results: list[AgentResult], recorder: HistoryRecorder) -> RunResult:
    for entries in zip(*(result.entries for result in results), strict=False):
        rounds, n_bytes, objective, user_x = zip(*entries, strict=True)
        apart = 0.0 if user_x[0] is None else disagreement(np.array(user_x))
        recorder.add_row(round(np.mean(rounds)), sum(n_bytes), sum(objective), apart)
    leader = max(results, key=lambda result: (result.outcome.x is not None, len(result.entries)))
    outcome = replace(leader.outcome)
    if outcome.x is None:
        raise ConnectionError(
            "The agents did not get past the set-up, as too few of their packets arrived within "
            "max_rounds. Raise max_rounds, or lower Faults.loss."
        )
    outcome.x = np.vstack([outcome.x if r.outcome.x is None else r.outcome.x for r in results])
    if not all(result.complete for result in results):
        outcome.stop_reason = StopReason.MAX_ROUNDS
    total_rounds = round(np.mean([result.rounds for result in results]))
    return recorder.finish(outcome, total_rounds, sum(result.bytes for result in results), [])
