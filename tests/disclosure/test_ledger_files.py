"""The ledger at real sites: among analysts, across restarts, crashes, upgrades and new tables."""

import itertools
import json
import os
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest
from msgspec import structs

from distlearn import DistributedGLM, Federation
from distlearn._cli.main import main
from distlearn._program.fit_request import FitRequest
from distlearn._sites import rehearsal
from distlearn._sites.service import durable
from distlearn._sites.service.audit import AuditLog
from distlearn._sites.service.from_files import study_site
from distlearn._sites.service.ledger_file import LedgerFile
from distlearn._sites.settings.site import read_site
from tests.federation.studies import connect, write_study
from tests.makers.clinics import COLUMNS, POOLED, split
from tests.sites.stored_site import copy_site
from tests.sites.studies import InThreads

TABLES = list(split(POOLED).values())
SECOND_IS_HELD = "leverage. Through the term 'second'"


def fit(federation, terms):
    return DistributedGLM(formula=f"age ~ {terms}", missing="drop").fit(federation)


@pytest.fixture
def files(tmp_path):
    return write_study(
        tmp_path, TABLES, columns=COLUMNS, site=lambda name: {"plan": f"{name}-plan.toml"}
    )


def started(files):
    """The sites, started from their files, with no relay between them and no log."""
    federation = Federation.from_tables(split(POOLED), study=files.study)
    sites = {name: study_site(read_site(files.site(name))) for name in files.sites}
    federation._selection.session._engine._sites = sites
    return federation


def save(files, name, table):
    table.to_csv(path := files.folder / f"{name}.csv", index=False)
    os.utime(path, (1, 1))


def command(capsys, *arguments):
    assert main(list(map(str, arguments))) == 0
    return capsys.readouterr().out


def test_two_analysts_a_restart_an_exception_and_the_audit(files, capsys):
    with InThreads(files), connect(files, "ana") as ana:
        fit(ana, "first")
        sealed = fit(ana.folds(3)[1:], "dose")
    assert b"dose" not in b"".join(sealed._seals_.values())
    with InThreads(files), connect(files, "ben") as ben:
        assert sealed.score(ben) < 0.1
        sealed._seals_["a"] = fit(ben.folds(3)[:2], "dose")._seals_["a"]
        with pytest.raises(PermissionError, match="only models that this study fitted"):
            sealed.score(ben)
        with pytest.raises(PermissionError, match=SECOND_IS_HELD) as caught:
            fit(ben, "second")
        line = re.search(r'allow = \["(\w+)"\]', str(caught.value))
        for name in "abc":
            (files.folder / f"{name}-plan.toml").write_text(line[0])
        with pytest.raises(PermissionError, match=r"not in the plan of 'd'\."):
            fit(ben, "second")
        (files.folder / "d-plan.toml").write_text(line[0])
        assert fit(ben, "second").converged_ and fit(ben, "sex").converged_
        with pytest.raises(PermissionError, match=SECOND_IS_HELD):  # It lets only that through.
            fit(ben, "second + sex")
    audit = command(capsys, "audit", files.site("a"))
    assert "Released to ana: a fit (gaussian) of age ~ first, on 101 of this site's rows" in audit
    assert f"Held as {line[1]}: a fit" in audit and f"by the exception {line[1]}" in audit
    assert audit.count("The plan has changed") == 1
    summary = command(capsys, "audit", files.site("a"), "--summary")
    assert "ben: 8 requests; 4 answered, 3 held, 1 refused, 0 failed; 1 served by" in summary
    assert line[1] in command(capsys, "site", files.site("a"), "--check")

    for name in files.sites:  # Then each has only its log to go by.
        files.audit(name).with_suffix(".ledger.json").unlink()
    with pytest.raises(PermissionError, match=SECOND_IS_HELD):
        fit(started(files), "second + dose")


