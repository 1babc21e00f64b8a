"""A search on a federation is one request, and a study holds it to the rules of its parts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.model_selection import GridSearchCV, PredefinedSplit

from distlearn import DistributedGLM as GLM
from distlearn import DistributedGLMCV as GLMCV
from distlearn import DistributedLogisticRegression as Logistic
from distlearn import DistributedLogisticRegressionCV as LogisticCV
from distlearn import Federation, scorer
from distlearn._program.search import quadratic, task
from tests.federation.studies import TABLES, connect, rehearse, rehearse_as, write_study
from tests.makers import clinics
from tests.oracles import error
from tests.search.test_in_memory import ALPHAS, CS, assert_chooses_alike, grid_scores
from tests.sites.studies import InThreads

ILL = {"formula": "ill ~ ns(age, df=2) + dose + pain", "missing": "impute", "standardize": True}
STAY = {"formula": "stay ~ age + dose + sex", "missing": "drop", "l1_ratio": 1}


def ledger(federation):
    return federation._selection.session._engine._sites["a"].ledger.entries


@pytest.mark.parametrize(("in_study", "scoring"), [(False, "roc_auc"), (True, "neg_log_loss")])
def test_it_chooses_as_a_grid_search_of_the_same_folds(tmp_path, in_study, scoring):
    tables = dict(enumerate(TABLES))
    federation = rehearse(tmp_path) if in_study else Federation.from_tables(tables)
    model = LogisticCV(Cs=CS[:2], cv=3, scoring=scoring, **ILL).fit(federation)
    search = GridSearchCV(Logistic(**ILL), {"C": CS[:2]}, cv=3, scoring=scorer(scoring))
    assert_chooses_alike(model, search.fit(federation.folds(3)))
    assert error(model, search.best_estimator_) < 1e-7
    assert scorer(scoring)(model, federation) == pytest.approx(search.score(federation))
    shown = ~np.isnan(model.coef_path_).all(axis=(1, 2))
    assert_array_equal(shown, (model.Cs_ == model.C_) | (not in_study))


def test_a_study_rounds_deviances_and_charges_only_the_refit(tmp_path):
    federation, other = rehearse(tmp_path), rehearse(tmp_path)
    model = GLMCV(alphas=ALPHAS, cv=3, **STAY).fit(federation)
    GLM(alpha=model.alpha_, **STAY).fit(other)
    assert [each.charges for each in ledger(federation)] == [each.charges for each in ledger(other)]
    scoring = scorer("neg_mean_squared_error")
    search = GridSearchCV(GLM(**STAY), {"alpha": ALPHAS}, cv=3, scoring=scoring)
    assert_array_equal(model.scores_, grid_scores(search.fit(federation.folds(3))))
    assert_array_equal(model.scores_, model.scores_.round(1))


def weak_study(folder):
    """A rehearsal whose signal is as small as its scores' rounding, with its rows and folds."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(600, 6)), columns=[*"abcde", "stay"])
    table["stay"] += 0.2 * table.a
    table["ill"] = (table.stay > 0).astype(int)
    columns = dict.fromkeys(table, "number") | {"ill": [0, 1]}
    federation = rehearse(folder, [table[:200], table[200:400], table[400:]], columns=columns)
    sites = federation._selection.session._engine._sites.values()
    folds = np.concatenate([site.current()[1].records.draws % 3 for site in sites])
    return federation, table, PredefinedSplit(folds)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("scoring", ["neg_mean_squared_error", "neg_log_loss"])
def test_a_study_chooses_as_the_pooled_rows_do_where_rounded_losses_tie(tmp_path, scoring, order):
    federation, table, folds = weak_study(tmp_path)
    values = np.geomspace(1e-3, 1, 13)[::order]
    if scoring == "neg_mean_squared_error":
        outcome, name, peer = "stay", "alpha", Lasso(tol=1e-12)
        model = GLMCV(alphas=values, l1_ratio=1)
    else:
        outcome, name, peer = "ill", "C", LogisticRegression(solver="newton-cholesky", tol=1e-12)
        model = LogisticCV(Cs=values, scoring=scoring)
    model.set_params(formula=f"{outcome} ~ a + b + c + d + e", cv=3).fit(federation)
    search = GridSearchCV(peer, {name: values}, cv=folds, scoring=scoring)
    search.fit(table[[*"abcde"]], table[outcome])
    assert getattr(model, f"{name}_") == search.best_params_[name]
    assert model.scores_.mean(axis=0).argmax() != search.best_index_
    assert_array_equal(model.scores_, model.scores_.round(3))


