"""Rows that are held on Dask workers: by a federation's sites, or as partitions."""

from collections import defaultdict
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_classifier

from distlearn._engines.fault_schedule import FaultSchedule
from distlearn._engines.history import HistoryRecorder, RunResult
from distlearn._federation.blocks import spans
from distlearn._federation.federation import MISSING_EXTRA, Federation
from distlearn._federation.site_rows import arrange_partitions, arrange_site, open_site
from distlearn._federation.sources import DataSource
from distlearn._network.graph import Network
from distlearn._program.fit import Plan
from distlearn._rows.columns import read_targets
from distlearn._rows.pairing import is_dask_frame
from distlearn._rows.site_data import Layout, category_warnings
from distlearn._rows.tables import Names, plain_names
from distlearn._utils.checks import list_names
from distlearn._utils.seeds import Seeds

try:
    from distributed import Client
except ImportError as error:
    raise ImportError(MISSING_EXTRA) from error

from distlearn._engines.dask.actor_pool import ActorPool
from distlearn._engines.dask.engine import run_on_workers


class DaskSource(DataSource):
    remote = True

    def __init__(self, estimator: BaseEstimator, X: Any, y: Any, weights: Any, sites: Any) -> None:
        self.real_sites = isinstance(X, Federation)
        if sites is not None:
            raise ValueError("sites cannot be given with Dask: there, each worker is a site.")
        if self.real_sites and (y is not None or weights is not None):
            raise ValueError("A Federation's loaders return y and sample_weight. Pass it alone.")
        self._actor_pool = ActorPool(X._client if self.real_sites else _current_client())
        try:
            take = (
                _take_sites if self.real_sites else partial(_take_partitions, y=y, weights=weights)
            )
            self._layouts: dict[Hashable, Layout] = take(
                self._actor_pool, X, is_classifier(estimator)
            )
        except BaseException:
            self.close()
            raise
        self.sites = list(self._layouts)
        self.layout = self._layouts[self.sites[0]]
        self.warnings = category_warnings(self._layouts.values())

    def run(
        self,
        plan: Plan,
        network: Network,
        fault_schedule: FaultSchedule,
        seeds: Seeds,
        recorder: HistoryRecorder,
    ) -> RunResult:
        counts = {site: layout.n_rows for site, layout in self._layouts.items()}
        self.n_samples = np.array([counts.get(name, 0) for name in network.names])
        return run_on_workers(
            self._actor_pool, plan, network, fault_schedule, seeds.faults, recorder
        )

    def close(self) -> None:
        self._actor_pool.close()


def _current_client() -> Client:
    try:
        return Client.current()
    except ValueError:
        raise ValueError(
            "Fitting a Dask collection needs a client. Start one with "
            "`from dask.distributed import Client; client = Client()`, or pass X.compute()."
        ) from None


def _take_sites(
    actor_pool: ActorPool, federation: Federation, labels: bool
) -> dict[Hashable, Layout]:
    federation._start_actors(actor_pool)
    opened = actor_pool.work(partial(open_site, min_rows=federation._min_rows, labels=labels))
    layouts = {site: layout for site, (layout, _) in opened.items()}
    _check_columns(layouts, {name for _, unlisted in opened.values() for name in unlisted})
    _check_time_units(layouts)
    actor_pool.work(partial(arrange_site, columns=next(iter(layouts.values())).columns))
    return layouts


def _check_columns(layouts: dict[Hashable, Layout], unlisted: set[Hashable]) -> None:
    first, expected = next(iter(layouts.items()))
    owners = {name: site for site, layout in layouts.items() for name in layout.columns or ()}
    for site, layout in layouts.items():
        own = set(layout.columns or ())
        missing: Names = [name for name in owners if name not in own]
        if listed := [name for name in missing if name not in unlisted]:
            raise ValueError(
                f"Site {site!r} lacks the column {list_names(listed)}, which site "
                f"{owners[listed[0]]!r} has. Every loader must return the same named columns."
            )
        if missing:
            raise ValueError(
                f"Site {site!r} lacks {len(missing)} columns that are each non-zero in one row of "
                "another site, as the dummies of an identifier are. Drop the identifier."
            )
        if not owners and layout.n_columns != expected.n_columns:
            raise ValueError(
                f"Site {site!r} has {layout.n_columns} columns, but site {first!r} has "
                f"{expected.n_columns}. Return DataFrames, to have columns matched by name."
            )


def _check_time_units(layouts: dict[Hashable, Layout]) -> None:
    """Times are read as counts of their unit, so days here and seconds there would not pool."""
    seen: dict[Hashable, tuple[Hashable, str]] = {}
    for site, layout in layouts.items():
        for name, unit in layout.time_units.items():
            other, expected = seen.setdefault(name, (site, unit))
            if unit != expected:
                subject = "X" if name is None else f"the column {list_names([name])}"
                raise ValueError(
                    f"Site {site!r} counts {subject} in the unit {unit!r}, but site {other!r} in "
                    f"{expected!r}. Convert the times to numbers of one unit."
                )


def _take_partitions(
    actor_pool: ActorPool, X: Any, labels: bool, y: Any, weights: Any
) -> dict[Hashable, Layout]:
    if X.ndim != 2 or not X.shape[1] > 0:
        raise ValueError("X must be a two-dimensional Dask collection with a known width.")
    if y is None:
        read_targets(y, 0, labels)
    held = defaultdict(list)
    for worker, *rows in spans(actor_pool, X, y, weights):
        held[worker].append(rows)
    workers = sorted(
        held, key=lambda at: (len(str(actor_pool.names[at])), str(actor_pool.names[at]))
    )
    actor_pool.start({actor_pool.names[at]: (at, held[at]) for at in workers})
    columns = plain_names(X.columns) if is_dask_frame(X) else None
    return actor_pool.work(partial(arrange_partitions, labels=labels, columns=columns))
