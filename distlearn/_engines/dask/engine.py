"""Run a plan on agents that hold their rows already, and put their results together."""

from collections.abc import Hashable

import numpy as np

from distlearn._engines.agent import FitReport, Part
from distlearn._engines.dask.actor_pool import ActorPool
from distlearn._engines.dask.cluster import HEARTBEAT
from distlearn._engines.fault_schedule import FaultSchedule
from distlearn._engines.history import HistoryRecorder, RunResult, combine_results, disagreement
from distlearn._network.graph import Network
from distlearn._network.traffic import Traffic
from distlearn._program.fit import Plan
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


def _combine(runs: list[FitReport], recorder: HistoryRecorder) -> RunResult:
    for entries in zip(*(run.entries for run in runs), strict=False):
        rounds, n_bytes, objective, user_x = zip(*entries, strict=True)
        apart = 0.0 if user_x[0] is None else disagreement(np.array(user_x))
        recorder.add_row(round(np.mean(rounds)), sum(n_bytes), sum(objective), apart)
    leader = max(
        range(len(runs)), key=lambda i: (runs[i].result.x is not None, len(runs[i].entries))
    )
    result = combine_results(dict(enumerate(run.result for run in runs)), leader, len(runs))
    if result.x is None:
        raise ConnectionError(
            "The agents did not get past the set-up, as too few of their packets arrived within "
            "max_rounds. Raise max_rounds, or lower Faults.loss."
        )
    if not all(run.complete for run in runs):
        result.stop_reason = StopReason.MAX_ROUNDS
    mean_rounds = round(np.mean([run.traffic.rounds for run in runs]))
    return recorder.finish(result, Traffic(mean_rounds, sum(run.traffic.bytes for run in runs)))
