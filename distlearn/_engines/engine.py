"""What a federation asks of an engine."""

from abc import ABC, abstractmethod
from collections.abc import Hashable

import numpy as np

from distlearn._engines.fault_schedule import FaultSchedule
from distlearn._engines.history import HistoryRecorder, RunResult
from distlearn._network.graph import Network
from distlearn._program.requests import (
    DescribeRequest,
    Description,
    FitRequest,
    ScoreRequest,
    SiteScore,
)
from distlearn._program.score import UserScorer


class Engine(ABC):
    """Carries requests to an agent at each of some sites, one request at a time.

    A site loads its rows at the first request, and keeps them until `close`. Answers come in the
    order of the sites. If sites fail, one error names each with its cause, and the engine can serve
    the next request.
    """

    @abstractmethod
    def describe(self, request: DescribeRequest) -> dict[Hashable, Description]: ...

    @abstractmethod
    def score(
        self, request: ScoreRequest, user_scorer: UserScorer | None = None
    ) -> dict[Hashable, SiteScore]:
        """`user_scorer` is code, so an engine whose sites do not trust the client refuses it."""

    @abstractmethod
    def fit(
        self,
        request: FitRequest,
        *,
        network: Network,
        fault_schedule: FaultSchedule,
        rng: np.random.Generator,
        recorder: HistoryRecorder,
    ) -> RunResult:
        """Every site is a node of `network`. The other nodes hold no rows, and only relay."""

    @abstractmethod
    def close(self) -> None:
        """Stop the agents, and let go of their rows."""