def test_of_two_requests_at_once_only_one_is_served(files):
    def ask(analyst, terms):
        with connect(files, analyst) as federation:
            try:
                return fit(federation, terms).converged_
            except PermissionError:
                return False

    with InThreads(files), ThreadPoolExecutor() as pool:
        served = list(pool.map(ask, ["ana", "ben"] * 2, ["first", "second", "dose", "sex"]))
    assert sorted(served[:2]) == [False, True] and served[2:] == [True, True]
    ledgers = [
        json.loads(files.audit(name).with_suffix(".ledger.json").read_text()) for name in "abcd"
    ]
    assert all(each["entries"] == ledgers[0]["entries"] for each in ledgers)


def test_a_site_that_dies_at_any_point_loses_no_charge(files, monkeypatch):
    """It dies before each message that it sends, and in the middle of each write."""
    send, write, sync, outcomes = rehearsal._Mailbox.send, os.write, durable.sync_folder, set()

    def dying(function, mine, partly=lambda *_: None):
        def call(*arguments):
            if mine(*arguments) and next(events) == last:
                partly(*arguments)
                raise ConnectionError
            return function(*arguments)

        return call

    def writes_b(descriptor, _):
        return any(
            os.path.samestat(os.fstat(descriptor), each.stat())
            for each in files.folder.glob("b.*.new")
        )

    def restarted():
        for name, site in federation._selection.session._engine._sites.items():
            site.ledger = LedgerFile(files.audit(name), name)
        return federation

    federation = started(files)
    for last in itertools.count():
        for path in [*files.folder.glob("*.ledger.json"), *files.folder.glob("*.npz")]:
            path.unlink()
        events, model = itertools.count(), None
        with monkeypatch.context() as patch, suppress(RuntimeError):
            patch.setattr(rehearsal._Mailbox, "send", dying(send, lambda box, *_: box.agent == 1))
            patch.setattr(os, "write", dying(write, writes_b, lambda to, data: write(to, data[:9])))
            patch.setattr(durable, "sync_folder", dying(sync, lambda path: path.name[0] == "b"))
            model = fit(restarted(), "first")
        sites = (again := restarted())._selection.session._engine._sites.values()
        outcomes.add(n_charged := sum(bool(site.ledger.entries) for site in sites))
        if n_charged:
            with pytest.raises(PermissionError, match=SECOND_IS_HELD):
                fit(again, "second")
            assert all(len(site.ledger.entries) == 1 for site in sites)
        if model is not None:  # It had no event left at which to die.
            assert n_charged == 4 and next(events) == last
            break
    assert outcomes == {0, 3, 4}


def test_a_ledger_that_is_damaged_or_anothers_keeps_the_site_from_starting(files):
    fit(started(files), "first")
    mine, other = (files.audit(name).with_suffix(".ledger.json") for name in "ab")
    texts = {"damaged": mine.read_text()[:99], "that of site 'b'": other.read_text()}
    for cause, text in (texts | {"a newer distlearn": '{"format": 2}'}).items():
        mine.write_text(text)
        with pytest.raises(OSError, match=cause):
            started(files)
    mine.unlink()
    with pytest.raises(PermissionError, match=SECOND_IS_HELD):  # The others still have it.
        fit(started(files), "second")


@pytest.mark.parametrize(
    ("table", "n_lost"),
    [(TABLES[0][20:], 20), (TABLES[0].assign(sex="f"), None)],
    ids=["removed", "changed"],
)
def test_lost_records_hold_every_request_until_the_steward_accepts(files, capsys, table, n_lost):
    fit(federation := started(files), "first")
    save(files, "a", TABLES[0][::-1])
    assert "nothing to accept" in command(capsys, "site", files.site("a"), "--accept-table")
    assert fit(federation, "sex").converged_
    save(files, "a", table)
    with pytest.raises(PermissionError, match=r"^At site 'a'.*--accept-table\.$"):
        federation.describe()
    n_lost = n_lost or (TABLES[0].sex == "m").sum()
    assert f"release: {n_lost}." in command(capsys, "site", files.site("a"), "--accept-table")
    assert fit(federation, "dose").converged_
    with pytest.raises(PermissionError, match=SECOND_IS_HELD):
        fit(federation, "second")


