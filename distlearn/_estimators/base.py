"""The fit that both estimators share."""

import warnings
from abc import abstractmethod
from collections.abc import Hashable
from contextlib import closing
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from distlearn._engines.fault_schedule import FaultSchedule
from distlearn._engines.history import HistoryRecorder, Observer, RunResult, mean_of_agents
from distlearn._engines.simulator.engine import simulated_load
from distlearn._estimators import inference
from distlearn._estimators.inputs import record_columns
from distlearn._estimators.predictor import LinearPredictor
from distlearn._estimators.running import (
    Limits,
    explain,
    explain_crashes,
    explain_rounding,
    make_plan,
)
from distlearn._estimators.summary import summarise, wald_tests
from distlearn._estimators.topology import build_network, count_agents
from distlearn._federation.federation import Federation
from distlearn._federation.partition import PARTITIONS
from distlearn._federation.remote import EngineSource
from distlearn._federation.sources import DataSource, MemorySource
from distlearn._network.graph import Network
from distlearn._program.choice import read_backend
from distlearn._program.fit import Plan
from distlearn._program.labels import label_token
from distlearn._program.linear import LinearTask, WarmStart
from distlearn._rows.pairing import is_dask
from distlearn._rows.site_data import RawRows
from distlearn._rows.tables import fitted_columns
from distlearn._utils.arrays import Array
from distlearn._utils.checks import check_choice, check_count, check_flag
from distlearn._utils.seeds import Seeds
from distlearn.backends._base import Conditions, StopReason


class FitResult(NamedTuple):
    plan: Plan
    network: Network
    source: DataSource
    run: RunResult


