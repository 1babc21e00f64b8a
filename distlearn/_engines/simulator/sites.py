"""The simulator as an engine for a federation: every site is in this process."""

from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar

import numpy as np

from distlearn._engines.agent import answer_alone
from distlearn._engines.engine import Engine
from distlearn._engines.failures import as_failure, combine_failures
from distlearn._engines.fault_schedule import FaultSchedule
from distlearn._engines.history import HistoryRecorder, RunResult
from distlearn._engines.simulator.engine import simulate
from distlearn._network.graph import Network
from distlearn._program.describe import DescribeJob
from distlearn._program.requests import (
    DescribeRequest,
    Description,
    Failure,
    FitRequest,
    ScoreRequest,
    SiteScore,
)
from distlearn._program.score import ScoreJob, UserScorer
from distlearn._rows.site_data import Loader, SiteData

Value = TypeVar("Value")


class SimulatorEngine(Engine):
    def __init__(self, loaders: Mapping[Hashable, Loader], min_rows: int) -> None:
        self._loaders, self._min_rows = loaders, min_rows
        self._held: dict[Hashable, SiteData] = {}

    def describe(self, request: DescribeRequest) -> dict[Hashable, Description]:
        return self._at_each_site(lambda data: answer_alone(DescribeJob(request, data)))

    def score(
        self, request: ScoreRequest, user_scorer: UserScorer | None = None
    ) -> dict[Hashable, SiteScore]:
        return self._at_each_site(lambda data: answer_alone(ScoreJob(request, data, user_scorer)))

    def fit(
        self,
        request: FitRequest,
        *,
        network: Network,
        fault_schedule: FaultSchedule,
        rng: np.random.Generator,
        recorder: HistoryRecorder,
    ) -> RunResult:
        shards = self._at_each_site(request.shard)
        return simulate(
            request.plan(),
            [shards.get(name, []) for name in network.names],
            network=network,
            fault_schedule=fault_schedule,
            rng=rng,
            recorder=recorder,
        )

    def close(self) -> None:
        self._held.clear()

    def _at_each_site(self, function: Callable[[SiteData], Value]) -> dict[Hashable, Value]:
        """Errors read as those of real sites do, so that a study can be rehearsed here."""
        values, failures = dict[Hashable, Value](), dict[Hashable, Failure]()
        for site, loader in self._loaders.items():
            try:
                if site not in self._held:
                    self._held[site] = SiteData.load(loader, self._min_rows, site)
                values[site] = function(self._held[site])
            except Exception as error:
                failures[site] = as_failure(error)
        if failures:
            raise combine_failures(failures)
        return values