def log_as_released(files, *requests, digest=None):
    for name, site in started(files)._selection.session._engine._sites.items():
        with AuditLog(files.audit(name)) as log:
            for job, request in enumerate(requests):
                asked = {"sites": files.sites, "missing": "drop", "loss": "gaussian"} | request
                log.request(
                    analyst="ana", job=str(job), request=asked, table=digest or site.table().digest
                )
                log.verdict(job=str(job), verdict="answered", bytes_sent=1)


def test_a_log_from_before_the_ledger_is_charged(files):
    fits = [{"kind": "fit", "formula": f"age ~ {terms}"} for terms in ("first", "poly(chol, 10)")]
    classes = {
        "kind": "fit",
        "formula": "ill ~ sex + bs(dose, df=4)",
        "class_weight": "{'n1': 2.0}",
    }
    log_as_released(files, *fits, classes, {"kind": "describe"}, fits[0] | {"kind": "score"})
    federation = started(files)
    assert fit(federation, "first + sex").converged_
    for terms, rule in ("second", SECOND_IS_HELD), ("rate", "rule on rows.*logged"):
        for each in federation, started(files):
            with pytest.raises(PermissionError, match=rule):
                fit(each, terms)


def test_a_log_of_another_table_needs_the_steward(files, capsys):
    log_as_released(files, {"kind": "fit", "formula": "age ~ log(first)"}, digest="00")
    save(files, "a", TABLES[0].assign(first=-1.0))
    with pytest.raises(PermissionError, match="--accept-table"):
        fit(started(files), "sex")
    for name in files.sites:
        assert "cannot tell how many" in command(capsys, "site", files.site(name), "--accept-table")
    with pytest.raises(ValueError, match="log of 0"):  # That fit cannot be worked out again.
        fit(federation := started(files), "sex")
    with pytest.raises(PermissionError, match="rule on rows"):
        fit(federation, "rate")


def test_a_released_sites_files_start(tmp_path):
    site = study_site(read_site(copy_site(tmp_path)))
    assert [entry.request for entry in site.ledger.entries] == [
        "the logged request 'fit' of ill ~ age + sex"
    ]
    assert site.ledger.check_table(site.current()[1]).assumed


def test_refusals_that_depend_on_the_rows_run_out_even_across_a_restart(tmp_path):
    files = write_study(tmp_path, TABLES, columns=COLUMNS, site={"max_refusals_per_day": 2})
    with InThreads(files), closing(connect(files)) as federation:
        for terms in "first + second", "first + second", "first + second", "site", "poly(chol, 10)":
            assert fit(federation, "sex").converged_
            with pytest.raises(PermissionError, match=r"leverage|per_site"):
                fit(federation, terms)
    with pytest.raises(PermissionError, match="max_refusals_per_day"):
        fit(started(files), "sex")


def test_an_analyst_cannot_choose_to_leave_a_fit_on_folds_open(files, monkeypatch):
    of = FitRequest.of
    monkeypatch.setattr(FitRequest, "of", lambda *given: structs.replace(of(*given), sealed=False))
    with pytest.raises(PermissionError, match="must be sealed"):
        fit(started(files).folds(3)[1:], "sex")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[columns]\nallow = ["1"]', "Move it above"),
        ("alow = []", "Did you mean 'allow'"),
        ('allow = "1"', "Expected `array`"),
    ],
)
def test_a_plan_that_cannot_be_read(files, text, cause):
    federation = started(files)
    (files.folder / "a-plan.toml").write_text(text)
    with pytest.raises(RuntimeError, match="cannot read its plan"):
        fit(federation, "sex")
    with pytest.raises(ValueError, match=cause):
        started(files)


def test_a_ledger_that_changes_before_it_is_locked_fails_only_that_request(files, monkeypatch):
    federation = started(files)
    fit(federation, "first")
    ledger = federation._selection.session._engine._sites["b"].ledger

    def lose_the_entries(table):
        monkeypatch.undo()
        offered, ledger.entries = ledger.state(table), []
        return offered

    monkeypatch.setattr(ledger, "state", lose_the_entries)
    with pytest.raises(RuntimeError, match="Try again"):
        fit(federation, "second")
    with pytest.raises(PermissionError, match=SECOND_IS_HELD):
        fit(federation, "second")
