"""Kaplan-Meier curves and the log-rank test on a federation, and their plot."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

from distlearn import DistributedLogisticRegression, Federation, plot_survival
from tests.makers.survival import by_site, cohort, rehearsal

ROWS = cohort(900)
BY_SEX = "Surv(years, died) ~ sex"


def federate(rows=ROWS, min_cell=5):
    return Federation.from_tables(by_site(rows), min_cell=min_cell)


def survival(rows, times, weights=1.0, time="years", start=-1):
    """By the definition."""
    at, stop = np.unique(rows[time])[:, None], rows[time].to_numpy()
    weights = np.broadcast_to(weights, len(rows))
    events = ((stop == at) & (rows.died.to_numpy() == 1)) @ weights
    falls = events / (((stop >= at) & (np.asarray(start) < at)) @ weights)
    return np.r_[1, np.cumprod(1 - falls)][np.searchsorted(at[:, 0], np.add(times, 1e-9))]


def check_near(table, rows, by, tolerance):
    for name, shown in table.groupby("group"):
        assert_allclose(
            shown.survival, survival(rows[rows[by] == name], shown.time), atol=tolerance
        )
    expected = survdiff(rows.years, rows.died, rows[by])[0]
    assert abs(table.attrs["logrank"]["statistic"] ** 0.5 - expected**0.5) < 0.15


@pytest.mark.parametrize("time", ["years", "months"])
@pytest.mark.parametrize("in_study", [False, True])
def test_with_a_min_cell_of_1_it_is_exact(tmp_path, time, in_study):
    federation = rehearsal(tmp_path, ROWS, min_cell=1) if in_study else federate(min_cell=1)
    table = federation.kaplan_meier(f"Surv({time}, died) ~ grade")
    assert list(table) == ["group", "time", "at_risk", "events", "survival", "ci_low", "ci_high"]
    for name, rows in ROWS.groupby("grade"):
        exact, own = SurvfuncRight(rows[time], rows.died), table[table.group == name]
        assert_allclose(own.time, np.r_[0, np.unique(rows[time])])
        own = own[own.events > 0]
        assert_allclose(own.survival, exact.surv_prob, atol=1e-12)
        assert_array_equal(own[["at_risk", "events"]], np.c_[exact.n_risk, exact.n_events])
        error = np.log(own.survival / own.ci_low)[:-1] / 1.959964
        assert_allclose(error, (exact.surv_prob_se[:-1] / exact.surv_prob[:-1]), rtol=1e-6)
    chi2, p = survdiff(ROWS[time], ROWS.died, ROWS.grade)
    assert table.attrs["logrank"] == pytest.approx({"statistic": chi2, "df": 2, "pvalue": p})


def test_late_entry_at_given_times():
    times = [0.5, 3, 7.5, 1000]
    table = federate(min_cell=1).kaplan_meier("Surv(entry, months, died) ~ 1", times)
    assert_allclose(table.survival, survival(ROWS, times, time="months", start=ROWS.entry))
    assert table.at_risk.tolist() == [((ROWS.entry < t) & (ROWS.months >= t)).sum() for t in times]
    assert table.events.cumsum().tolist() == [ROWS.died[ROWS.months <= t].sum() for t in times]
    test = federate(min_cell=1).kaplan_meier("Surv(entry, months, died) ~ sex").attrs["logrank"]
    entry = ROWS.entry + 0.5  # statsmodels has a row at risk at its entry.
    assert_allclose(test["statistic"], survdiff(ROWS.months, ROWS.died, ROWS.sex, entry=entry)[0])
    grid = federate().kaplan_meier("Surv(entry, months, died) ~ 1")
    assert_allclose(grid.survival, survival(ROWS, grid.time, 1, "months", ROWS.entry), atol=0.02)


def test_weights_give_robust_limits_and_a_robust_test():
    rows, times = ROWS[:120], [2, 6]
    formula = "Surv(entry, months, died) ~ sex + weights(w)"
    table = federate(rows, 1).kaplan_meier(formula, times)

    def influences(function, weights):
        return (
            np.array(
                [
                    function(weights * (1 + 1e-6 * e)) - function(weights)
                    for e in np.eye(len(weights))
                ]
            )
            / 1e-6
        )

    for name, own in rows.groupby("sex"):

        def logs(weights, own=own):
            return np.log(survival(own, times, weights, "months", own.entry))

        shown, moves = table[table.group == name], influences(logs, own.w.to_numpy())
        assert_allclose(np.log(shown.survival), logs(own.w))
        error = np.log(shown.survival / shown.ci_low) / 1.959964
        assert_allclose(error, np.linalg.norm(moves, axis=0), rtol=1e-5)
    stop, men = rows.months.to_numpy(), rows.sex.to_numpy() == "m"
    at_risk = (stop >= stop[:, None]) & (rows.entry.to_numpy() < stop[:, None])

    def score(weights):
        return (weights * rows.died) @ (men - at_risk @ (weights * men) / (at_risk @ weights))

    expected = score(rows.w) ** 2 / np.sum(influences(score, rows.w.to_numpy()) ** 2)
    assert_allclose(table.attrs["logrank"]["statistic"], expected, rtol=1e-5)


@pytest.mark.parametrize("in_study", [False, True])
def test_on_a_grid_no_step_has_a_small_count(tmp_path, in_study):
    federation = rehearsal(tmp_path, ROWS) if in_study else federate()
    table = federation.kaplan_meier(BY_SEX)
    check_near(table, ROWS, "sex", 0.01)
    edges = np.r_[np.unique(table.time), np.inf]
    counts = pd.crosstab(pd.cut(ROWS.years, edges), [ROWS.sex, ROWS.died])
    assert len(edges) > 15 and ((counts == 0) | (counts >= 5)).all(axis=None)
    for name, own in table.groupby("group"):
        assert own.events.tolist()[1:] == counts[name, 1].tolist()[:-1]
        assert own.at_risk.tolist() == counts[name].sum(axis=1)[::-1].cumsum()[::-1].tolist()
    snapped = federation.kaplan_meier(BY_SEX, times=[edges[3] * 1.01, 99])
    assert snapped.time.tolist() == [edges[3], edges[-2]] * 2
    assert snapped.events.sum() == table.events.sum() and federation.kaplan_meier(BY_SEX).equals(
        table
    )


def test_a_later_curve_merges_the_steps_of_the_first(tmp_path):
    study = rehearsal(tmp_path, ROWS).query("years > 0").assign(t="years * 2")
    first = study.kaplan_meier("Surv(t, died) ~ grade")
    second = study.assign(u="years * 2").kaplan_meier("Surv(u, died) ~ 1")
    assert not second.attrs["rounded"] and set(second.time) <= set(first.time)


def test_with_no_such_grid_it_is_rounded():
    rows = ROWS.assign(died=1 * (ROWS.index > 2))  # Three rows are censored.
    table = federate(rows).kaplan_meier(BY_SEX)
    assert table.attrs["rounded"] and not (table[["at_risk", "events"]] % 5).any(axis=None)
    check_near(table, rows, "sex", 0.01)
    assert (table.ci_low <= table.survival).all() and (table.survival <= table.ci_high).all()
    for _, own in table.groupby("group"):
        assert (own.survival.diff()[1:] <= 0).all() and (-own.at_risk.diff() >= own.events)[
            1:
        ].all()


def test_two_curves_that_differ_by_a_few_patients(tmp_path):
    """Of six who lack a marker one died early, and the curves' difference would say when."""
    died = ROWS.index[(ROWS.months == 3) & (ROWS.died == 1)][0]
    lacking = ROWS.index.isin([died, *ROWS.index[(ROWS.months > 6) & (ROWS.died == 0)][:5]])
    rows = ROWS.assign(months=ROWS.months.clip(0, 7), marker=ROWS.marker.mask(lacking))

    def difference(federation):
        parts = federation, federation.dropna("marker")
        first, second = (each.kaplan_meier("Surv(months, died) ~ 1", range(1, 6)) for each in parts)
        return (first.events - second.events).tolist(), second.attrs["rounded"]

    assert difference(federate(rows)) == ([0, 0, 1, 0, 0], False)
    found, rounded = difference(rehearsal(tmp_path, rows))
    assert rounded and found != [0, 0, 1, 0, 0]


