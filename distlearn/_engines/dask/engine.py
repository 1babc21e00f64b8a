"""Run a plan on agents that hold their rows already, and put their results together."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from distlearn._engines.dask.actor_pool import Crew
from distlearn._engines.dask.cluster import PULSE
from distlearn._engines.dask.part import Part, Result
from distlearn._engines.fault_schedule import Hazards
from distlearn._engines.history import Run, Watcher, disagreement
from distlearn._network.graph import Network
from distlearn._program.program import Plan
from distlearn._utils.checks import list_names
from distlearn.backends._base import Ending

REAL_FAULTS = frozenset({"loss", "burst", "duplicate"})


def run_on_workers(
    crew: Crew,
    plan: Plan,
    network: Network,
    hazards: Hazards,
    rng: np.random.Generator,
    watcher: Watcher,
) -> Run:
    if simulated := (hazards.in_use() or frozenset()) - REAL_FAULTS:
        raise ValueError(
            f"The faults {list_names(sorted(simulated))} exist only in the simulator. On Dask, "
            f"Faults may use {list_names(sorted(REAL_FAULTS))}."
        )
    workers = list(crew.hosts.values())
    relays = [name for name in network.names if name not in crew.hosts]
    crew.hire(
        {
            name: (crew.address_of(name) or workers[i % len(workers)], [])
            for i, name in enumerate(relays)
        }
    )
    crew.connect(network)
    finished: set[Hashable] = set()

    def on_pulse(name: Hashable, iterations: int, done: bool, exhausted: bool) -> None:
        watcher.show(iterations)
        if done:
            finished.add(name)
        if exhausted or len(finished) == network.n_agents:
            crew.stop()

    crew.on_pulse = on_pulse
    part = Part(plan, network, hazards, int(rng.integers(2**31)))
    by_name = crew.work(part, PULSE / 5 if plan.asynchronous else PULSE)
    return _combine([by_name[name] for name in network.names], watcher)


def _combine(results: list[Result], watcher: Watcher) -> Run:
    for entries in zip(*(result.entries for result in results), strict=False):
        rounds, n_bytes, objective, user_x = zip(*entries, strict=True)
        apart = 0.0 if user_x[0] is None else disagreement(np.array(user_x))
        watcher.add_row(round(np.mean(rounds)), sum(n_bytes), sum(objective), apart)
    leader = max(results, key=lambda result: (result.outcome.x is not None, len(result.entries)))
    outcome = replace(leader.outcome)
    if outcome.x is None:
        raise ConnectionError(
            "The agents did not get past the set-up, as too few of their packets arrived within "
            "max_rounds. Raise max_rounds, or lower Faults.loss."
        )
    outcome.x = np.vstack([outcome.x if r.outcome.x is None else r.outcome.x for r in results])
    if not all(result.complete for result in results):
        outcome.ending = Ending.MAX_ROUNDS
    total_rounds = round(np.mean([result.rounds for result in results]))
    return watcher.finish(outcome, total_rounds, sum(result.bytes for result in results), [])
