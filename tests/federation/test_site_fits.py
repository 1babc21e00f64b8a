"""Fits at site processes: they are the pooled ones, and nobody receives one site's part."""

import os
import pickle
import re
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from msgspec import structs
from numpy.testing import assert_allclose
from sklearn.base import clone

import distlearn
from distlearn import DistributedGLM, DistributedHuberRegressor
from distlearn import DistributedLogisticRegression as Logistic
from distlearn._network.protocols.masked import NARROW, WIDE, Slots
from distlearn._network.steps import Union
from distlearn._program.fit_request import FitReport
from distlearn._program.requests import ANSWER_CODEC
from distlearn._sites.transport import messages
from distlearn._sites.transport.masked_link import MaskedLink
from tests.federation.studies import TABLES, TERMS, connect, write_study
from tests.sites.studies import InThreads

POOLED = pd.concat(TABLES, ignore_index=True)
MODEL = Logistic(formula=f"ill ~ {TERMS}", missing="drop", C=np.inf, cov_type="HC0")
STATE = "[0-9a-f]{64} ([0-9a-f]{64}|none)"
LABEL = rf'\["[a-d]", "[0-9a-f]{{32}}", "[0-9a-f]{{64}}", "{STATE}", 10, 5, 0.9\]|{STATE}'


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    files = write_study(tmp_path_factory.mktemp("study"), study={"weights": ["age"]})
    with InThreads(files) as running, connect(files) as running.federation:
        yield running


def test_the_fit_is_statsmodels(running):
    model, expected = clone(MODEL).fit(running.federation), smf.logit(MODEL.formula, POOLED)
    expected, summary = expected.fit(cov_type="HC0", disp=False, tol=1e-12), model.summary()
    assert_allclose(summary[["coef", "std_err"]].T, [expected.params, expected.bse], rtol=1e-8)
    assert (model.agent_n_samples_, model.n_samples_) == (None, expected.nobs)
    assert model.graph_.number_of_edges() == 3
    assert distlearn.plot_network(model).get_title() == f"4 agents, {len(POOLED)} rows"
    plt.close("all")


@pytest.mark.parametrize("backend", ["nrc", "jc", "gdc"])
@pytest.mark.parametrize(
    "model",
    [
        Logistic(formula="pain ~ age + sex", missing="drop", class_weight="balanced"),
        DistributedHuberRegressor(formula="stay ~ dose + pain", missing="impute", topology="ring"),
        DistributedGLM(formula="dose ~ scale(stay) + weights(age)", family="gamma", missing="drop"),
        DistributedGLM(formula="stay ~ ns(age, df=3) * sex"),
    ],
    ids=["logistic", "huber", "glm", "ns"],
)
def test_every_estimator_and_backend(running, model, backend):
    expected = clone(model).fit(POOLED)
    found = clone(model).set_params(backend=backend).fit(running.federation)
    assert_allclose(found.coef_, expected.coef_, atol=1e-6)
    stored = pickle.loads(pickle.dumps(found))
    assert_allclose(stored.score(running.federation), found.score(POOLED), atol=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        DistributedGLM(formula="age ~ sex", family="negative_binomial", cov_type="HC0"),
        DistributedGLM(formula="age ~ sex", family="quasipoisson", cov_type="nonrobust"),
        DistributedGLM(formula="ill ~ age", family="binomial", link="cloglog", cov_type="HC0"),
    ],
    ids=lambda model: model.family,
)
def test_the_further_families(running, model):
    found, expected = clone(model).fit(running.federation), clone(model).fit(POOLED)
    assert_allclose(found.summary(), expected.summary(), rtol=1e-6, atol=1e-12)
    stored = pickle.loads(pickle.dumps(found))
    assert_allclose(stored.score(running.federation), expected.score(POOLED), atol=1e-9)


def test_a_site_with_no_rows_yet_takes_part(tmp_path):
    files = write_study(tmp_path, [TABLES[0][:0], *TABLES])
    with InThreads(files), connect(files) as federation:
        found, expected = clone(MODEL).fit(federation), clone(MODEL).fit(POOLED)
        assert_allclose(found.summary(), expected.summary(), rtol=1e-6)
        assert_allclose(found.score(federation), expected.score(POOLED))
        assert federation.describe().query("column == 'age'")["mean"].item() == round(
            POOLED.age.mean(), 1
        )
        assert clone(MODEL).fit(federation.folds(3)[:2]).converged_


def test_splines_a_lasso_and_a_fit_that_does_not_converge(running):
    model = DistributedGLM(formula="stay ~ bs(age, knots=[53]) + dose + sex * pain", missing="drop")
    model.set_params(alpha=0.05, l1_ratio=1.0)
    found, expected = clone(model).fit(running.federation), clone(model).fit(POOLED)
    assert_allclose(found.coef_, expected.coef_, atol=1e-7)
    assert_allclose(found.score(running.federation), expected.score(POOLED))
    with pytest.warns(UserWarning, match="max_iter=1"):
        assert not clone(MODEL).set_params(max_iter=1).fit(running.federation).converged_


def test_two_analysts_and_a_copy_in_another_process(running):
    copy = pickle.dumps(running.federation.folds(3)[1:])
    assert running.files.key("ana").read_bytes().split()[-1] not in copy
    with (
        pickle.loads(copy) as ana,
        connect(running.files, "ben") as ben,
        ThreadPoolExecutor() as pool,
    ):
        models = pool.map(lambda rows: clone(MODEL).fit(rows), [ana, ben.folds(3, 7)[1:]])
        first, second = (ben.roc_curve(model) for model in models)
    assert_allclose(first, second, rtol=1e-12)
    assert {each["analyst"] for each in running.files.logged("a", "request")} == {"ana", "ben"}


