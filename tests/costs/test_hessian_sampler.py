"""The shortcuts for very many rows leave the model and the caller's data as they were."""

import numpy as np
import pytest
from scipy import sparse

from distlearn import DistributedHuberRegressor, DistributedLogisticRegression
from distlearn._rows import design
from distlearn._rows.sparse_block import SparseBlock
from tests.oracles import classification, error, pooled_logistic, regression


def stream(monkeypatch):
    monkeypatch.setattr(design, "MAX_COPIED_VALUES", 0)
    monkeypatch.setattr(design, "BLOCK_VALUES", 10_000)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("rare", [False, True])
def test_streamed_logistic(monkeypatch, order, rare):
    X, y = classification(40_000)
    X[:, 0] = np.arange(len(X)) % 4001 == 1 if rare else X[:, 0] + 1e3
    X = np.array(X, order=order)
    X.flags.writeable = False
    model = DistributedLogisticRegression(class_weight="balanced", random_state=0)
    copied_stages = model.fit(X, y).n_iter_
    stream(monkeypatch)
    assert error(model.fit(X, y), pooled_logistic(X, y, class_weight="balanced")) < 1e-8
    assert model.n_iter_ <= copied_stages + 2


@pytest.mark.parametrize(
    ("estimator", "data"),
    [
        (DistributedLogisticRegression, classification(40_000)),
        (DistributedLogisticRegression, classification(40_000, n_classes=3)),
        (DistributedHuberRegressor, regression(40_000)),
    ],
)
@pytest.mark.parametrize("backend", ["nrc", "jc"])
def test_streaming_changes_neither_model_nor_covariance(monkeypatch, estimator, data, backend):
    copied = estimator(backend=backend, cov_type="HC0", random_state=0).fit(*data)
    stream(monkeypatch)
    streamed = estimator(backend=backend, cov_type="HC0", random_state=0).fit(*data)
    assert error(streamed, copied) < 1e-8
    np.testing.assert_allclose(streamed.covariance_, copied.covariance_, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("rare", [False, True])
def test_sparse_rows_are_sampled_too(monkeypatch, rare):
    X, y = classification(40_000)
    X = X * (X > 0)
    X[:, 0] = np.arange(len(X)) % 4001 == 1 if rare else X[:, 0]
    model = DistributedLogisticRegression(n_agents=2, random_state=0)
    dense_stages, gram, exact = model.fit(X, y).n_iter_, SparseBlock.gram, []
    monkeypatch.setattr(SparseBlock, "gram", lambda *given: exact.append(1) or gram(*given))
    assert error(model.fit(sparse.csr_array(X), y), pooled_logistic(X, y)) < 1e-8
    assert model.n_iter_ <= dense_stages + 2
    assert len(exact) < 2 * model.n_iter_
