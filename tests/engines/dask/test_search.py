"""A search in one job on a real cluster."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold, PredefinedSplit

from distlearn import DistributedGLMCV, DistributedLogisticRegressionCV, Federation
from distlearn._rows.row_spec import fold_numbers
from tests.federation.studies import TABLES
from tests.oracles import regression


def test_collections(client):
    (X, y), model = regression(), DistributedGLMCV(alphas=8, l1_ratio=1, cv=3)
    folds = np.concatenate([fold_numbers(n, 3, b"") for n in (70, 70, 60)])
    expected = DistributedGLMCV(alphas=8, l1_ratio=1, cv=PredefinedSplit(folds)).fit(X, y)
    with client.as_current():
        model.fit(*(lazy := (da.from_array(X, chunks=(70, 4)), da.from_array(y, chunks=100))))
        assert_allclose(model.scores_, expected.scores_)
        assert_allclose(model.coef_path_, expected.coef_path_, atol=1e-12)
        assert_allclose(model.score(*lazy), expected.score(X, y))
        with pytest.raises(ValueError, match="cv must be an integer"):
            model.set_params(cv=KFold()).fit(*lazy)


def test_a_wide_lasso(client):
    (X, y), model = regression(40, 500), DistributedGLMCV(alphas=8, l1_ratio=1, cv=2)
    folds = np.tile(fold_numbers(20, 2, b""), 2)
    expected = DistributedGLMCV(alphas=8, l1_ratio=1, cv=PredefinedSplit(folds)).fit(X, y)
    with client.as_current():
        model.fit(da.from_array(X, chunks=(20, 500)), da.from_array(y, chunks=20))
    assert_allclose(model.scores_, expected.scores_)
    assert_allclose(model.coef_path_, expected.coef_path_, atol=1e-10)


def test_a_federation_with_a_relay(client):
    tables = dict(enumerate(TABLES[:3]))
    federation = Federation(client, {name: lambda t=t: t for name, t in tables.items()})
    model = DistributedLogisticRegressionCV(
        formula="ill ~ bs(age, df=4) + pain", missing="drop", Cs=3, cv=3, n_agents=4
    )
    expected = model.fit(Federation.from_tables(tables)).scores_
    assert_allclose(model.fit(federation).scores_, expected)
