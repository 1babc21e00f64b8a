import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.linear_model import LogisticRegression

from distlearn import DistributedLogisticRegression, Faults
from tests.oracles import classification, error, pooled_gradient


@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
@pytest.mark.parametrize("C", [0.01, 1.0])
@pytest.mark.parametrize("load", [None, load_breast_cancer, load_wine])
def test_optimality_conditions_on_raw_data(spambase, load, C, l1_ratio):
    X, y = load(return_X_y=True) if load else spambase
    model = DistributedLogisticRegression(
        C=C, l1_ratio=l1_ratio, partition="sorted", random_state=0
    )
    assert pooled_gradient(model.fit(X, y), X, y) * len(y) < 1e-6
    assert 0 < np.count_nonzero(model.coef_) < model.coef_.size


@pytest.mark.filterwarnings("ignore:.*penalty.*:FutureWarning")
@pytest.mark.parametrize("faults", [None, Faults(loss=0.3)], ids=str)
@pytest.mark.parametrize(("l1_ratio", "n_classes"), [(1.0, 2), (0.5, 2), (1.0, 3), (0.5, 4)])
def test_zeros_are_those_of_saga(l1_ratio, n_classes, faults):
    X, y = classification(200, 10, n_classes)
    saga = LogisticRegression(C=0.1, l1_ratio=l1_ratio, solver="saga", tol=1e-12, max_iter=10**5)
    if getattr(saga, "penalty", None) == "l2":  # before scikit-learn 1.8
        saga.set_params(penalty="elasticnet")
    model = DistributedLogisticRegression(C=0.1, l1_ratio=l1_ratio, faults=faults, random_state=0)
    assert error(model.fit(X, y), saga.fit(X, y)) < 1e-6
    np.testing.assert_array_equal(model.coef_ == 0, saga.coef_ == 0)


def test_more_columns_than_rows_and_a_penalty_that_leaves_nothing():
    X, y = classification(30, 100)
    model = DistributedLogisticRegression(l1_ratio=1.0, random_state=0).fit(X, y)
    assert pooled_gradient(model, X, y) < 1e-9
    assert not model.set_params(C=1e-3).fit(X, y).coef_.any()
    assert model.predict_proba(X)[0, 1] == pytest.approx(y.mean())


@pytest.mark.parametrize("backend", ["jc", "gdc", "admm"])
def test_other_backends_refuse(backend):
    with pytest.raises(ValueError, match=r"cannot serve an L1 penalty\. These can: 'nrc'\."):
        DistributedLogisticRegression(l1_ratio=0.5, backend=backend).fit(*classification())