def whole_study(federation):
    model = clone(MODEL).fit(federation)
    tables = federation.describe(), federation.calibration(model), federation.roc_curve(model)
    scores = [distlearn.scorer(name)(model, federation) for name in ("roc_auc", "f1")]
    counts = model.n_samples_, model.n_dropped_, model.n_iter_, model.n_rounds_, model.n_bytes_
    numbers = [each.select_dtypes("number") for each in (*tables, model.summary(), model.history_)]
    return [*numbers, scores, counts]


def test_the_deal_does_not_show_and_no_message_is_one_sites_sum(tmp_path, monkeypatch):
    """Here one site has a single row, and each site lacks some level."""
    ordered = POOLED.sort_values(["pain", "age"])
    dealt = [ordered[:1], ordered[1:130], ordered[130:230], ordered[230:]]
    parts, decided, reduce, broadcast = [], [0.0], MaskedLink.reduce, MaskedLink.broadcast

    def record(link, step):
        if (total := step.total if isinstance(step, Union) else step) is not None:
            # A site with one row can add a number that it has just been sent.
            parts.append(np.setdiff1d(total.parts[0], list(decided)).astype(float))
        return reduce(link, step)

    def record_decision(link, *decision):
        reply = broadcast(link, *decision)
        decided.extend(n for each in reply.fields if each is not None for n in each.ravel())
        return reply

    with InThreads(files := write_study(tmp_path / "first")), connect(files) as federation:
        expected, files = whole_study(federation), write_study(tmp_path, dealt)
    monkeypatch.setattr(MaskedLink, "reduce", record)
    monkeypatch.setattr(MaskedLink, "broadcast", record_decision)
    with InThreads(files, record=True) as recorded, connect(files) as federation:
        for found, wanted in zip(whole_study(federation), expected, strict=True):
            assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)

    # A number with a long mantissa is in a message only if it was put there.
    # One that several sites add, such as a coefficient, is no site's own.
    values, repeats = np.unique(
        np.concatenate([np.unique(each) for each in parts]), return_counts=True
    )
    values = values[repeats == 1]
    own = {struct.pack("<d", each) for each in values[values != values.round(6)]}
    own = {each for each in own if each.count(0) < 3}  # What is left by cancelling is short too.
    totals, subtotals = set(), 0
    for site in files.sites:
        for heard in recorded.heard[site]:
            if heard.sender == "ana":
                continue
            message = messages.BETWEEN_SITES.decode(heard.data, len(heard.data))
            if isinstance(message, messages.Subtotal):
                # Only thresholds and digests travel as labels. An unmasked slot is mostly one byte.
                assert all(re.fullmatch(LABEL, each) for each in message.labels)
                subtotals += bool(message.slots)
                assert (
                    len(message.slots) < 64
                    or np.bincount(list(message.slots)).max() < len(message.slots) / 6
                )
            else:
                totals.add(heard.data)
    assert subtotals > 100 and len(own) > 300
    plain = Slots(values[-5:], WIDE), Slots(values[-5:], NARROW)
    assert all(np.bincount(list(each.to_bytes())).max() > each.n_bytes / 6 for each in plain)
    at_relay = b"".join(recorded.at_relay)
    at_analyst = b"".join(each.data for each in recorded.heard["ana"])
    for seen in at_relay, at_analyst, b"".join(totals):
        windows = {seen[at : at + 8] for at in range(len(seen))}
        assert not own & windows
    assert not [
        word for word in ("sharp", "missing", "logistic", "dose") if word.encode() in at_relay
    ]

    # Every site gives the analyst the same answer, but for its signature, version and bytes.
    answers = [
        messages.TO_ANALYST.decode(each.data, len(each.data)) for each in recorded.heard["ana"]
    ]
    reports = [ANSWER_CODEC.decode(each.answer) for each in answers]
    fits = [each for each in reports if isinstance(each, FitReport)]
    assert len(fits) == 4 and {each.n_rows for each in fits} == {None}
    assert (
        len({(each.result.x.tobytes(), *(row.objective for row in each.history)) for each in fits})
        == 1
    )
    tables = {ANSWER_CODEC.encode(structs.replace(each, version="")) for each in reports[4:]}
    assert len(tables) == len(answers[4:]) / 4


def test_a_changed_table_is_read_again_and_a_bad_one_is_not_quoted(tmp_path, caplog):
    files = write_study(tmp_path, TABLES[:3])

    def save(table):
        table.to_csv(tmp_path / "a.csv", index=False)
        os.utime(tmp_path / "a.csv", (1, 1))

    with InThreads(files), closing(connect(files)) as federation:
        before = DistributedGLM(formula="stay ~ age").fit(federation)
        more = pd.concat([TABLES[0], TABLES[3]])
        save(more.assign(sex=np.r_[TABLES[0].sex, ["Jo Bloggs"] * len(TABLES[3])]))
        with pytest.raises(RuntimeError, match=r"'a': It cannot read the column 'sex'") as caught:
            federation.describe()
        assert "Bloggs" in caplog.text and "Bloggs" not in str(caught.value)
        after = clone(before).fit(federation)  # It does not use that column.
        assert after.n_samples_ == before.n_samples_ + len(TABLES[3])
        assert after.data_version_ != before.data_version_
        save(more.drop(columns="sex"))
        with pytest.raises(RuntimeError, match=r"site 'a': It cannot read its table"):
            clone(before).fit(federation)
    assert len({each["table"] for each in files.logged("a", "request")}) == 3
