"""Every tuning-free backend reaches the pooled model on raw data. Warnings fail these tests."""

from functools import partial

import pytest

from distlearn import DistributedHuberRegressor, DistributedLogisticRegression
from distlearn.backends import GDC, JC, NRC
from tests.oracles import classification, error, pooled_logistic

MODELS = {
    "spambase": DistributedLogisticRegression,
    "huber": DistributedHuberRegressor,
    "smooth": partial(DistributedHuberRegressor, loss="smooth"),
}


@pytest.mark.parametrize("partition", ["iid", "sorted"])
@pytest.mark.parametrize("backend", ["jc", "GDC", "Admm"])
@pytest.mark.parametrize("name", MODELS)
def test_backends_agree_with_nrc(spambase, housing, name, backend, partition):
    data = spambase if name == "spambase" else housing
    model = MODELS[name](backend=backend, partition=partition, random_state=0).fit(*data)
    assert model.converged_
    assert error(model, MODELS[name](random_state=0).fit(*data)) < 1e-6


@pytest.mark.parametrize("averaging", ["chebyshev", "tree", "push-sum"])
@pytest.mark.parametrize("backend", [NRC, JC, GDC, partial(JC, memory=0)])
def test_any_averaging_carries_any_curvature(backend, averaging):
    X, y = classification(n_classes=3)
    model = DistributedLogisticRegression(backend=backend(averaging=averaging), random_state=0)
    assert error(model.fit(X, y), pooled_logistic(X, y)) < 1e-6


def test_tree_is_the_cheapest(spambase, reference_graph):
    tree, chebyshev = (
        DistributedLogisticRegression(backend=NRC(averaging=name), topology=reference_graph)
        .set_params(random_state=0)
        .fit(*spambase)
        for name in ("tree", "chebyshev")
    )
    assert tree.n_rounds_ == 6 * (tree.n_iter_ + 2)  # 3 hops each way; 1 sum sets up, 1 looks at x0
    assert tree.n_bytes_ < 0.03 * chebyshev.n_bytes_
