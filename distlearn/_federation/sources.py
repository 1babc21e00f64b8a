"""Where the rows of a fit are held."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

import numpy as np

from distlearn._engines.fault_schedule import FaultSchedule
from distlearn._engines.history import HistoryRecorder, RunResult
from distlearn._engines.simulator.engine import simulate
from distlearn._federation.blocks import computed
from distlearn._federation.partition import PARTITIONS, deal, read_sites
from distlearn._network.graph import Network
from distlearn._program.fit import Plan
from distlearn._rows.columns import read_offsets
from distlearn._rows.numeric_rows import Layout, category_warnings
from distlearn._rows.rows import Rows
from distlearn._rows.site_data import RawRows, SiteData
from distlearn._utils.arrays import Array
from distlearn._utils.seeds import Seeds


class DataSource(ABC):
    layout: Layout
    remote: bool
    sites: list[Hashable] | None  # agents whose names the data dictates
    real_sites: bool  # they are meaningful as clusters
    n_samples: Array  # by agent, once `run` has ended
    warnings: list[str]  # about how the rows were read

    @abstractmethod
    def run(
        self,
        plan: Plan,
        *,
        network: Network,
        fault_schedule: FaultSchedule,
        seeds: Seeds,
        recorder: HistoryRecorder,
    ) -> RunResult: ...

    def close(self) -> None:  # noqa: B027
        """Let go of whatever was taken for the fit."""


class MemorySource(DataSource):
    remote = False

    def __init__(self, rows: RawRows, sites: Any, *, labels: bool, partition: str) -> None:
        X, y, weights, offsets, sites = computed([*rows, sites])
        (data,) = SiteData([RawRows(X, y, weights)], in_memory=True).read(labels=labels)
        self.layout = data.layout
        self.X, self.y, self.weights = data.features, data.targets, data.weights
        self.offsets = read_offsets(offsets, len(self.y))
        self.warnings = category_warnings([data.layout])
        n_rows, self._partition = len(self.y), PARTITIONS[partition]
        self.sites, self.real_sites = None, sites is not None
        if sites is not None:
            self._places, self.sites = read_sites(sites, n_rows)

    def run(
        self,
        plan: Plan,
        *,
        network: Network,
        fault_schedule: FaultSchedule,
        seeds: Seeds,
        recorder: HistoryRecorder,
    ) -> RunResult:
        pooled = Rows(self.X, np.arange(len(self.y)), self.y, self.weights, self.offsets)
        shards = deal(pooled, self._owners(network, seeds), network.n_agents)
        self.n_samples = np.array([sum(map(len, shard)) for shard in shards])
        return simulate(
            plan,
            shards,
            network=network,
            fault_schedule=fault_schedule,
            rng=seeds.faults,
            recorder=recorder,
        )

    def _owners(self, network: Network, seeds: Seeds) -> Array:
        if self.sites is None:
            return self._partition(self.y, network.n_agents, seeds.split)
        return np.array([network.numbers[site] for site in self.sites])[self._places]