def test_on_a_weighted_cohort_and_with_people_counted(tmp_path):
    study = rehearsal(tmp_path, ROWS, study={"id": "patient", "repeated": True})
    model = DistributedLogisticRegression(formula="sex ~ age + marker").fit(study)
    table = study.weighted(model, "overlap").kaplan_meier(BY_SEX)
    for place, (name, rows) in enumerate(ROWS.groupby("sex")):
        own, weights = table[table.group == name], 1 - model.predict_proba(rows)[:, place]
        assert_allclose(own.survival, survival(rows, own.time, weights), atol=0.01)
        assert_allclose(own.at_risk.iloc[0], weights.sum())
        steps = [np.searchsorted(own.time, rows.years), rows.died]
        assert rows.groupby(steps).patient.nunique().min() >= 5


@pytest.mark.parametrize(
    ("formula", "error", "cause"),
    [
        ("died ~ sex", ValueError, "needs a formula such as"),
        ("Surv(years, died) ~ log(age)", ValueError, "plain columns"),
        ("Surv(years, died) ~ sex + strata(grade)", ValueError, "plain columns"),
        ("Surv(years, died) ~ age", PermissionError, "as a number"),
        ("Surv(years, died) ~ site", PermissionError, "per_site_results"),
        ("Surv(years, died) ~ rare", PermissionError, "too few events or rows"),
        ("Surv(years, died) ~ sx", ValueError, "Did you mean 'sex'"),
    ],
)
def test_refusals(tmp_path, formula, error, cause):
    rows = ROWS.assign(rare=1 * (ROWS.index < 4))
    with pytest.raises(error, match=cause):
        rehearsal(tmp_path, rows, rare=[0, 1]).kaplan_meier(formula)


