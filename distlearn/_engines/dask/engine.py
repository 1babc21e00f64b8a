"""The engine whose agents are actors on Dask workers."""

from collections.abc import Hashable, Mapping
from itertools import cycle
from typing import Self

import numpy as np
from distributed import Client

from distlearn._engines.agent import JobProgress, combine_reports
from distlearn._engines.dask.actor_pool import ActorPool, EncodedJob, Partition
from distlearn._engines.dask.cluster import HEARTBEAT
from distlearn._engines.dask.packing import pack
from distlearn._engines.engine import Engine
from distlearn._engines.fault_schedule import FaultSchedule
from distlearn._engines.history import HistoryRecorder, RunResult
from distlearn._engines.network_record import INJECTABLE, NETWORK_CODEC, NetworkRecord
from distlearn._network.graph import Network
from distlearn._program.requests import (
    REQUEST_CODEC,
    DescribeRequest,
    Description,
    FitReport,
    FitRequest,
    ScoreRequest,
    SiteScore,
)
from distlearn._program.score import UserScorer
from distlearn._rows.site_data import Loader
from distlearn._utils.checks import list_names


class DaskEngine(Engine):
    def __init__(self, pool: ActorPool) -> None:
        """The pool's agents are the sites."""
        self._pool, self._sites = pool, list(pool.hosts)

    @classmethod
    def at_sites(cls, client: Client, loaders: Mapping[Hashable, Loader], min_rows: int) -> Self:
        """Start an agent at each named worker, with that site's loader."""
        pool = ActorPool(client)
        hosts = {site: at for site in loaders if (at := pool.address_of(site))}
        if absent := [site for site in loaders if site not in hosts]:
            raise ValueError(
                f"No Dask worker is named {list_names(absent)}. The cluster has "
                f"{list_names(pool.names.values(), most=30) or 'none'}. Start one with "
                "`dask worker --name`, or leave the site out with select."
            )
        with pool.closed_on_error():
            pool.start({site: (hosts[site], load) for site, load in loaders.items()}, min_rows)
        return cls(pool)

    @classmethod
    def at_partitions(cls, pool: ActorPool, held: Mapping[str, list[Partition]]) -> Self:
        """Start an agent at each of these addresses, with the partitions that are there."""
        # Shorter names come first, so that worker 10 follows worker 9.
        workers = sorted(held, key=lambda at: (len(str(pool.names[at])), str(pool.names[at])))
        pool.start({pool.names[at]: (at, held[at]) for at in workers})
        return cls(pool)

    def describe(self, request: DescribeRequest) -> dict[Hashable, Description]:
        return self._pool.run(EncodedJob(REQUEST_CODEC.encode(request)), self._sites, Description)

    def score(
        self, request: ScoreRequest, user_scorer: UserScorer | None = None
    ) -> dict[Hashable, SiteScore]:
        code = pack(tuple(user_scorer), "The model or scorer") if user_scorer else b""
        job = EncodedJob(REQUEST_CODEC.encode(request), user_code=code)
        return self._pool.run(job, self._sites, SiteScore)

    def fit(
        self,
        request: FitRequest,
        *,
        network: Network,
        fault_schedule: FaultSchedule,
        rng: np.random.Generator,
        recorder: HistoryRecorder,
    ) -> RunResult:
        if simulated := (fault_schedule.in_use() or frozenset()) - INJECTABLE:
            raise ValueError(
                f"The faults {list_names(sorted(simulated))} exist only in the simulator. On Dask, "
                f"Faults may use {list_names(sorted(INJECTABLE))}."
            )
        record = NetworkRecord.of(network, fault_schedule, rng)
        job = EncodedJob(REQUEST_CODEC.encode(request), NETWORK_CODEC.encode(record))
        self._start_relays(network)
        finished: set[Hashable] = set()

        def should_stop(name: Hashable, progress: JobProgress) -> bool:
            recorder.show(progress.iterations)
            if progress.finished:
                finished.add(name)
            return progress.exhausted or len(finished) == network.n_agents

        reports = self._pool.run(
            job,
            network.names,
            FitReport,
            network=network,
            should_stop=should_stop,
            # Peers go on until they are told to stop, so they are asked more often.
            heartbeat=HEARTBEAT / 5 if request.asynchronous else HEARTBEAT,
        )
        return combine_reports(list(reports.values()), recorder)

    def close(self) -> None:
        self._pool.close()

    def _start_relays(self, network: Network) -> None:
        pool = self._pool
        workers = [pool.hosts[site] for site in self._sites]
        if relays := [name for name in network.names if name not in pool.hosts]:
            hosts = [pool.address_of(name) or at for name, at in zip(relays, cycle(workers))]
            pool.start({name: (at, []) for name, at in zip(relays, hosts, strict=True)})
