"""Where the rows of a fit are held."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils.validation import validate_data

from distlearn._costs.base import Array
from distlearn._engines.hazards import Hazards
from distlearn._engines.simulator import simulate
from distlearn._engines.watch import Run, Watcher
from distlearn._estimators.inputs import FEATURE_FORMAT, check_no_text, read_targets, read_weights
from distlearn._estimators.partition import PARTITIONS, deal, read_sites
from distlearn._estimators.running import Seeds
from distlearn._network.graph import Network
from distlearn._program.program import Plan


class Holdings(ABC):
    """Making one sets the estimator's `n_features_in_` and `feature_names_in_`."""

    remote: bool
    sites: list[Hashable] | None  # agents whose names the data dictates
    real_sites: bool  # they are meaningful as clusters
    n_samples: Array  # by agent, once `run` has ended

    @abstractmethod
    def run(
        self, plan: Plan, network: Network, hazards: Hazards, seeds: Seeds, watcher: Watcher
    ) -> Run: ...

    def close(self) -> None:  # noqa: B027
        """Let go of whatever was taken for the fit."""


class InMemory(Holdings):
    remote = False

    def __init__(self, estimator: BaseEstimator, X: Any, y: Any, weights: Any, sites: Any) -> None:
        check_no_text(X)
        self.X = validate_data(estimator, X, **FEATURE_FORMAT)
        n_rows, self._partition = self.X.shape[0], PARTITIONS[estimator.partition]
        self.y = read_targets(y, n_rows, labels=is_classifier(estimator))
        self.weights = read_weights(weights, n_rows)
        self.sites, self.real_sites = None, sites is not None
        if sites is not None:
            self._places, self.sites = read_sites(sites, n_rows)

    def run(
        self, plan: Plan, network: Network, hazards: Hazards, seeds: Seeds, watcher: Watcher
    ) -> Run:
        shards = deal(self.X, self.y, self.weights, self._owners(network, seeds), network.n_agents)
        self.n_samples = np.array([sum(map(len, shard)) for shard in shards])
        return simulate(plan, network, shards, hazards, seeds.faults, watcher)

    def _owners(self, network: Network, seeds: Seeds) -> Array:
        if self.sites is None:
            return self._partition(self.y, network.n_agents, seeds.split)
        return np.array([network.numbers[site] for site in self.sites])[self._places]