@pytest.mark.parametrize("min_cell", [1, 5])
def test_the_plot_has_the_numbers_at_risk(min_cell):
    rows = ROWS.assign(sex=ROWS.sex.map({"f": "$f^$", "m": "_m"}))
    ax = plot_survival(federate(rows, min_cell).kaplan_meier(BY_SEX))
    ax.figure.draw_without_rendering()
    expected = ["Number at risk"]
    for name, own in rows.groupby("sex"):
        expected += [name, *(str((own.years > each).sum()) for each in ax.get_xticks())]
    assert [each.get_text() for each in ax.texts[:-1]] == expected and len(expected) > 9
    with pytest.raises(ValueError, match="kaplan_meier"):
        plot_survival(rows)


@pytest.mark.parametrize("min_cell", [1, 5])
def test_robust_limits_take_a_persons_rows_together(tmp_path, min_cell):
    """A copy of each row adds no information, if it is the same person's."""
    once, formula = ROWS.assign(patient=range(len(ROWS))), "Surv(years, died) ~ sex + weights(w)"
    people, tables = {"id": "patient", "repeated": True}, []
    for rows in once, pd.concat([once, once]):
        study = rehearsal(tmp_path / str(len(rows)), rows, study=people, min_cell=min_cell)
        tables.append(study.kaplan_meier(formula))
    shown = ["time", "survival", "ci_low", "ci_high"]
    assert_allclose(tables[1][shown], tables[0][shown], atol=1e-9 if min_cell == 1 else 0.06)
    tests = [each.attrs["logrank"]["statistic"] for each in tables]
    assert tests[1] == pytest.approx(tests[0], rel=1e-9 if min_cell == 1 else 0.1)


def test_splitting_a_persons_time_at_risk_changes_no_robust_limit(tmp_path):
    whole, formula = ROWS.assign(patient=range(len(ROWS)), entry=0.0), "Surv(entry, years, died)"
    middle, tables = whole.years / 2, []
    halves = pd.concat([whole.assign(years=middle, died=0), whole.assign(entry=middle)])
    for rows in whole, halves:
        settings = {"study": {"id": "patient", "repeated": True}, "min_cell": 1}
        study = rehearsal(tmp_path / str(len(rows)), rows, **settings)
        tables.append(study.kaplan_meier(f"{formula} ~ sex + weights(w)", times=[0.2, 0.5, 1]))
    assert_allclose(*(each[["survival", "ci_low", "ci_high"]] for each in tables))
    assert_allclose(*(each.attrs["logrank"]["statistic"] for each in tables))
