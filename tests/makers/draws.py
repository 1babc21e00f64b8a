"""Small awkward problems, each made from one seed, and an oracle for the fits that converge."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import linprog
from scipy.special import expit, softmax
from sklearn.exceptions import ConvergenceWarning

from distlearn import DistributedHuberRegressor, DistributedLogisticRegression
from tests.oracles import classification, regression

MAX_ITER = 1000
CAUSES = {
    "show perfect or quasi-complete separation": "separation",
    "too flat": "too flat",
    "cannot settle": "collinear",
    "max_iter": "max_iter",
    "rounding hides": "stalled",
    "exact gradient is not small": "unverified",
}
# Without an intercept, only the ridge holds back the coefficients of a class with no weight.
UNBOUNDED = "weightless class, no intercept"
# What each backend may warn of, and the traits of the draws on which it may.
EXPECTED_SHORTFALLS = {
    "nrc": {"separation": {"separated"}, "too flat": {UNBOUNDED}, "stalled": {UNBOUNDED}},
    "jc": {"separation": {"separated"}, "stalled": {UNBOUNDED}},
    "gdc": {"separation": {"separated"}, "stalled": {UNBOUNDED}, "max_iter": {UNBOUNDED}},
    "admm": {"separation": {"separated"}, "max_iter": {"huber", "separated", UNBOUNDED}},
}
FEWEST_CONVERGED = {"nrc": 0.92, "jc": 0.92, "gdc": 0.92, "admm": 0.85}


@dataclass
class Draw:
    model: object
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    twin: bool  # the last column is nearly the first
    order: np.ndarray  # in which the model sees the columns
    traits: set


def draw(seed, backend):
    rng = np.random.default_rng(seed)

    def pick(*values):
        return values[rng.integers(len(values))]

    n, d, kind = (
        int(rng.integers(20, 150)),
        int(rng.integers(1, 7)),
        pick(2, 3, 4, "huber", "smooth"),
    )
    penalty, labels = pick(0, 1e-3, 1, 100), isinstance(kind, int)
    parameters = {
        "backend": backend,
        "fit_intercept": pick(True, True, False),
        "n_agents": int(rng.integers(1, 16)),
        "topology": pick("geometric", "ring", "star", "complete", "expander"),
        "partition": pick("iid", "sorted", "dirichlet"),
        "max_iter": MAX_ITER,
        "random_state": seed,
    }
    if labels:
        X, y = classification(n, d, kind, seed)
        model = DistributedLogisticRegression(C=1 / penalty if penalty else np.inf, **parameters)
    else:
        X, y = regression(n, d, seed)
        model = DistributedHuberRegressor(loss=kind, alpha=penalty, **parameters)
    traits = {"classes" if labels else kind} | ({"no penalty"} if not penalty else set())
    decades, signal = pick(0, 2, 8), X[:, -1].copy()
    units = 10 ** rng.uniform(-decades, decades, d)
    X = (X + pick(0, 10, 1e5) * rng.standard_normal(d)) * units
    if twin := d > 1 and rng.random() < 0.3:
        X[:, -1] = X[:, 0] + 10 ** rng.uniform(-11, -3) * np.abs(X[:, 0]).max() * signal
        traits.add("near twins")
    weights = rng.exponential(size=n) if pick(True, False) else np.ones(n)
    if labels and rng.random() < 0.2:
        weights[y == rng.integers(kind)] = 0
        traits.add("weightless class" if model.fit_intercept else UNBOUNDED)
    if rng.random() < 0.25:
        shape, reach = (kind if labels and kind > 2 else 1, d), 10 ** rng.uniform(0, 10)
        model.coef_ = reach * rng.standard_normal(shape) / units
        model.intercept_ = reach * rng.standard_normal(shape[0])
        setattr(model, *(("classes_", np.arange(kind)) if labels else ("scale_", pick(1, reach))))
        model.set_params(warm_start=True)
        traits.add("far start")
    return Draw(model, X, y, weights, twin, rng.permutation(d), traits)


def excess_gradient(case):
    """The largest derivative over what is allowed, with near twins replaced by their difference.

    A derivative counts for each unit of weight and of its column's spread. It may be 1e-6, and
    more only by what the rounding of the stored coefficients does to the margins.
    """
    model, X, y, weights = case.model, case.X.copy(), case.y, case.weights
    coef = np.atleast_2d(model.coef_)[:, np.argsort(case.order)]
    rounding = np.finfo(float).eps * (np.abs(X) @ np.abs(coef).T).max()
    by_column, pull, penalised = coef.copy(), coef.copy(), np.ones(X.shape[1])
    if case.twin:
        X[:, -1] -= X[:, 0]
        by_column[:, 0] += coef[:, -1]
        pull[:, -1] -= coef[:, 0]
        penalised[-1] = 2
    margins, extra, curvature = X @ by_column.T + model.intercept_, 0.0, 1.0
    if hasattr(model, "classes_"):
        indicators, ridge = y[:, None] == model.classes_, 1 / model.C
        binary = len(coef) == 1
        slopes = expit(margins) - indicators[:, 1:] if binary else softmax(margins, 1) - indicators
    elif model.loss == "huber":
        psi = np.clip((margins - y[:, None]) / model.scale_, -model.epsilon, model.epsilon)
        slopes, ridge, extra = 2 * psi, 2 * model.alpha, weights @ (1 - psi[:, 0] ** 2)
        curvature = 2 / model.scale_
    else:
        r = margins - y[:, None]
        slopes = r * (np.abs(r) + 2 * model.beta) / (np.abs(r) + model.beta) ** 2
        ridge, curvature = 2 * model.alpha, 2 / model.beta
    centred = X - np.average(X, axis=0, weights=weights) * model.fit_intercept
    variance = np.average(centred**2, axis=0, weights=weights)
    gradient = (weights * slopes.T) @ centred + ridge * pull
    scaled = gradient / np.sqrt(variance + penalised * ridge / weights.sum())
    derivatives = np.r_[scaled.ravel(), weights @ slopes * model.fit_intercept, extra]
    return np.abs(derivatives).max() / weights.sum() / (1e-6 + 4 * rounding * curvature)


def is_separated(case):
    """Whether some direction raises a row's own score over another class's, and lowers none."""
    X, y = case.X[case.weights > 0], case.y[case.weights > 0]
    if case.twin:
        X[:, -1] -= X[:, 0]
    if case.model.fit_intercept:
        X, classes = np.c_[X - X.mean(axis=0), np.ones(len(X))], np.unique(y)
    else:
        classes = np.unique(case.y)
    basis, own = np.linalg.qr(X / np.abs(X).max(axis=0))[0], (y[:, None] == classes) * 1.0
    leads = np.vstack(
        [
            (basis[:, None] * (own - other)[:, :, None]).reshape(len(X), -1)
            for other in np.eye(len(classes))
        ]
    )
    return linprog(-leads.sum(axis=0), -leads, np.zeros(len(leads)), bounds=(-1, 1)).fun < -1e-6


def play(seed, backend):
    """How the fit ended. Raises AssertionError if that breaks the promise, or is not expected."""
    case = draw(seed, backend)
    model, table = case.model, pd.DataFrame(case.X).add_prefix("x").iloc[:, case.order]
    if hasattr(model, "coef_"):
        model.coef_ = model.coef_[:, case.order]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(table, case.y, case.weights)
    shortfalls = [str(each.message) for each in caught if each.category is ConvergenceWarning]
    assert len(shortfalls) == (not model.converged_)
    assert not any(issubclass(each.category, RuntimeWarning) for each in caught)
    if hasattr(model, "classes_"):
        assert model.classes_.tolist() == np.unique(case.y).tolist()
    if model.converged_:
        at_a_kink = getattr(model, "scale_", 1) < 1e-7  # The objective has no gradient there.
        assert at_a_kink or excess_gradient(case) < 1, excess_gradient(case)
        return "converged"
    (cause,) = (name for words, name in CAUSES.items() if words in shortfalls[0])
    separated = {"classes", "no penalty"} <= case.traits and is_separated(case)
    traits = case.traits | ({"separated"} if separated else set())
    assert traits & EXPECTED_SHORTFALLS[backend].get(cause, set()), (cause, traits)
    return cause
