import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import helmert

from distlearn._costs.base import Curvature
from distlearn._costs.linear import LinearCosts
from distlearn._costs.losses.binomial import Binomial, ComplementaryLogLog, Logit, Probit
from distlearn._costs.losses.glm import Gamma, Gaussian, Poisson, Tweedie
from distlearn._costs.losses.huber import HuberWithScale, SmoothHuber
from distlearn._costs.losses.links import IDENTITY, LOG
from distlearn._costs.losses.logistic import Logistic, Multinomial
from distlearn._costs.losses.negative_binomial import NegativeBinomial
from distlearn._costs.regularizer import Regularizer
from distlearn._rows.blocks import design
from distlearn._rows.blocks.dense import DenseColumns
from distlearn._rows.blocks.threads import Threads
from distlearn._rows.rows import Rows
from tests.makers.ordinal import Ordinal

LOSSES = {
    "logistic": (Logistic(), [-1, 1]),
    "multinomial": (Multinomial(helmert(3)), [0, 1, 2]),
    "huber": (HuberWithScale(1.35), [-3.3, 0.1, 2.2]),
    "gaussian": (Gaussian(IDENTITY), [-3.3, 0.1, 2.2]),
    "poisson": (Poisson(LOG), [0.0, 1.0, 4.0]),
    "gamma": (Gamma(LOG), [0.1, 1.0, 4.0]),
    "tweedie": (Tweedie(LOG, 1.3), [0.0, 1.5, 4.0]),
    "gaussian, log link": (Gaussian(LOG), [-3.3, 0.1, 2.2]),
    "negative binomial": (NegativeBinomial(LOG), [0.0, 1.0, 4.0]),
    "large counts": (NegativeBinomial(LOG), [0.0, 9.0, 40.0]),
    "logit": (Binomial(Logit()), [0.0, 0.3, 1.0]),
    "probit": (Binomial(Probit()), [0.0, 0.3, 1.0]),
    "cloglog": (Binomial(ComplementaryLogLog()), [0.0, 0.3, 1.0]),
    "two extras": (Ordinal(), [0, 1, 2, 3]),
    "smooth": (SmoothHuber(0.5), [-3.3, 0.1, 2.2]),
}
SHARES = [np.arange(25), np.arange(0), np.arange(25, 28), np.arange(28, 32)]


@pytest.fixture(params=["copied", "streamed"])
def table(monkeypatch, request):
    if request.param == "streamed":
        monkeypatch.setattr(design, "MAX_COPIED_VALUES", 0)
    else:
        monkeypatch.setattr(design, "STACKED_ABOVE", 0)
    monkeypatch.setattr(design, "BLOCK_VALUES", 1)  # so that rows are cut, stacked and padded
    monkeypatch.setattr(design, "MIN_BLOCK_ROWS", 10)
    rng = np.random.default_rng(0)
    return rng.standard_normal((32, 3)) * (rng.random((32, 3)) < 0.6) + [0, 0, 50], rng.random(32)


def make_design(X, targets, weights):
    shards = [[Rows(X, rows, targets[rows], weights[rows])] for rows in SHARES]
    return design.Design(shards, 3, True, Threads())


def central_differences(function, x, step=1e-6):
    columns = [function(x + step * unit) - function(x - step * unit) for unit in np.eye(x.shape[1])]
    return np.stack(columns, axis=-1) / (2 * step)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.usefixtures("sparse_blocks")
def test_derivatives_match_differences(table, name, form):
    (X, weights), (loss, values), rng = table, LOSSES[name], np.random.default_rng(1)
    rows = make_design(form(X), rng.choice(values, len(X)), weights)
    rows.standardise(X.mean(axis=0), 1 / X.std(axis=0))
    rows.encode_targets(lambda chunk: (chunk.targets, chunk.weights, chunk.weights - 0.5))
    size = 4 * loss.n_margins + loss.n_extras
    costs, x = (
        LinearCosts(rows, loss, Regularizer(rng.random(size))),
        rng.standard_normal((4, size)),
    )
    _, gradient, hessian = costs.evaluate(x, Curvature.FULL)
    assert_allclose(gradient, central_differences(lambda x: costs.evaluate(x)[0], x), atol=1e-6)
    assert_allclose(hessian, central_differences(lambda x: costs.evaluate(x)[1], x), atol=1e-6)
    assert_allclose(costs.evaluate(x, Curvature.DIAGONAL)[2], np.einsum("aii->ai", hessian))
    if loss.fits_scale:  # Products leave out a negative part of the scale's own curvature.
        hessian, size = hessian[:, :-1, :-1], size - 1
    hessian = hessian - np.diag(costs.regularizer.ridge[:size])
    for places in np.arange(size), np.array([1, size - 1]), np.array([size - 2, size - 1]):
        costs.evaluate(x, Curvature.PRODUCTS)
        part, expected = costs.hessians(places), hessian[:, places][:, :, places]
        assert_allclose(part.matrices(), expected, atol=1e-10)
        assert_allclose(part.products(x[0, places]), expected @ x[0, places], atol=1e-10)


def test_a_confident_row_keeps_its_small_curvature():
    basis, margins = helmert(3), helmert(3) @ np.array([[[60.0], [0.0], [0.0]]])
    second = Multinomial(basis).exact(margins, np.zeros((1, 1)), np.empty((1, 0))).second
    gaps = basis[:, 1:] - basis[:, :1]
    expected = np.exp(-60) * gaps @ gaps.T
    ones = DenseColumns(np.ones((1, 1, 1)))
    assert_allclose(second.matrix(ones, np.ones((1, 1)))[0], expected, rtol=1e-10)
    assert_allclose(second.diagonal.ravel(), expected.diagonal(), rtol=1e-10)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.usefixtures("sparse_blocks")
def test_moments_pool_exactly(table, form):
    X, weights = table
    X = X + np.array([0, 0, 1e9])
    first, *others = make_design(form(X), weights, weights).moments()
    pooled = sum(others, first)
    mean = np.average(X, axis=0, weights=weights)
    assert_allclose(pooled.mean, mean)
    assert_allclose(pooled.squares, weights @ (X - mean) ** 2, rtol=1e-6)
