"""A fit that ends before the agents agree on the classes still has them all."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from distlearn import DistributedLogisticRegression, Faults

X = np.random.default_rng(0).normal(size=(30, 2))


def cut_off():
    return DistributedLogisticRegression(faults=Faults(loss=1.0), max_rounds=3)


@pytest.mark.parametrize("dtype", [int, object])
def test_a_class_with_no_weight_keeps_its_place(dtype):
    y = np.arange(30) % 3
    with pytest.warns(ConvergenceWarning):
        model = cut_off().fit(X, y.astype(dtype), sample_weight=y > 0)
    assert model.classes_.tolist() == [0, 1, 2]
    assert model.score(X, y) == pytest.approx(1 / 3)


def test_labels_of_mixed_types_are_refused():
    with pytest.raises(ValueError, match="mixed types"):
        cut_off().fit(X, np.array(["a", 1] * 15, object))
