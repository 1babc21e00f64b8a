"""Standard errors, as the user sees them."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from distlearn._checks import check_number
from distlearn._estimators.holdings import Holdings
from distlearn._network.graph import list_names
from distlearn._program.covariance import Covariance


def check_clusters(cov_type: str | None, holdings: Holdings) -> None:
    if cov_type == "cluster" and not (holdings.real_sites and len(holdings.sites or ()) > 1):
        raise ValueError(
            "cov_type='cluster' needs at least two real sites. Pass sites= or a Federation to fit, "
            "or use cov_type='HC0'."
        )


def adopt_covariance(model: Any, covariance: Covariance | None) -> list[str]:
    """Set `covariance_`, and return any warnings."""
    n_rows = max(len(np.atleast_2d(model.coef_)) - 1, 1)
    n_terms = n_rows * (model.n_features_in_ + model.fit_intercept)
    if covariance is None:  # the fit was cut short, and says so itself
        covariance = Covariance(np.full((n_terms, n_terms), np.nan), np.zeros(n_terms, bool), 0)
    model.covariance_, model._aliased_ = covariance.matrix, covariance.aliased
    if model.cov_type == "cluster" and 0 < covariance.n_clusters <= n_terms:
        return [
            f"Cluster-robust errors from {covariance.n_clusters} sites for {n_terms} terms are "
            "unreliable: with no more sites than terms the covariance is singular. "
            "Consider cov_type='HC0'."
        ]
    if np.isnan(covariance.matrix.diagonal()[~covariance.aliased]).any() and model.converged_:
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
    table.attrs["aliased"] = aliased = index[model._aliased_].tolist()
    if aliased:
        warnings.warn(
            f"The terms {list_names(aliased, most=30)} are aliased: constant, or combinations of "
            "one another. Their errors are NaN. Drop the redundant columns.",
            stacklevel=3,
        )
    if not model.converged_:
        warnings.warn("The fit did not converge, so these errors are not valid.", stacklevel=3)
    return table
