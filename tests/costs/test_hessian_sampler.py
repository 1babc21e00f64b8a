"""The shortcuts for very many rows leave the model and the caller's data as they were."""

import numpy as np
import pytest
from scipy import sparse

from distlearn import DistributedHuberRegressor, DistributedLogisticRegression
from distlearn._costs import linear
from distlearn._rows.blocks import design
from distlearn._rows.blocks.block import Sample
from distlearn._rows.blocks.sparse import SparseBlock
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
@pytest.mark.usefixtures("sparse_blocks")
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


@pytest.mark.parametrize("form", ["streamed", "copied", "sparse"])
@pytest.mark.usefixtures("sparse_blocks")
def test_a_period_in_the_rows_and_rare_columns_do_not_mislead_the_sample(monkeypatch, form):
    X, y = classification(30_000, 33)
    X[::2, 0], X[1::2, 0] = X[::2, 1], -X[1::2, 1]  # In every other row these are twins.
    X[:, 2], X[:, 3] = np.arange(len(X)) % 997 == 1, np.exp(2 * X[:, 3])
    if form == "streamed":
        monkeypatch.setattr(design, "MAX_COPIED_VALUES", 0)
    table = sparse.csr_array(X) if form == "sparse" else X
    model = DistributedLogisticRegression(n_agents=2, partition="contiguous", random_state=0)
    weigh, sampled = Sample.weigh, []
    monkeypatch.setattr(Sample, "weigh", lambda *given: sampled.append(1) or weigh(*given))
    stages = model.fit(table, y).n_iter_
    assert sampled
    assert error(model, pooled_logistic(X, y)) < 1e-8
    monkeypatch.setattr(linear, "ROWS_A_COLUMN", np.inf)
    assert stages <= model.fit(X, y).n_iter_ + 2


@pytest.mark.parametrize("dtype", [float, bool, np.int8])
def test_small_sparse_chunks_are_made_dense(monkeypatch, dtype):
    X, y = classification()
    X = (3 * X * (X > 0)).astype(dtype)
    monkeypatch.delattr(design, "SparseBlock")
    monkeypatch.delattr(design, "LongSparseBlock")
    model = DistributedLogisticRegression().fit(sparse.csr_array(X), y)
    assert error(model, pooled_logistic(X.astype(float), y)) < 1e-8
    with pytest.raises(NameError, match="SparseBlock"):
        model.fit(sparse.eye_array(200, 2_000), y)