class DistributedLinearModel(LinearPredictor):
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sites": True}
    _has_offset_: bool

    def __init__(
        self,
        *,
        fit_intercept: bool,
        backend: Any,
        n_agents: int | None,
        topology: Any,
        partition: str,
        faults: Any,
        standardize: bool,
        cov_type: str | None,
        tol: float,
        max_iter: int | None,
        max_rounds: int | None,
        warm_start: bool,
        random_state: Any,
        verbose: int,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.backend = backend
        self.n_agents = n_agents
        self.topology = topology
        self.partition = partition
        self.faults = faults
        self.standardize = standardize
        self.cov_type = cov_type
        self.tol = tol
        self.max_iter = max_iter
        self.max_rounds = max_rounds
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, sites: Any = None) -> Self:
        """Fit the model that the pooled rows would give. A fit that raises changes nothing.

        Parameters
        ----------
        X : array-like, table, sparse matrix, Dask array or dataframe, or Federation
            The rows, of shape (n_samples, n_features).
        y : array-like of shape (n_samples,)
            The target. Only a ``Federation`` goes without.
        sample_weight : float or array-like of shape (n_samples,), default=None
            How many times each row counts.
        sites : array-like of shape (n_samples,), default=None
            Each row's owner, as any hashable labels. It replaces ``partition``.

        Returns
        -------
        self
        """
        return self._fit(RawRows(X, y, sample_weight), sites)

    def summary(
        self, level: float = 0.95, *, exponentiate: bool = False, reference: Any = None
    ) -> pd.DataFrame:
        """Tabulate the coefficients with their standard errors. It needs ``cov_type``.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level of the intervals.
        exponentiate : bool, default=False
            Give odds ratios or rate ratios in ``coef``, ``ci_low`` and ``ci_high``. ``std_err``
            stays that of their logarithm.
        reference : class label, default=None
            The class that the others are set against. None is the first of ``classes_``.

        Returns
        -------
        DataFrame
            A row for each term, ``intercept`` first, with ``coef``, ``std_err``, ``z``,
            ``p_value``, ``ci_low`` and ``ci_high``. With three or more classes it is indexed by
            class and term. Aliased terms have NaN errors, and are named in a warning and in
            ``attrs["aliased"]``.

        Examples
        --------
        >>> from distlearn import DistributedHuberRegressor
        >>> from distlearn.datasets import load_housing
        >>> X, y = load_housing(return_X_y=True, as_frame=True)
        >>> model = DistributedHuberRegressor(cov_type="HC0").fit(X[["RM", "LSTAT"]], y)
        >>> list(model.summary().index)
        ['intercept', 'RM', 'LSTAT']
        """
        check_is_fitted(self)
        return summarise(self, self._loss(), level, exponentiate, reference)

    def test_terms(self) -> pd.DataFrame:
        """Test each term's coefficients together against 0, by Wald's test. It needs ``cov_type``.

        Returns
        -------
        DataFrame
            A row for the intercept and for each term of the formula, or else for each column, with
            ``chi2``, ``df`` and ``p_value``. With three or more classes, a test covers them all.

        Examples
        --------
        >>> from distlearn import DistributedGLM
        >>> from distlearn.datasets import load_housing
        >>> X, y = load_housing(return_X_y=True, as_frame=True)
        >>> model = DistributedGLM(cov_type="HC0").fit(X[["RM", "LSTAT"]], y)
        >>> (model.test_terms()["p_value"] < 0.05).to_dict()
        {'intercept': False, 'RM': True, 'LSTAT': True}
        """
        check_is_fitted(self)
        return wald_tests(self)

    def _fit(self, rows: RawRows, sites: Any) -> Self:
        fitted = self._unfitted_copy()
        attempt = fitted._attempt(*rows[:3], sites, offset=rows.offsets, start=self._warm_start())
        notices = fitted._adopt(attempt)
        fitted._has_offset_ = rows.offsets is not None
        self.__dict__ = fitted.__dict__
        for message, category in notices:
            warnings.warn(message, category, stacklevel=3)
        return self

    def _column_names(self) -> list[Hashable]:
        numbered = [f"x{i}" for i in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", numbered))

    def _term_columns(self) -> dict[Hashable, list[int]]:
        """The places in `coef_` of each term."""
        return {name: [place] for place, name in enumerate(self._column_names())}

    @abstractmethod
    def _check_model(self) -> None:
        """Raise if one of the model's own parameters is bad."""

    @abstractmethod
    def _adopt_model(self, attempt: FitResult) -> None:
        """Set `coef_`, `intercept_` and whatever else belongs to this model."""

    def _advice(self, stop_reason: StopReason | None) -> str:
        return ""

    def _unfitted_copy(self) -> Self:
        unfitted = object.__new__(type(self))
        unfitted.__dict__ = {k: v for k, v in vars(self).items() if not k.endswith("_")}
        return unfitted

    def _warm_start(self) -> WarmStart | None:
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        return WarmStart(
            slopes=np.array(self.coef_, dtype=float, ndmin=2),
            intercepts=np.array(self.intercept_, dtype=float, ndmin=1),
            labels=tuple(map(label_token, getattr(self, "classes_", ()))),
            scale=float(self.scale_) if hasattr(self, "scale_") else None,
        )

    def _attempt(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        sites: Any = None,
        *,
        offset: Any = None,
        start: WarmStart | None = None,
        observer: Observer | None = None,
    ) -> FitResult:
        for name in "fit_intercept", "standardize", "warm_start":
            check_flag(getattr(self, name), name)
        check_choice(self.partition, "partition", PARTITIONS)
        check_choice(self.cov_type, "cov_type", [None, "nonrobust", "HC0", "cluster", "sampling"])
        check_count(
            int(self.verbose) if isinstance(self.verbose, bool) else self.verbose, "verbose", 0
        )
        self._check_model()
        if self.cov_type is not None and self._objective().l1 > 0:
            raise ValueError(
                "cov_type cannot be used with an L1 penalty, under which the usual standard errors "
                "do not hold. Set l1_ratio=0 or cov_type=None."
            )
        seeds = Seeds.of(self.random_state)
        with closing(self._source(RawRows(X, y, sample_weight, offset), sites)) as source:
            record_columns(self, source.layout)
            inference.check_clusters(self.cov_type, source)
            same_width = start and start.slopes.shape[1] == self.n_features_in_
            task = LinearTask(
                **self._objective()._asdict(),
                n_features=self.n_features_in_,
                intercept=bool(self.fit_intercept),
                standardize=bool(self.standardize),
                cov_type=self.cov_type and str(self.cov_type),
                warm_start=start if same_width else None,
                real_sites=source.real_sites,
            )
            if not source.remote:  # A large graph takes long to build, so this comes first.
                n_agents = count_agents(self.topology, self.n_agents, source.sites)
                task.check_size(simulated_load(n_agents), read_backend(self.backend))
            network = build_network(self.topology, self.n_agents, source.sites, seeds.graph)
            fault_schedule = FaultSchedule(
                self.faults, network, bounded=self.max_rounds is not None
            )
            kinked = task.make_loss().kinked
            plan = make_plan(
                task,
                backend=self.backend,
                network=network,
                fault_schedule=fault_schedule,
                conditions=Conditions(remote=source.remote, kinked=kinked, l1=task.l1 > 0),
                limits=Limits(self.tol, self.max_iter, self.max_rounds),
            )
            with closing(HistoryRecorder(self.verbose, observer)) as recorder:
                run = source.run(
                    plan,
                    network=network,
                    fault_schedule=fault_schedule,
                    seeds=seeds,
                    recorder=recorder,
                )
        return FitResult(plan, network, source, run)

    def _source(self, rows: RawRows, sites: Any) -> DataSource:
        if isinstance(rows.table, Federation) or is_dask(rows.table):
            return EngineSource(rows, sites, labels=is_classifier(self))
        return MemorySource(rows, sites, labels=is_classifier(self), partition=self.partition)

    def _adopt(self, attempt: FitResult) -> list[tuple[str, type[Warning]]]:
        """Set the fitted attributes, and return what the user must be warned of."""
        plan, network, source, run = attempt
        result = run.result
        if result.stop_reason is StopReason.DIVERGED:
            raise ValueError(explain(plan, run))
        self.converged_ = result.stop_reason is StopReason.CONVERGED
        self.graph_, self.agent_n_samples_ = network.graph, source.n_samples
        self.n_iter_, self.n_rounds_, self.n_bytes_ = len(run.history), run.rounds, run.bytes
        self.history_ = run.history
        self.lost_sites_ = [network.names[agent] for agent in run.lost]
        self._loss_ = self._objective()[:2]
        self.n_samples_ = int(np.delete(source.n_samples, run.lost).sum())
        self._adopt_model(attempt)
        messages = [*source.warnings, *result.warnings]
        columns = fitted_columns(self) or ()
        if self.converged_:
            messages += explain_rounding(result.findings, columns)
        if run.lost:
            messages.append(f"{explain_crashes(network, run)} They are listed in lost_sites_.")
        if self.cov_type is not None:
            messages += inference.adopt_covariance(self, result, self._loss())
        notices: list[tuple[str, type[Warning]]] = [(each, UserWarning) for each in messages]
        if not self.converged_:
            cause = explain(plan, run, columns) + self._advice(result.stop_reason)
            notices.append((cause, ConvergenceWarning))
        return notices

    def _adopt_coefficients(self, x: Array | None, n_rows: int) -> None:
        """As (rows, features) and (rows,); all zeros if the agents never got past the set-up."""
        n_agents, n_slopes = len(self.graph_), n_rows * self.n_features_in_
        x = np.zeros((n_agents, n_slopes + n_rows)) if x is None else x
        slopes = x[:, :n_slopes].reshape(n_agents, n_rows, -1).copy()
        intercepts = x[:, n_slopes : n_slopes + n_rows].copy()
        self.agent_coef_, self.agent_intercept_ = slopes, intercepts
        self.coef_: Any = mean_of_agents(slopes)
        self.intercept_: Any = mean_of_agents(intercepts)

    def _adopt_one_margin(self, x: Array | None) -> None:
        """A regressor's attributes have no axis for the classes."""
        self._adopt_coefficients(x, 1)
        self.coef_, self.intercept_ = self.coef_[0], float(self.intercept_[0])
        self.agent_coef_ = self.agent_coef_[:, 0]
        self.agent_intercept_ = self.agent_intercept_[:, 0]
