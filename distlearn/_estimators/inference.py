"""Standard errors, as the user sees them."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from distlearn._federation.sources import DataSource
from distlearn._program.results import AgentResult, Covariance
from distlearn._utils.checks import check_number, list_names

FEWEST_CLUSTERS = 10
NOTABLE_SHRINKAGE = 0.1  # of a standard error


def check_clusters(cov_type: str | None, source: DataSource) -> None:
    if cov_type == "cluster" and not (source.real_sites and len(source.sites or ()) > 1):
        raise ValueError(
            "cov_type='cluster' needs at least two real sites. Pass sites= or a Federation to fit, "
            "or use cov_type='HC0'."
        )


def adopt_covariance(model: Any, result: AgentResult) -> list[str]:
    """Set `covariance_` and what `summary` warns of, and return the fit's own warnings."""
    n_rows = max(len(np.atleast_2d(model.coef_)) - 1, 1)
    n_terms = n_rows * (model.n_features_in_ + model.fit_intercept)
    none, unknown = np.zeros(n_terms, bool), np.full((n_terms, n_terms), np.nan)
    # A fit that was cut short has no covariance, and says so itself.
    covariance = result.covariance or Covariance(unknown, none, 0, 0.0 * none, none)
    separating = np.isin(np.arange(n_terms), result.findings.separating_terms) & ~covariance.absent
    variances = covariance.matrix.diagonal()
    model.covariance_, model._aliased_ = covariance.matrix, covariance.aliased & ~separating
    model._separating_ = separating
    model._shrunk_ = np.abs(covariance.shrinkage) > NOTABLE_SHRINKAGE * np.sqrt(variances.clip(0))
    if covariance.absent.any():
        return ["A class has no weight, so the terms that compare it with another have NaN errors."]
    if model.cov_type == "cluster" and 0 < (n_sites := covariance.n_clusters) <= n_terms:
        return [
            f"Cluster-robust errors from {n_sites} sites for {n_terms} terms are "
            "unreliable: with no more sites than terms the covariance is singular. "
            "Consider cov_type='HC0'."
        ]
    if model.cov_type == "cluster" and 0 < n_sites < FEWEST_CLUSTERS:
        return [
            f"Cluster-robust errors from {n_sites} sites are unreliable: with fewer than "
            f"{FEWEST_CLUSTERS} they are usually far too narrow. Consider cov_type='HC0', with a "
            "column for each site."
        ]
    if np.isnan(variances[~covariance.aliased]).any() and model.converged_:
        return ["There are too few rows to estimate the covariance, so covariance_ is NaN."]
    return []


def summarise(model: Any, level: float) -> pd.DataFrame:
    check_number(level, "level", 0, 1, "()")
    if not hasattr(model, "covariance_"):
        raise ValueError("summary needs a covariance. Fit with cov_type='nonrobust' or 'HC0'.")
    names = [f"x{i}" for i in range(model.n_features_in_)]
    names = ["intercept", *getattr(model, "feature_names_in_", names)]
    estimates = np.column_stack([np.atleast_1d(model.intercept_), np.atleast_2d(model.coef_)])
    if len(estimates) > 1:
        estimates = estimates[1:] - estimates[0]
    if estimates.size > len(model.covariance_):  # fitted without an intercept
        names, estimates = names[1:], estimates[:, 1:]
    index = pd.Index(names, name="term")
    if len(estimates) > 1:
        index = pd.MultiIndex.from_product([model.classes_[1:], names], names=["class", "term"])
    coef, error = estimates.ravel(), np.sqrt(model.covariance_.diagonal().clip(0))
    with np.errstate(divide="ignore", invalid="ignore"):
        z, margin = coef / error, ndtri(0.5 + level / 2) * error
    columns = {"coef": coef, "std_err": error, "z": z, "p_value": 2 * ndtr(-np.abs(z))}
    table = pd.DataFrame({**columns, "ci_low": coef - margin, "ci_high": coef + margin}, index)
    table.attrs["aliased"] = index[model._aliased_].tolist()
    for message in _cautions(model, index):
        warnings.warn(message, stacklevel=3)
    return table


def _cautions(model: Any, index: pd.Index) -> Iterator[str]:
    def named(attribute: str) -> str:
        # Models that were stored in format 1 have only `_aliased_`.
        return list_names(index[getattr(model, attribute, np.zeros(len(index), bool))], most=30)

    if terms := named("_aliased_"):
        yield (
            f"The terms {terms} are aliased: constant, or combinations of one another. Their "
            "errors are NaN. Drop the redundant columns."
        )
    if terms := named("_separating_"):
        yield (
            f"The classes show separation by the terms {terms}, whose estimates grow without "
            "bound and have no valid errors. Drop or merge them, or use a finite C."
        )
    if terms := named("_shrunk_"):
        remedy = "C=np.inf" if hasattr(model, "C") else "alpha=0"
        yield (
            f"The penalty has moved the terms {terms} by more than a tenth of a standard error, "
            f"and the intervals do not allow for that. For classical inference, fit with {remedy}."
        )
    if not model.converged_:
        yield "The fit did not converge, so these errors are not valid."
