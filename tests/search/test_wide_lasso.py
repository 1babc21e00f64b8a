"""A wide lasso's path comes from working sets, and is the one that all the columns would give."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import ElasticNet, ElasticNetCV, lars_path

from distlearn import DistributedGLMCV, Faults
from distlearn._costs.regularizer import Regularizer
from distlearn._program.search import path, pivoting, quadratic

EXACT = {"tol": 1e-13, "max_iter": 10**6}


def wide(n_rows=40, n_columns=600, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, n_columns)) * rng.uniform(0.5, 2, n_columns)
    return X, X[:, :5] @ np.linspace(1, 2, 5) + rng.normal(size=n_rows) + 3


@pytest.fixture
def single_fits(monkeypatch):
    """The strengths that the sums of the path left to ordinary fits."""
    strengths, fit = [], path.Fitter._fit
    monkeypatch.setattr(
        path.Fitter, "_fit", lambda self, at, start: strengths.append(at) or fit(self, at, start)
    )
    return strengths


@pytest.mark.parametrize(
    ("l1_ratio", "intercept", "kind"),
    [(1, True, np.array), (0.5, False, np.array), (1, True, sparse.csr_array)],
)
def test_it_is_scikit_learns(single_fits, l1_ratio, intercept, kind):
    (X, y), weights = wide(), np.arange(40) % 3 + 1
    X[:, 5:] *= np.abs(X[:, 5:]) > 1
    X[:, 100:200] = 0
    shared = {"l1_ratio": l1_ratio, "fit_intercept": intercept}
    alphas = np.geomspace(4, 0.04, 30)
    model = DistributedGLMCV(alphas=alphas, cv=2, **shared).fit(kind(X), y, weights)
    peer = ElasticNetCV(alphas=alphas, cv=2, **shared, **EXACT).fit(X, y, weights)
    assert_allclose(model.scores_, -peer.mse_path_.T, 1e-6)
    assert model.alpha_ == peer.alpha_
    last = ElasticNet(alphas[-1], **shared, **EXACT).fit(X, y, weights)
    assert_allclose(model.coef_path_[-1], last.coef_, 1e-6, 1e-9)
    assert not single_fits


def test_a_column_that_matters_only_beside_another_joins_the_set(single_fits):
    X, y = wide(60)
    noise = X[:, -1] = 10 * (X[:, -1] - X[:, -1].mean())
    y -= y.mean() + noise * (noise @ y) / (noise @ noise)  # It has no slope at the start.
    X[:, 0] = y + noise
    model = DistributedGLMCV(alphas=[0.5], l1_ratio=1, cv=2).fit(X, y)
    peer = ElasticNet(0.5, l1_ratio=1, **EXACT).fit(X, y)
    assert peer.coef_[-1] < -0.5
    assert_allclose(model.coef_path_[0], peer.coef_, 1e-6, 1e-9)
    assert not single_fits


def test_ordinary_fits_go_on_where_the_set_would_be_too_large(single_fits, monkeypatch):
    (X, y), alphas = wide(), np.geomspace(4, 0.1, 8)
    expected = DistributedGLMCV(alphas=alphas, l1_ratio=1, cv=2).fit(X, y)
    monkeypatch.setattr(quadratic, "MAX_LASSO_ORDER", 18)
    model = DistributedGLMCV(alphas=alphas, l1_ratio=1, cv=2).fit(X, y)
    assert 0 < len(single_fits) < 3 * len(alphas)
    assert_allclose(model.coef_path_, expected.coef_path_, 1e-6, 1e-7)
    assert_allclose(model.scores_, expected.scores_, 1e-6)


def test_copies_of_a_column_share_its_coefficient():
    (X, y), alphas = wide(), np.geomspace(4, 0.2, 6)
    model = DistributedGLMCV(alphas=alphas, l1_ratio=1, cv=2).fit(np.c_[X, X[:, 4]], y)
    expected = np.array([ElasticNet(at, l1_ratio=1, **EXACT).fit(X, y).coef_ for at in alphas])
    expected[:, 4] /= 2
    assert_allclose(model.coef_path_, np.c_[expected, expected[:, 4]], 1e-5, 1e-6)


def test_near_copies_of_columns_converge():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 450))
    y = X[:, :5].sum(axis=1) + rng.normal(size=40)
    X = np.c_[X, X[:, :5].astype(np.float32)]
    model = DistributedGLMCV(alphas=10, l1_ratio=1, cv=3, random_state=0).fit(X, y)
    peer = ElasticNet(model.alphas_[-1], l1_ratio=1, tol=1e-7, max_iter=10**6).fit(X, y)
    assert_allclose((X - X.mean(axis=0)) @ (model.coef_path_[-1] - peer.coef_), 0, atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_among_many_optima_the_choice_does_not_depend_on_the_split(seed):
    """Rare columns coincide within a training split, but not in the rows that it leaves out."""
    rng = np.random.default_rng(seed)
    X = 1.0 * (rng.random((45, 600)) < 0.03)
    y = X[:, :6] @ rng.normal(size=6) + 0.1 * rng.normal(size=45)
    shared = {"alphas": [0.3, 0.1, 0.03], "l1_ratio": 1, "cv": 3, "standardize": True}
    alone = DistributedGLMCV(n_agents=1, **shared).fit(X, y)
    split = DistributedGLMCV(n_agents=7, random_state=seed, **shared).fit(X, y)
    assert_allclose(split.scores_, alone.scores_, 1e-5)


@pytest.mark.parametrize("seed", [5, 7])
def test_nor_does_it_where_columns_have_a_single_value(seed):
    """On these tables, fits that start from a singular solve differ by up to 0.02 in a score."""
    rng = np.random.default_rng(seed)
    X = (rng.random((100, 3000)) < 0.01) * rng.normal(size=(100, 3000))
    y = X[:, :6] @ rng.normal(size=6)
    shared = {"alphas": [0.3, 0.05, 0.01], "l1_ratio": 1, "cv": 3, "standardize": True}
    alone = DistributedGLMCV(n_agents=1, **shared).fit(X, y)
    split = DistributedGLMCV(n_agents=7, random_state=seed, **shared).fit(X, y)
    assert_allclose(split.scores_, alone.scores_, 1e-5)


def test_a_copy_that_stays_0_makes_an_optimum_one_of_many():
    unit, start = Regularizer(np.zeros(2), np.ones(2)), np.array([1.0, 0.0])
    given = np.ones((2, 2)), np.array([-2.0, -2.0]), unit, np.ones(1), start
    assert not len(pivoting.follow_path(*given, 1e-8, 2))
    assert_allclose(
        pivoting.follow_path(given[0], np.array([-2, -1.9]), *given[2:], 1e-8, 2), [start]
    )


def test_a_copy_outside_the_set_must_enter_it():
    penalty, slopes = Regularizer(np.zeros(900), np.ones(900)), np.r_[1, 1 - 1e-15, np.zeros(898)]
    sets = quadratic._Path(SimpleNamespace(size=900), penalty, np.zeros(900), 1e-8, 900)
    n_right = [sets._choose(np.ones(1), np.arange(n), np.r_[slopes, 10]).n_right for n in (1, 2)]
    assert n_right == [0, 1]


def test_empty_columns_take_no_room_in_the_set(single_fits):
    X, y = wide(40, 50)
    shared = {"alphas": [1, 0.1], "l1_ratio": 1, "cv": 2, "standardize": True}
    model = DistributedGLMCV(**shared).fit(sparse.hstack([X, sparse.csr_array((40, 3000))]), y)
    assert_allclose(model.scores_, DistributedGLMCV(**shared).fit(X, y).scores_)
    assert not single_fits


def test_one_weak_value_needs_no_path_before_it(single_fits):
    X, y = wide(30, 3000)
    model = DistributedGLMCV(alphas=[1e-3], l1_ratio=1, cv=2).fit(X, y)
    centred = X - X.mean(axis=0), y - y.mean()
    assert_allclose(
        model.coef_, lars_path(*centred, method="lasso", alpha_min=1e-3)[2][:, -1], 1e-6
    )
    assert not single_fits


def test_halved_steps_spare_the_slow_method_as_the_rows_run_out(monkeypatch):
    calls, slow = [], pivoting.lasso_step
    monkeypatch.setattr(pivoting, "lasso_step", lambda *a: calls.append(1) or slow(*a))
    model = DistributedGLMCV(alphas=15, l1_ratio=1, cv=2, random_state=0)
    model.fit(*wide(60, 200))
    with_halving = len(calls)
    monkeypatch.setattr(pivoting, "MAX_HALVINGS", 0)
    model.fit(*wide(60, 200))
    assert 3 * with_halving < len(calls) - with_halving


def test_agents_that_run_alone_agree_on_the_sets(single_fits):
    X, y = wide(30, 450)
    shared = {"alphas": 8, "l1_ratio": 1, "cv": 2, "n_agents": 3}
    expected = DistributedGLMCV(**shared).fit(X, y)
    model = DistributedGLMCV(faults=Faults(loss=0.2), random_state=0, **shared).fit(X, y)
    assert_allclose(model.scores_, expected.scores_, 1e-8)
    assert not single_fits


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(3, 30), st.integers(1, 40), st.integers(1, 25), st.integers(0, 999))
def test_the_updated_factor_follows_the_path_of_least_angles(n_rows, size, n_values, seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(n_rows, size)) + rng.normal(size=(n_rows, 1)), rng.normal(size=n_rows)
    strengths = np.abs(y @ X).max() * np.geomspace(0.9, 0.01, n_values)
    unit, start = Regularizer(np.zeros(size), np.ones(size)), np.zeros(size)
    x = pivoting.follow_path(X.T @ X, -y @ X, unit, strengths, start, 1e-8)
    knots, _, at_knots = lars_path(X, y, method="lasso", alpha_min=strengths[-1] / n_rows / 2)
    expected = [np.interp(-strengths / n_rows, -knots, each) for each in at_knots]
    assert_allclose(x, np.transpose(expected), 1e-6, 1e-8)
