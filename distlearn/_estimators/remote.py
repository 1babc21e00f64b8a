"""Rows that are held on Dask workers: by a federation's sites, or as partitions."""

from collections import defaultdict
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, is_classifier

from distlearn._costs.base import Array
from distlearn._engines.hazards import Hazards
from distlearn._engines.watch import Run, Watcher
from distlearn._estimators.federation import MISSING_EXTRA, Federation
from distlearn._estimators.holdings import Holdings
from distlearn._estimators.inputs import read_targets
from distlearn._estimators.lazy import is_dask
from distlearn._estimators.running import Seeds
from distlearn._estimators.site_rows import Layout, arrange_partitions, arrange_site
from distlearn._network.graph import Network, list_names
from distlearn._program.program import Plan

try:
    from distributed import Client, futures_of
except ImportError as error:
    raise ImportError(MISSING_EXTRA) from error

from distlearn._engines.remote.crew import Crew
from distlearn._engines.remote.engine import run_on_workers


class OnWorkers(Holdings):
    remote = True

    def __init__(self, estimator: BaseEstimator, X: Any, y: Any, weights: Any, sites: Any) -> None:
        self.real_sites = isinstance(X, Federation)
        if sites is not None:
            raise ValueError("sites cannot be given with Dask: there, each worker is a site.")
        if self.real_sites and (y is not None or weights is not None):
            raise ValueError("A Federation's loaders return y and sample_weight. Pass it alone.")
        self._crew = Crew(X._client if self.real_sites else _current_client())
        try:
            take = (
                _take_sites if self.real_sites else partial(_take_partitions, y=y, weights=weights)
            )
            self._layouts: dict[Hashable, Layout] = take(self._crew, X, is_classifier(estimator))
        except BaseException:
            self.close()
            raise
        self.sites = list(self._layouts)
        _, estimator.n_features_in_, columns = self._layouts[self.sites[0]]
        if columns is not None and all(isinstance(name, str) for name in columns):
            estimator.feature_names_in_ = np.array(columns, dtype=object)
        elif columns is not None:
            estimator._columns_ = columns

    def run(
        self, plan: Plan, network: Network, hazards: Hazards, seeds: Seeds, watcher: Watcher
    ) -> Run:
        counts = {site: layout.n_rows for site, layout in self._layouts.items()}
        self.n_samples = np.array([counts.get(name, 0) for name in network.names])
        return run_on_workers(self._crew, plan, network, hazards, seeds.faults, watcher)

    def close(self) -> None:
        self._crew.close()


def _current_client() -> Client:
    try:
        return Client.current()
    except ValueError:
        raise ValueError(
            "Fitting a Dask collection needs a client. Start one with "
            "`from dask.distributed import Client; client = Client()`, or pass X.compute()."
        ) from None


def _take_sites(crew: Crew, federation: Federation, labels: bool) -> dict[Hashable, Layout]:
    layouts = federation._open(crew, labels)
    first, expected = next(iter(layouts.items()))
    owners = {name: site for site, layout in layouts.items() for name in layout.columns or ()}
    for site, layout in layouts.items():
        if missing := [name for name in owners if name not in (layout.columns or ())]:
            raise ValueError(
                f"Site {site!r} lacks the column {list_names(missing)}, which site "
                f"{owners[missing[0]]!r} has. Every loader must return the same named columns."
            )
        if not owners and layout.n_columns != expected.n_columns:
            raise ValueError(
                f"Site {site!r} has {layout.n_columns} columns, but site {first!r} has "
                f"{expected.n_columns}. Return DataFrames, to have columns matched by name."
            )
    crew.work(partial(arrange_site, columns=expected.columns))
    return layouts


class _Partitions(NamedTuple):
    parts: list[Any]  # futures; or one array that the client holds
    workers: list[str]
    starts: Array


def _take_partitions(
    crew: Crew, X: Any, labels: bool, y: Any, weights: Any
) -> dict[Hashable, Layout]:
    if X.ndim != 2 or not X.shape[1] > 0:
        raise ValueError("X must be a two-dimensional Dask collection with a known width.")
    if y is None:
        read_targets(y, 0, labels)
    features, targets, repeats = _persist(crew, [X, y, weights])
    assert features is not None
    for name, other in ("y", targets), ("sample_weight", repeats):
        if other is not None and other.starts[-1] != features.starts[-1]:
            raise ValueError(
                f"X has {features.starts[-1]} rows, but {name} has {other.starts[-1]}."
            )
    held, counts = defaultdict(list), defaultdict[str, int](int)
    spans = zip(features.starts[:-1], features.starts[1:], strict=True)
    for part, worker, (start, stop) in zip(features.parts, features.workers, spans, strict=True):
        if stop > start:
            held[worker].append([part, _cover(targets, start, stop), _cover(repeats, start, stop)])
            counts[worker] += int(stop - start)
    if not held:
        raise ValueError("X has no rows.")
    workers = sorted(held, key=lambda at: (len(str(crew.names[at])), str(crew.names[at])))
    crew.hire({crew.names[at]: (at, held[at]) for at in workers})
    crew.work(partial(arrange_partitions, labels=labels))
    columns = list(X.columns) if hasattr(X, "columns") else None
    return {crew.names[at]: Layout(counts[at], X.shape[1], columns) for at in workers}


def _persist(crew: Crew, tables: list[Any]) -> list[_Partitions | None]:
    lazy = [each for each in tables if is_dask(each)]
    whole_rows = [
        each.rechunk({1: -1}) if hasattr(each, "rechunk") and each.ndim == 2 else each
        for each in lazy
    ]
    persisted = iter(crew.client.persist(whole_rows))  # together, as they may share their source
    return [
        _locate(crew, next(persisted)) if is_dask(each) else _in_memory(each) for each in tables
    ]


def _in_memory(values: Any) -> _Partitions | None:
    if values is None:
        return None
    values = np.atleast_1d(values)
    return _Partitions([values], [], np.array([0, len(values)]))


def _locate(crew: Crew, collection: Any) -> _Partitions:
    futures = sorted(futures_of(collection), key=lambda future: future.key[1:])
    crew.settle(futures, crew.names)
    crew.refresh()
    holders = crew.client.who_has(futures)
    workers = [min(holders[future.key], key=str) for future in futures]
    counts = [crew.submit(_length, f, worker=at) for f, at in zip(futures, workers, strict=True)]
    return _Partitions(futures, workers, np.cumsum([0, *crew.results(counts, workers)]))


def _length(part: Any) -> int:
    return int(part.shape[0])


def _cover(partitions: _Partitions | None, start: int, stop: int) -> list[list[Any]] | None:
    """The parts that hold these rows, each with the slice that is wanted of it."""
    if partitions is None:
        return None
    parts, workers, starts = partitions
    if not workers:
        return [[parts[0][start:stop], 0, int(stop - start)]]
    return [
        [part, int(max(start - first, 0)), int(stop - first)]
        for part, first, end in zip(parts, starts[:-1], starts[1:], strict=True)
        if max(first, start) < min(end, stop)
    ]
