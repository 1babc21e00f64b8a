"""Life among scikit-learn's tools."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from distlearn import DistributedGLM, DistributedHuberRegressor, DistributedLogisticRegression
from distlearn.backends import JC
from tests.oracles import BACKENDS, classification, error, regression

both = pytest.mark.parametrize(
    ("estimator", "data"),
    [(DistributedLogisticRegression, classification()), (DistributedHuberRegressor, regression())],
    ids=["logistic", "huber"],
)


@parametrize_with_checks(
    [
        DistributedLogisticRegression(),
        DistributedHuberRegressor(),
        DistributedHuberRegressor(loss="smooth"),
        *(DistributedGLM(family=each) for each in ("gaussian", "poisson", "gamma", "tweedie")),
        DistributedGLM(alpha=0.01, l1_ratio=0.5),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@both
def test_grid_search_over_backends(estimator, data):
    pipeline = make_pipeline(StandardScaler(), estimator(random_state=0))
    name = pipeline.steps[-1][0]
    grid = [
        {f"{name}__backend": BACKENDS},
        {f"{name}__backend": [JC()], f"{name}__backend__memory": [3, 30]},
    ]
    search = GridSearchCV(pipeline, grid, cv=2, n_jobs=2, error_score="raise").fit(*data)
    scores = search.cv_results_["mean_test_score"]
    assert len(scores) == 6
    assert np.ptp(scores) < 1e-6


@both
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("topology", ["ring", nx.path_graph("abcd")], ids=["named", "graph"])
def test_leave_one_site_out(estimator, data, routing, topology):
    sites, splitter = np.repeat(list("abcd"), 50), LeaveOneGroupOut()
    expected = cross_val_score(estimator(n_agents=1), *data, cv=splitter, groups=sites)
    given = {"params": {"sites": sites}}
    (given["params"] if routing else given)["groups"] = sites

    def score_if_sites_arrived(model, X, y):
        assert sorted(model.agent_n_samples_)[-3:] == [50, 50, 50]
        return model.score(X, y)

    with sklearn.config_context(enable_metadata_routing=routing):
        model = estimator(topology=topology)
        scores = cross_val_score(model, *data, cv=splitter, scoring=score_if_sites_arrived, **given)
    np.testing.assert_allclose(scores, expected)


@both
def test_clone_and_pickle(estimator, data):
    model = estimator(backend=JC(memory=7), random_state=0).fit(*data)
    for twin in clone(model).fit(*data), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(twin.coef_, model.coef_)
        pd.testing.assert_frame_equal(twin.history_, model.history_)
        assert nx.utils.graphs_equal(twin.graph_, model.graph_)
        assert twin.backend.memory == 7


def test_a_fitted_model_holds_no_rows():
    model = DistributedLogisticRegression().fit(*classification(20_000))
    assert len(pickle.dumps(model)) < 10_000


@both
@pytest.mark.parametrize("backend", BACKENDS)
def test_warm_start(estimator, data, backend):
    model = estimator(backend=backend, random_state=0).fit(*data)
    cold = pickle.loads(pickle.dumps(model))
    model.set_params(warm_start=True).fit(*data)
    assert model.n_iter_ < cold.n_iter_
    assert error(model, cold) < 1e-6


def test_warm_start_on_other_classes_starts_afresh():
    model = DistributedLogisticRegression(warm_start=True).fit(*classification())
    X, y = classification(n_classes=3)
    assert error(model.fit(X, y), clone(model).fit(X, y)) < 1e-6


@both
@pytest.mark.parametrize("backend", BACKENDS)
def test_fitted_attributes(estimator, data, backend):
    model = estimator(backend=backend, n_agents=6, random_state=0).fit(*data)
    assert model.agent_coef_.shape == (6, *model.coef_.shape)
    assert model.agent_intercept_.shape == (6, *np.shape(model.intercept_))
    np.testing.assert_allclose(model.agent_coef_.mean(axis=0), model.coef_)
    assert sorted(model.agent_n_samples_) == [33, 33, 33, 33, 34, 34]
    assert list(model.graph_) == list(range(6))
    assert model.lost_sites_ == []
    history = model.history_
    assert list(history) == ["rounds", "bytes", "objective", "disagreement"]
    assert type(model.n_iter_) is int
    assert len(history) == model.n_iter_
    assert tuple(history.iloc[-1][:2]) == (model.n_rounds_, model.n_bytes_)
    assert (history["disagreement"].max() > 0) == (backend == "admm")


@pytest.mark.parametrize("backend", BACKENDS)
def test_limits_end_a_fit_with_a_warning(backend):
    model = DistributedLogisticRegression(backend=backend, tol=0, max_iter=90, random_state=0)
    with pytest.warns(ConvergenceWarning, match="max_iter=90"):
        model.fit(*classification())
    assert (model.n_iter_, model.converged_) == (90, False)
    with pytest.warns(ConvergenceWarning, match="max_rounds=40"):
        model.set_params(max_rounds=40).fit(*classification())
    assert 0 < model.n_iter_ < 40


def test_progress_bar(capsys):
    DistributedLogisticRegression().fit(*classification())
    assert capsys.readouterr().err == ""
    model = DistributedLogisticRegression(verbose=1).fit(*classification())
    assert f"{model.n_iter_} iterations" in capsys.readouterr().err
