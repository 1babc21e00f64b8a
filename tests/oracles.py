"""Pooled answers that share no code with the package, and small data to ask them about."""

import numpy as np
from scipy import optimize
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression

BACKENDS = ["nrc", "jc", "gdc", "admm"]


def pooled_logistic(X, y, sample_weight=None, **parameters):
    model = LogisticRegression(solver="newton-cholesky", tol=1e-12, max_iter=1000, **parameters)
    return model.fit(X, y, sample_weight)


def terms(model):
    return np.r_[np.ravel(model.coef_), np.ravel(model.intercept_)]


def distance(got, expected):
    return np.linalg.norm(np.ravel(got) - np.ravel(expected)) / np.linalg.norm(expected)


def error(model, pooled):
    """The larger of the relative errors in `coef_` alone and with the intercepts."""
    intercepts = np.ravel(pooled.intercept_)
    if len(intercepts) > 1:  # only differences between classes are determined
        intercepts = intercepts - intercepts.mean()
    expected = np.r_[np.ravel(pooled.coef_), intercepts]
    return max(distance(model.coef_, pooled.coef_), distance(terms(model), expected))


def huber_objective(model, X, y):
    size, scale, epsilon = np.abs(y - model.predict(X)), model.scale_, model.epsilon
    losses = np.where(
        size > epsilon * scale, 2 * epsilon * size - scale * epsilon**2, size**2 / scale
    )
    return np.sum(scale + losses) + model.alpha * model.coef_ @ model.coef_


def smooth_huber_optimum(X, y, beta=1.0, alpha=1e-4):
    """Coefficients, then the intercept, by SciPy on standardised columns."""
    mean, deviation = X.mean(axis=0), X.std(axis=0)
    Z, ridge = np.c_[(X - mean) / deviation, np.ones(len(X))], np.r_[alpha / deviation**2, 0]

    def objective(w):
        r = Z @ w - y
        size = np.abs(r) + beta
        return np.sum(r**2 / size) + ridge @ w**2, Z.T @ (
            r * (size + beta) / size**2
        ) + 2 * ridge * w

    w = optimize.minimize(objective, np.linalg.lstsq(Z, y, rcond=None)[0], jac=True).x
    w = optimize.root(lambda w: objective(w)[1], w, tol=1e-13).x
    return np.r_[w[:-1] / deviation, w[-1] - mean @ (w[:-1] / deviation)]


def pooled_gradient(model, X, y, weights=None):
    """The objective's largest derivative, for each unit of weight and of a column's spread."""
    weights = np.ones(len(X)) if weights is None else weights
    coef, extra = np.atleast_2d(model.coef_), 0.0
    margins = X @ coef.T + model.intercept_
    if hasattr(model, "classes_"):
        indicators, ridge = y[:, None] == model.classes_, (1 - model.l1_ratio) / model.C
        binary = len(coef) == 1
        slopes = expit(margins) - indicators[:, 1:] if binary else softmax(margins, 1) - indicators
    elif model.loss == "huber":
        psi = np.clip((margins - y[:, None]) / model.scale_, -model.epsilon, model.epsilon)
        slopes, ridge, extra = 2 * psi, 2 * model.alpha, weights @ (1 - psi[:, 0] ** 2)
    else:
        r = margins - y[:, None]
        slopes = r * (np.abs(r) + 2 * model.beta) / (np.abs(r) + model.beta) ** 2
        ridge = 2 * model.alpha
    centred = X - np.average(X, axis=0, weights=weights) * model.fit_intercept
    spread = np.sqrt(np.average(centred**2, axis=0, weights=weights) + ridge / weights.sum())
    gradient = (weights * slopes.T) @ centred + ridge * coef
    if l1 := getattr(model, "l1_ratio", 0) / getattr(model, "C", 1):
        at_zero = np.maximum(np.abs(gradient) - l1, 0)
        gradient = np.where(coef == 0, at_zero, gradient + l1 * np.sign(coef))
    scaled = gradient / np.where(spread > 0, spread, 1)
    derivatives = np.r_[scaled.ravel(), weights @ slopes * model.fit_intercept, extra]
    return np.abs(derivatives).max() / weights.sum()


def classification(n=200, d=4, n_classes=2, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    scores = X @ rng.standard_normal((d, n_classes)) / np.sqrt(d) + rng.gumbel(size=(n, n_classes))
    return X, np.r_[np.arange(n_classes), scores.argmax(axis=1)[n_classes:]]


def regression(n=200, d=4, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    return X, 3 + X @ rng.standard_normal(d) + rng.standard_t(3, n)