def test_a_tie_of_rounded_counts_warns(tmp_path):
    model = LogisticCV(formula="ill ~ a + b", Cs=[10, 100], cv=3, scoring="accuracy")
    with pytest.warns(UserWarning, match="2 values of C from 10 to 100 tie"):
        assert model.fit(weak_study(tmp_path)[0]).C_ == 10


def test_a_split_is_refused_as_its_sealed_fit_is_and_nothing_is_charged(tmp_path):
    table = clinics.POOLED.assign(sex=np.where(np.arange(401) % 100 == 0, "f", "m"))
    federation = rehearse(tmp_path, clinics.split(table), columns=clinics.COLUMNS)
    with pytest.raises(PermissionError, match="'sex' has a cell with fewer than min_cell"):
        LogisticCV(formula="ill ~ age + sex", cv=3).fit(federation)
    assert not ledger(federation)
    with pytest.raises(PermissionError, match="folds = 3"):
        LogisticCV(formula="ill ~ age").fit(federation)
    with pytest.raises(PermissionError, match="leverage"):
        GLMCV(formula="age ~ poly(chol, 10)", cv=3).fit(federation)
    assert Logistic(formula="ill ~ age + sex").fit(federation).converged_


@pytest.mark.parametrize(
    ("method", "given"), [("_values", np.array([-1.0])), ("_values", 10**9), ("_metric", "r2")]
)
def test_sites_check_a_search_whatever_the_client_does(tmp_path, monkeypatch, method, given):
    monkeypatch.setattr(GLMCV, method, lambda _: given)
    with pytest.raises(PermissionError, match="out of range"):
        GLMCV(cv=3, **STAY).fit(rehearse(tmp_path))


def test_a_search_within_a_split_is_sealed(tmp_path):
    federation = rehearse(tmp_path, folds=4)
    train, test = federation.folds(4)[1:], federation.folds(4)[0]
    model = GLMCV(alphas=ALPHAS, cv=2, **STAY).fit(train)
    scoring = scorer("neg_mean_squared_error")
    search = GridSearchCV(GLM(**STAY), {"alpha": ALPHAS}, cv=2, scoring=scoring).fit(train)
    assert scoring(model, test) == search.score(test)
    for name in "alpha_", "alphas_", "scores_", "coef_path_", "coef_":
        with pytest.raises(AttributeError, match="sealed"):
            getattr(model, name)
    with pytest.warns(ConvergenceWarning) as caught:
        LogisticCV(Cs=[1], cv=3, max_iter=1, **ILL).fit(train)
    assert "3 of the search's 3 fits did not converge, so" in str(caught[-1].message)
    with pytest.raises(ValueError, match="only 3 folds"):
        model.set_params(cv=4).fit(train)


def test_site_processes_serve_it_as_one_request_whose_folds_share_rounds(tmp_path, monkeypatch):
    files, model = write_study(tmp_path), LogisticCV(Cs=3, cv=3, **ILL)
    with InThreads(files), connect(files) as federation:
        scores, rounds = model.fit(federation).scores_, model.n_rounds_
        (asked,) = files.logged("a", "request")
        assert federation.roc_curve(model).tpr.iloc[-1] == 1
    assert "penalty chosen by scores on folds" in asked["request"]["words"]
    monkeypatch.setattr(task, "MAX_TOGETHER", 1)
    assert_allclose(scores, model.fit(rehearse_as(files)).scores_)
    assert rounds < 2 / 3 * model.n_rounds_


def test_site_processes_follow_a_lasso_on_working_sets(tmp_path, monkeypatch):
    formula = "stay ~ age + dose + sex + pain"
    model = GLMCV(formula=formula, alphas=[30, 3, 0.2], cv=3, missing="drop", l1_ratio=1)
    whole = clone(model).fit(rehearse_as(files := write_study(tmp_path)))
    orders, follow = [], quadratic.follow_path
    monkeypatch.setattr(quadratic, "follow_path", lambda *a: orders.append(len(a[0])) or follow(*a))
    monkeypatch.setattr(quadratic, "MAX_LASSO_ORDER", 3)
    with InThreads(files), connect(files) as federation:
        model.fit(federation)
    assert max(orders) == 3 < len(model.coef_)
    assert model.alpha_ == whole.alpha_
    assert_allclose(model.coef_, whole.coef_, atol=1e-8)
