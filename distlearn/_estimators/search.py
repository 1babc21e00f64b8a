"""Estimators that choose the strength of their penalty by cross-validation."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, ClassVar, NoReturn

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning

from distlearn._estimators.base import DistributedLinearModel, FitResult
from distlearn._estimators.docstrings import with_shared_docs
from distlearn._estimators.glm import DistributedGLM
from distlearn._estimators.logistic import DistributedLogisticRegression
from distlearn._estimators.running import explain
from distlearn._federation.scorer import PooledScorer
from distlearn._federation.sources.base import Found, OpenRows, Run
from distlearn._program.fit.results import Findings, Searched
from distlearn._program.linear.task import LinearTask
from distlearn._program.reports.metrics import METRICS
from distlearn._program.search.task import MAX_VALUES
from distlearn._utils.arrays import Array
from distlearn._utils.checks import check_number, list_names
from distlearn.backends._base import StopReason


def _chosen(name: str) -> property:
    """Until the fit it is 1, on which the search puts a factor."""
    return property(lambda self: getattr(self, f"{name}_", 1.0), doc=f"``{name}_``, once fitted.")


class Searching(DistributedLinearModel):
    _searched: ClassVar[str]  # the parameter that it chooses
    cv: Any

    @classmethod
    def from_sklearn(cls, estimator: BaseEstimator, **params: Any) -> NoReturn:
        """Raise, as a search is not converted. Give its values and its ``cv`` to this class."""
        raise ValueError(f"A search is not converted. Give its values and cv to {cls.__name__}.")

    @abstractmethod
    def _values(self) -> Array | int:
        """Those to try, or how many the agents are to choose."""

    def _strengths(self, values: Array) -> Array:
        return values

    def _metric(self) -> str | None:
        return None

    def _read_values(self, ends: str) -> Array | int:
        given = getattr(self, name := f"{self._searched}s")
        counted = isinstance(given, Integral) and not isinstance(given, bool)
        if not 1 <= (given if counted else len(given) if np.ndim(given) == 1 else 0) <= MAX_VALUES:
            raise ValueError(
                f"{name} must be a count from 1 to {MAX_VALUES:,}, or a list of so many values."
            )
        for value in () if counted else given:
            check_number(value, f"Each of {name}", 0, ends=ends)
        return int(given) if counted else np.array(given, float)

    def _run(self, rows: OpenRows, run: Run) -> Found:
        if not run.plan.backend._stops_itself:
            raise ValueError(
                "A search needs a backend that knows when to stop: 'nrc', 'jc', 'gdc' or 'admm'. "
                "For any other, use GridSearchCV."
            )
        if rows.formula is not None and rows.formula.strata:
            raise ValueError(
                "Under strata(site) a model gives no score, so a search cannot choose. Fit with "
                "C(site) in its place."
            )
        values = self._values()
        strengths = values if isinstance(values, int) else tuple(self._strengths(values).tolist())
        return rows.search(run, strengths, self._metric(), self.cv)

    def _adopt(self, attempt: FitResult) -> list[tuple[str, type[Warning]]]:
        plan, name, found = attempt.plan, self._searched, attempt.run.result.findings.search
        if found is None:
            raise ConnectionError(f"{explain(plan, attempt.run)} So no {name} was chosen.")
        values = None
        if found.strengths is not None:  # A sealed search shows only which fits converged.
            values = found.strengths if isinstance(given := self._values(), int) else given
            setattr(self, f"{name}s_", values)
            setattr(self, f"{name}_", float(values[found.best]))
            assert isinstance(plan.task, LinearTask)
            plan = replace(plan, task=plan.task.scaled(found.strengths[found.best]))
        notices = super()._adopt(attempt._replace(plan=plan))
        if values is not None:
            self._adopt_path(found, len(values))
            notices += self._ties(found, values)
        if (failed := found.reasons != StopReason.CONVERGED).any():
            reason = StopReason(found.reasons[failed][0])
            result = replace(attempt.run.result, stop_reason=reason, findings=Findings())
            where = () if values is None else (f"{each:.3g}" for each in values[failed.any(axis=0)])
            at = f", at {name} = {named}" if (named := list_names(map(float, where))) else ""
            cause = explain(plan, replace(attempt.run, result=result))
            message = (
                f"{failed.sum()} of the search's {failed.size} fits did not converge{at}, so the "
                f"choice may be wrong. The first: {cause}"
            )
            notices.append((message, ConvergenceWarning))
        return notices

    def _ties(self, found: Searched, values: Array) -> list[tuple[str, type[Warning]]]:
        """Only a study hides the path, and only there does rounding make scores tie."""
        if found.x is not None or (metric := self._metric()) is None or METRICS[metric].mean_loss:
            return []
        assert found.scores is not None
        means = found.scores.mean(axis=0)
        if len(tied := values[np.isclose(means, means[found.best], rtol=1e-12, atol=0)]) < 2:
            return []
        message = (
            f"A study rounds the {metric} of each fold, and {len(tied)} values of {self._searched} "
            f"from {tied.min():.3g} to {tied.max():.3g} tie for the best. To choose among them, "
            'use scoring="neg_log_loss".'
        )
        return [(message, UserWarning)]

    def _adopt_path(self, found: Searched, n_values: int) -> None:
        self.scores_, self.coef_path_ = found.scores, np.full((n_values, *self.coef_.shape), np.nan)
        if found.x is not None:
            self.coef_path_[:] = found.x[:, : self.coef_.size].reshape(self.coef_path_.shape)
        self.coef_path_[found.best] = self.coef_


@with_shared_docs
@dataclass(kw_only=True, repr=False, eq=False)
class DistributedLogisticRegressionCV(Searching, DistributedLogisticRegression):  # type: ignore[misc]
    """``DistributedLogisticRegression``, with ``C`` chosen by cross-validation.

    It chooses as ``GridSearchCV`` would, and refits on all rows. The whole search is one job, in
    which each fit starts from the last.

    Parameters
    ----------
    Cs : int or array-like, default=10
        The values of ``C``. A count spaces them evenly in the logarithm, from 1e-4 to 1e4. Of
        values that tie, the first is chosen.
    l1_ratio : float, default=0.0
        0 is a ridge, 1 a lasso, and between them an elastic net. Above 0 it needs ``"nrc"``.
    cv : int, splitter or iterable of splits, default=5
        As in ``GridSearchCV``, so a number of folds is stratified. A splitter's groups are
        ``sites``. For a ``Federation`` or a Dask collection it is a number of folds.
    scoring : str, default="neg_log_loss"
        A name that ``distlearn.scorer`` takes for a classifier.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    class_weight : dict or "balanced", default=None
        A weight for each class. ``"balanced"`` uses the counts of each training split.
    {parameters}

    Attributes
    ----------
    C_ : float
    Cs_ : ndarray of shape (n_values,)
    scores_ : ndarray of shape (n_folds, n_values)
        A study rounds them, but chooses by the exact ones if they are mean losses.
    coef_path_ : ndarray of shape (n_values, *coef_.shape)
        The fits on all rows. In a study all but the chosen one are NaN.
    classes_, coef_, intercept_, log_likelihood_, aic_, bic_
        Those of the refit, as in ``DistributedLogisticRegression``.
    {attributes}

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from distlearn import DistributedLogisticRegressionCV
    >>> model = DistributedLogisticRegressionCV(Cs=[0.01, 1, 100], standardize=True)
    >>> model.fit(*load_breast_cancer(return_X_y=True)).C_
    1.0
    """

    _searched = "C"
    C: ClassVar[Any] = _chosen("C")  # type: ignore[misc]
    Cs: Any = 10
    cv: Any = 5
    scoring: str | PooledScorer = "neg_log_loss"

    def _values(self) -> Array:
        values = self._read_values("(]")
        return np.logspace(-4, 4, values) if isinstance(values, int) else values

    def _strengths(self, values: Array) -> Array:
        return 1 / values

    def _metric(self) -> str:
        name = self.scoring.name if isinstance(self.scoring, PooledScorer) else self.scoring
        pooled = [key for key, each in METRICS.items() if each.pooled and "classes" in each.needs]
        if name not in pooled:
            raise ValueError(
                f"Unknown scoring {name!r}. Use one of {pooled}, or for any other GridSearchCV."
            )
        return str(name)


@with_shared_docs
@dataclass(kw_only=True, repr=False, eq=False)
class DistributedGLMCV(Searching, DistributedGLM):  # type: ignore[misc]
    """``DistributedGLM``, with ``alpha`` chosen by the deviance on held-out rows.

    It chooses as ``GridSearchCV`` would, and refits on all rows. The whole search is one job, in
    which each fit starts from the last.

    Parameters
    ----------
    family, link, power
        As in ``DistributedGLM``.
    alphas : int or array-like, default=100
        The values of ``alpha``. Of values that tie, the first is chosen. A count spaces them evenly
        in the logarithm: as in ``LassoCV``, from the least that leaves every coefficient 0 down to
        a thousandth of it; or for a ridge, from about 100 times the largest of the columns'
        curvatures (for least squares, their variances) down to 1e-4 times the smallest.
    l1_ratio : float, default=0.0
        0 is a ridge, 1 a lasso, and between them an elastic net. Above 0 it needs ``"nrc"``.
    cv : int, splitter or iterable of splits, default=5
        As in ``GridSearchCV``. A splitter's groups are ``sites``. For a ``Federation`` or a Dask
        collection it is a number of folds.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    {parameters}

    Attributes
    ----------
    alpha_ : float
    alphas_ : ndarray of shape (n_values,)
    scores_ : ndarray of shape (n_folds, n_values)
        The mean deviance with its sign turned, so that higher is better. A study rounds it, but
        chooses by the exact one. For ``"negative_binomial"``, a fold's are all at the theta of its
        least penalised fit.
    coef_path_ : ndarray of shape (n_values, n_features)
        The fits on all rows. In a study all but the chosen one are NaN.
    coef_, intercept_, theta_, deviance_, dispersion_, log_likelihood_, aic_, bic_
        Those of the refit, as in ``DistributedGLM``.
    {attributes}

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from distlearn import DistributedGLMCV
    >>> model = DistributedGLMCV(l1_ratio=1).fit(*load_diabetes(return_X_y=True))
    >>> round(model.alpha_, 4), model.coef_path_.shape
    (0.0038, (100, 10))
    """

    _searched = "alpha"
    alpha: ClassVar[Any] = _chosen("alpha")  # type: ignore[misc]
    alphas: Any = 100
    cv: Any = 5

    def _values(self) -> Array | int:
        return self._read_values("[)")
