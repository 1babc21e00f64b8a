"""Errors and tests where weights, few rows, aliasing, a penalty or imputation could mislead."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn.feature_selection import RFE
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

from distlearn import DistributedGLM as GLM
from distlearn import DistributedHuberRegressor as Huber
from distlearn import DistributedLogisticRegression as Logistic
from distlearn import Faults, Federation, likelihood_ratio_test, plot_forest

pytestmark = pytest.mark.filterwarnings("ignore:The columns .* are aliased")

rng = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "age": rng.uniform(30, 80, 240),
        "arm": rng.choice(["a", "b"], 240),
        "ward": rng.choice(["u", "v", "w"], 240),
        "x": rng.normal(size=240),
        "w": 1 / rng.uniform(0.05, 0.9, 240),
        "kind": rng.integers(3, size=240),
    }
)
ROWS["y"] = ROWS.age / 10 + (ROWS.arm == "b") + rng.normal(size=240)
ROWS["ill"] = (ROWS.x + rng.logistic(size=240) > 0).astype(int)
ROWS["cost"], ROWS["falls"] = rng.gamma(3, np.exp(ROWS.x / 3)), rng.poisson(np.exp(1 + ROWS.x / 3))
SITES = np.arange(240) % 12
FAMILIES = {
    "y": (GLM, {}, sm.families.Gaussian()),
    "cost": (GLM, {"family": "gamma"}, sm.families.Gamma(sm.families.links.Log())),
    "falls": (GLM, {"family": "poisson"}, sm.families.Poisson()),
    "ill": (Logistic, {"C": np.inf}, sm.families.Binomial()),
}


def model_of(outcome, terms, cov_type, **more):
    others = {"kind": (Logistic, {"C": np.inf}), "huber": (Huber, {})}
    kind, parameters = (FAMILIES | others)[outcome][:2]
    formula = f"{outcome.replace('huber', 'y')} ~ {terms}"
    return kind(formula=formula, cov_type=cov_type, random_state=0, **parameters | more)


def assert_same(table, pooled):
    expected = np.c_[pooled.params, pooled.bse, pooled.tvalues, pooled.pvalues, pooled.conf_int()]
    assert_allclose(table, expected, rtol=1e-5)


@pytest.mark.parametrize("outcome", FAMILIES)
@pytest.mark.parametrize("unit", [1, 1e-4])
def test_a_sandwich_weighs_each_score_before_squaring(outcome, unit):
    model = model_of(outcome, "arm + x + weights(w)", "HC0").fit(ROWS.assign(w=ROWS.w * unit))
    pooled = smf.glm(f"{outcome} ~ arm + x", ROWS, family=FAMILIES[outcome][2], var_weights=ROWS.w)
    assert_same(
        model.summary(), pooled.fit(cov_type="HC0", tol=1e-13, use_t=outcome in ("y", "cost"))
    )


@pytest.mark.parametrize("faults", [None, Faults(loss=0.2)])
def test_one_fraction_at_one_site_decides_for_all(faults):
    table = ROWS.assign(w=ROWS.w.round().mask(ROWS.index == 7, 2.5))
    model = model_of("y", "arm + weights(w)", "HC0", faults=faults).fit(table, sites=SITES)
    assert_same(
        model.summary(), smf.wls("y ~ arm", table, weights=table.w).fit(cov_type="HC0", use_t=True)
    )


def test_counts_that_carry_rounding_are_still_counts():
    table = ROWS.assign(w=np.nextafter(3, 4))
    found = model_of("ill", "x + weights(w)", "nonrobust").fit(table).summary()
    assert_same(found, smf.logit("ill ~ x", pd.concat([ROWS] * 3)).fit(disp=0))


@pytest.mark.parametrize("outcome", ["huber", "kind"])
@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
def test_equal_fractions_are_no_weights_at_all(outcome, cov_type):
    more = {"alpha": 0} if outcome == "huber" else {}
    weighted = model_of(outcome, "x", cov_type, **more).fit(ROWS, None, 0.003, SITES)
    plain = model_of(outcome, "x", cov_type, **more).fit(ROWS, sites=SITES)
    assert_allclose(weighted.summary(), plain.summary(), rtol=1e-5)


def test_clusters_with_weights_count_the_rows():
    table = ROWS.assign(w=ROWS.w / ROWS.w.sum())
    model = model_of("y", "arm + x + weights(w)", "cluster").fit(table, sites=SITES)
    pooled = smf.wls("y ~ arm + x", table, weights=table.w)
    assert_same(model.summary(), pooled.fit("qr", "cluster", {"groups": SITES}, use_t=True))


@pytest.mark.parametrize("outcome", ["y", "cost"])
def test_classical_errors_take_fractions_as_precisions(outcome):
    table = ROWS.assign(w=ROWS.w.mask(ROWS.index < 9, 0))
    model = model_of(outcome, "arm + x + weights(w)", "nonrobust").fit(table)
    used, formula = table[9:], f"{outcome} ~ arm + x"
    pooled = smf.glm(formula, used, family=FAMILIES[outcome][2], var_weights=used.w)
    pooled = pooled.fit(tol=1e-13, use_t=True)
    assert_same(model.summary(), pooled)
    likelihood = smf.wls(formula, used, weights=used.w).fit().llf if outcome == "y" else pooled.llf
    assert (model.dispersion_, model.log_likelihood_) == pytest.approx((pooled.scale, likelihood))


@pytest.mark.parametrize("outcome", ["ill", "kind", "falls", "huber"])
def test_classical_errors_otherwise_refuse_fractions(outcome):
    model = model_of(outcome, "x + weights(w)", "nonrobust")
    with pytest.raises(ValueError, match=r"not all whole numbers.*Use cov_type='HC0'"):
        model.fit(ROWS)
    assert not hasattr(model, "coef_")


def test_likelihood_ratios_take_precisions_but_no_sampling_weights():
    def compare(cov_type):
        terms = "age + weights(w)", "age + ward + weights(w)"
        return likelihood_ratio_test(*(model_of("y", each, cov_type).fit(ROWS) for each in terms))

    small, large = (
        smf.wls(each, ROWS, weights=ROWS.w).fit() for each in ("y ~ age", "y ~ age + ward")
    )
    assert compare("nonrobust").pvalue == pytest.approx(large.compare_f_test(small)[1])
    with pytest.raises(ValueError, match="Sampling weights"):
        compare("HC0")


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
@pytest.mark.filterwarnings("ignore:Cluster-robust")
def test_few_rows_or_sites_give_t_and_f(cov_type):
    table, sites = ROWS[:16], SITES[:16] % 4
    model = model_of("y", "ward + age", cov_type).fit(table, sites=sites)
    options = {"groups": sites} if cov_type == "cluster" else None
    pooled = smf.ols("y ~ ward + age", table).fit("qr", cov_type, options, use_t=True)
    assert_same(model.summary(), pooled)
    tests, expected = model.test_terms(), pooled.f_test(np.eye(4)[1:3])
    assert tests.loc["ward"].tolist() == pytest.approx([2 * expected.fvalue, 2, expected.pvalue])
    assert tests.attrs["df_resid"] == expected.df_denom == (3 if options else 12)


def test_huber_has_the_residual_degrees_of_freedom():
    table = model_of("huber", "age", "nonrobust").fit(ROWS[:12]).summary()
    assert_allclose(table["p_value"], 2 * stats.t.sf(abs(table["z"]), 10))


@pytest.mark.parametrize("outcome", ["y", "cost", "falls", "huber"])
@pytest.mark.parametrize("cov_type", ["HC0", "sampling"])
def test_a_level_of_one_row_has_no_sandwich(outcome, cov_type):
    table = ROWS.assign(arm=ROWS.arm.mask(ROWS.index == ROWS.falls.argmax(), "c"))
    model = model_of(outcome, "arm + x", cov_type).fit(table)
    with pytest.warns(UserWarning, match=r"terms 'arm\[T.c\]' rest on a single row"):
        found = model.summary()
    assert found["std_err"].isna().tolist() == [False, False, True, False]
    with pytest.warns(match="single row"), pytest.warns(match="'arm' have no test"):
        assert model.test_terms()["p_value"].isna().tolist() == [False, True, False]
    if outcome != "huber":  # The row that has its own coefficient tells nothing of the others.
        rest = smf.glm(f"{outcome} ~ arm + x", table[table.arm != "c"], family=FAMILIES[outcome][2])
        assert_allclose(found["std_err"].dropna(), rest.fit(cov_type="HC0", tol=1e-13).bse, 1e-6)


def test_a_reference_level_of_one_row_spoils_every_comparison_with_it():
    table = ROWS.assign(arm=ROWS.arm.mask(ROWS.index == 5, "c"))
    with pytest.warns(UserWarning, match="single row"):
        found = model_of("y", "C(arm, ref='c') + x", "HC0").fit(table).summary()
    assert found["std_err"].isna().tolist() == [True, True, True, False]


def test_a_level_of_one_site_has_no_clustered_error():
    table = ROWS.assign(treated=1.0 * (SITES == 3))
    with pytest.warns(UserWarning, match="terms 'treated' rest on .* a single site"):
        found = model_of("y", "age + treated", "cluster").fit(table, sites=SITES).summary()
    pooled = smf.ols("y ~ age + treated", table).fit("qr", "cluster", {"groups": SITES})
    assert_allclose(found["std_err"], [*pooled.bse[:2], np.nan], rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
@pytest.mark.parametrize("huge", [1e7, -1e10])
def test_a_huge_outcome_leaves_the_other_levels_their_errors(cov_type, huge):
    table = ROWS.assign(y=ROWS.y.mask(ROWS.index == (ROWS.ward == "w").argmax(), huge))
    found = model_of("y", "ward", cov_type).fit(table, sites=SITES).summary()["std_err"]
    levels = ROWS.groupby("ward").y
    moves = (ROWS.y - levels.transform("mean")) / levels.transform("size")
    moves = (pd.get_dummies(ROWS.ward).mul(moves, axis=0)).eval("v = v - u")[["u", "v"]]
    if cov_type == "cluster":
        moves = moves.groupby(SITES).sum() * np.sqrt(12 / 11 * 239 / 237)
    assert_allclose(found[:2], np.linalg.norm(moves, axis=0), rtol=1e-5)


@pytest.mark.usefixtures("sparse_blocks")
def test_a_sandwich_of_many_sparse_columns():
    X = sparse.random(3000, 40, 0.02, "csr", random_state=0)
    y = np.random.default_rng(0).normal(size=3000)
    pooled = sm.OLS(y, sm.add_constant(X.toarray())).fit(cov_type="HC0")
    found = GLM(cov_type="HC0", n_agents=2).fit(X, y).covariance_
    assert_allclose(found, pooled.cov_params(), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("outcome", [*FAMILIES, "kind", "huber"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
@pytest.mark.filterwarnings("ignore:Cluster-robust")
def test_an_empty_reference_cell_drops_the_last_column(outcome, cov_type):
    kept = (ROWS.arm != "a") | (ROWS.ward != "u")
    table = ROWS.assign(cell=1.0 * ((ROWS.arm == "b") & (ROWS.ward == "v")))[kept]
    more = {"alpha": 1e-8} if outcome == "huber" else {}  # A penalty differs between the two.
    full, reduced = (
        model_of(outcome, terms, cov_type, **more).fit(table, sites=SITES[kept])
        for terms in ("arm * ward", "arm + ward + cell")
    )
    with pytest.warns(UserWarning, match=r"'arm\[T.b\]:ward\[T.w\]'\)? are aliased"):
        found, tests = pickle.loads(pickle.dumps(full)).summary(), full.test_terms()
    assert_allclose(found.dropna(how="all"), reduced.summary(), rtol=1e-4)
    assert_allclose(tests, reduced.test_terms(), rtol=1e-4)


@pytest.mark.parametrize("parameters", [{}, {"backend": "admm"}, {"alpha": 1e-7}], ids=str)
def test_later_columns_go_first_whatever_their_units(parameters):
    X = pd.DataFrame({"sum": ROWS.age + ROWS.x, "age": 1e3 * ROWS.age + 5, "x": ROWS.x})
    X = X.assign(a=1.0 * (ROWS.arm == "a"), b=1.0 * (ROWS.arm == "b"), w=ROWS.w)
    model = GLM(cov_type="nonrobust", random_state=0, **parameters).fit(X, ROWS.y)
    with pytest.warns(UserWarning, match="terms 'x', 'b' are aliased"):
        found = model.summary().dropna()
    assert_same(found, sm.OLS(ROWS.y, sm.add_constant(X.drop(columns=["x", "b"]))).fit())


def test_a_spline_of_mostly_zeros_is_tested():
    table = ROWS.assign(packs=np.where(ROWS.x < 0.3, 0, ROWS.w))
    with warnings.catch_warnings(action="ignore"):
        full = model_of("y", "bs(packs, df=5)", "nonrobust").fit(table)
        _, df, p_value = full.test_terms().iloc[1]
    residual, spare = np.sum((table.y - full.predict(table)) ** 2), 239 - df
    statistic = (239 * table.y.var() - residual) / df / (residual / spare)
    assert p_value == pytest.approx(stats.f.sf(statistic, df, spare))


def test_a_strong_penalty_keeps_its_twin_columns():
    X = ROWS[["x"]].assign(twin=ROWS.x)
    model = Logistic(C=0.05, cov_type="nonrobust").fit(X, ROWS.ill)
    with pytest.raises(ValueError, match="'x', 'twin'"):
        model.summary()
    assert_allclose(model.summary(approximate=True)["coef"][1:], model.coef_[0])


def test_a_separating_term_has_no_sandwich():
    table = ROWS.assign(marker=ROWS.ill * (ROWS.ward == "u"))
    with pytest.warns(match="separation"):
        found = model_of("ill", "x + marker", "HC0").fit(table).summary()
    rest = smf.logit("ill ~ x", table[table.marker == 0]).fit(disp=0, cov_type="HC0")
    assert_allclose(found["std_err"], [*rest.bse, np.nan], rtol=1e-4)


def with_gaps(n_rows):
    """Two columns share the gaps, and one row has both."""
    half = n_rows // 2
    x = ROWS.x.mask(ROWS.index <= half)
    return ROWS.assign(x=x, age=ROWS.age.mask((half <= ROWS.index) & (ROWS.index < n_rows)))


@pytest.mark.parametrize(
    ("model", "table", "remedy"),
    [
        (model_of("ill", "x", "nonrobust", C=1.0), ROWS.assign(x=ROWS.x / 10), "C=np.inf"),
        (model_of("y", "arm", "HC0", alpha=0.1), ROWS, "alpha=0"),
        (model_of("huber", "x", "HC0"), ROWS.assign(x=ROWS.y / 1e4 + ROWS.x / 1e4), "alpha=0"),
        (model_of("y", "x + age", "HC0", missing="impute"), with_gaps(13), 'missing="drop"'),
    ],
)
def test_misleading_tables_are_refused_until_asked_for(model, table, remedy):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    model = pickle.loads(pickle.dumps(model.fit(table)))
    for report in model.summary, model.test_terms, lambda **more: plot_forest(model, **more):
        with pytest.raises(ValueError, match=f"{remedy}.*approximate=True"):
            report()
        with warnings.catch_warnings(action="error"):
            report(approximate=True)
    pyplot.close()
    assert_allclose(model.summary(approximate=True)["coef"][1:], np.ravel(model.coef_))


@pytest.mark.parametrize("form", ["formula", "dense", "sparse", "federation"])
def test_a_twentieth_of_the_rows_may_be_filled(form):
    def summary(table):
        if form in ("dense", "sparse"):
            X = table[["x", "age"]].to_numpy()
            rows = (sparse.csr_array(X) if form == "sparse" else X), table.y
            return GLM(cov_type="HC0", missing="impute").fit(*rows).summary()
        tables = {"p": table[:20], "q": table[20:]}
        rows = Federation.from_tables(tables) if form == "federation" else table
        return model_of("y", "x + age", "HC0", missing="impute").fit(rows).summary()

    filled = with_gaps(12).fillna(with_gaps(12)[["x", "age"]].mean())
    pooled = smf.ols("y ~ x + age", filled).fit(cov_type="HC0", use_t=True)
    assert_same(summary(with_gaps(12)), pooled)
    with pytest.raises(ValueError, match="Over 5% of the rows"):
        summary(with_gaps(13))


def test_a_likelihood_ratio_after_much_imputation_is_refused():
    table = with_gaps(100)
    fits = [model_of("ill", each, "HC0", missing="impute").fit(table) for each in ("w", "w + x")]
    with pytest.raises(ValueError, match="Over 5% of the rows"):
        likelihood_ratio_test(*fits)
    table = table.fillna({"x": table.x.mean()})
    small, large = (smf.logit(each, table).fit(disp=0).llf for each in ("ill ~ w", "ill ~ w + x"))
    found = likelihood_ratio_test(*fits, approximate=True)
    assert found.statistic == pytest.approx(2 * (large - small))


def test_a_likelihood_ratio_does_not_pass_over_clusters():
    fits = [model_of("ill", each, "cluster").fit(ROWS, sites=SITES) for each in ("1", "x")]
    with pytest.raises(ValueError, match=r"independent.*Use test_terms"):
        likelihood_ratio_test(*fits)
    expected = smf.logit("ill ~ x", ROWS).fit(disp=0).llr_pvalue
    assert likelihood_ratio_test(*fits, approximate=True).pvalue == pytest.approx(expected, 1e-5, 0)


def test_levels_and_names_stay_text():
    wipe, prices = "\x1b[2J\u202e", "$5 to $10 <b>"
    table = ROWS.assign(ward=ROWS.ward.map({"u": "!", "v": f"v{wipe}", "w": prices}))
    federation = Federation.from_tables({"p": table[::2], "q": table[1::2]})
    by_level = model_of("y", "C(ward, ref='!')", "HC0").fit(federation)
    X = ROWS[["x", "age"]].set_axis([f"v{wipe}", prices], axis=1)
    by_class = Logistic(C=np.inf, cov_type="HC0").fit(X, table.ward)
    tables = by_level.summary(), by_class.summary(), by_class.test_terms(), federation.describe()
    for each in (*tables, tables[0].round(2)):
        for text in repr(each), each.to_string(), each._repr_html_():
            assert "\x1b" not in text and "\u202e" not in text
            assert r"v\x1b[2J\u202e" in text and "$5 to $10" in text
        assert "tex2jax_ignore" in text and "<b>" not in text
    assert f"v{wipe}" in tables[2].index and f"v{wipe}" in set(tables[3]["level"])


def test_elimination_by_standardised_coefficients_is_as_after_a_scaler():
    X = ROWS[["age", "x", "w"]].assign(age=ROWS.age * 1e3)
    scaled = make_pipeline(StandardScaler(), GLM())
    found = RFE(scaled, n_features_to_select=1, importance_getter=lambda steps: steps[-1].coef_)
    expected = RFE(LinearRegression(), n_features_to_select=1).fit(scale(X), ROWS.y).ranking_
    assert found.fit(X, ROWS.y).ranking_.tolist() == expected.tolist()
    in_units = RFE(GLM(standardize=True), n_features_to_select=1).fit(X, ROWS.y)
    assert (expected[0], in_units.ranking_[0]) == (1, 3)
