"""A study's site: its rules, its ledger, and then the job that every engine runs.

A site process and a rehearsal both answer by this code. It needs no extra.
"""

import hashlib
import json
import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
from msgspec import structs

from distlearn._engines.agent import answers_over, lone_batch
from distlearn._engines.failures import SiteError
from distlearn._network.codec import CodecError
from distlearn._network.link import Link
from distlearn._network.steps import union
from distlearn._program.disclosure.charges import Tables, encode
from distlearn._program.disclosure.ledger import Ledger, StudyTable
from distlearn._program.disclosure.rules import Policy
from distlearn._program.disclosure.study_gate import StudyGate
from distlearn._program.disclosure.turn import Turn
from distlearn._program.request import Answer
from distlearn._program.requests import ANSWER_CODEC, REQUEST_CODEC, Site, job_for
from distlearn._rows.blocks.threads import shared_cores
from distlearn._rows.formula.description import SITE
from distlearn._rows.rows import RawRows
from distlearn._rows.site_data import SiteData
from distlearn._sites.service import memory, signatures
from distlearn._sites.service.asked import MAX_TEXT, Asked
from distlearn._sites.service.logged import replay
from distlearn._sites.service.refusals import Refusals
from distlearn._sites.service.vocabulary import ListedJob
from distlearn._sites.settings.plan import Draft, Plan
from distlearn._sites.settings.study import Study
from distlearn._sites.table.errors import TableError
from distlearn._sites.table.loaded import LoadedTable
from distlearn._utils.checks import InputError, LimitError, RefusalError

MANY_ROWS = 50_000  # A job on fewer leaves too little behind to be worth returning.
MAX_REQUEST = 2**21  # bytes; a request takes many times its size once it is decoded
STAYS = (
    "The cause could quote rows, so it stays there: ask the site to run `distlearn site` with "
    "--check."
)

logger = logging.getLogger("distlearn")


@dataclass
class StudySite:
    name: str
    policy: Policy
    study: Study
    keyring: signatures.Keyring
    table: Callable[[], LoadedTable]
    plan: Callable[[], Plan]
    ledger: Ledger
    refusals: Refusals
    draft: Draft | None = None  # A rehearsal notes each definition, where a site looks it up.
    _table: StudyTable | None = None

    def current(self) -> tuple[LoadedTable, StudyTable]:
        loaded, table = self.table(), self._table
        if table is None or table.frame is not loaded.frame:
            table = StudyTable(self.name, loaded.frame, loaded.ids, self.keyring.secret)
            self._table = table
        return loaded, table

    def open(self, request: bytes, sites: tuple[str, ...]) -> "OpenRequest":
        opened = OpenRequest(self)
        try:
            opened.read(request, sites)
        except TableError as error:
            logger.error("%s", error)
            opened.refusal = SiteError(f"It cannot read its table. {STAYS}")
        except CodecError:
            opened.refusal = SiteError(
                "It cannot read the request. Install the same release of distlearn on all hosts."
            )
        except Exception as error:
            opened.refusal = error
        return opened


@dataclass
class OpenRequest:
    site: StudySite
    logged: dict[str, Any] = field(default_factory=lambda: {"kind": "unreadable"})
    noted: dict[str, Any] = field(default_factory=dict)
    table_digest: str = ""
    refusal: Exception | None = None
    _turn: Turn | None = None

    def read(self, data: bytes, sites: tuple[str, ...]) -> None:
        """Make every check that needs no other site."""
        if len(data) > MAX_REQUEST:
            raise RefusalError("The request is larger than a site reads. Use a smaller model.")
        site, study, given = self.site, self.site.study, REQUEST_CODEC.decode(data)
        self.logged = {"kind": given.kind, "words": given.reveals().words[:MAX_TEXT]}
        self._asked = asked = Asked(given, site.name, study, site.keyring)
        self.logged = asked.logged()
        loaded, self._table = site.current()
        self.table_digest = loaded.digest
        asked.check()
        if set(sites) != set(study.sites):
            raise RefusalError("Every site takes part in every job, as each keeps the ledger.")
        for name in asked.stages[-1].read:
            if name in loaded.faults:
                logger.error("%s", loaded.faults[name])
                raise SiteError(f"It cannot read the column {name!r} of its table. {STAYS}")
        try:
            self._plan = site.plan()
            approved = site.draft or self._plan.approved(study.columns)
        except (OSError, ValueError) as error:
            logger.error("%s", error)
            raise SiteError("It cannot read its plan. Tell the site's owner.") from None
        self.logged["plan"] = self._plan.digest
        for model in asked.request.models:
            if model.from_elsewhere:
                approved.require_model(model.digest())
        approved.require(asked.stages)
        site.refusals.check()
        self.logged["accepted"] = site.ledger.check_table(self._table).n_accepted

    def run(self, link: Link) -> bytes:
        assert self.refusal is None
        try:
            with ExitStack() as turn:
                answer = self._answer(link, turn) if self._asked.request.needs_ledger else Answer()
        except (InputError, RefusalError) as error:
            if not isinstance(error, LimitError):
                self._count_refusal(error)
            raise
        finally:
            if self._turn and self._turn.entry:
                self.noted["charge"] = json.loads(encode(self._turn.entry))
        if len(self._table.frame) > MANY_ROWS:
            memory.return_freed_memory()
        # The key keeps the analyst from testing a guess at the table.
        version = hashlib.blake2b(self.table_digest.encode(), key=self._table.key).hexdigest()
        return ANSWER_CODEC.encode(structs.replace(answer, version=version[:32]))

    def _answer(self, link: Link, locked: ExitStack) -> Answer:
        site, table, asked, request = self.site, self._table, self._asked, self._asked.request
        held = Site(data := self._data(), site.policy).read(request)
        policy, tables, states = self._take_turn(link, locked)
        account = link.run(site.ledger.agree(table, tables, states))
        link.run(replay(site.ledger, account, table, policy))
        self._turn = Turn(site.ledger, account, policy, asked.words, self._plan.allow, locked.close)
        gate = StudyGate(asked.disclosure, policy, site.policy, self._turn, asked.row_sets(tables))
        with shared_cores() as threads:
            batch = lone_batch(int(link.agents[0]), held, link.network, threads)
            job = job_for(request, replace(batch, frugal=True), gate)
            vocabulary = request.vocabulary(request.cohort(data), asked.study)
            (answer,) = answers_over(ListedJob(job, vocabulary), link)
        self.noted["rows"] = gate.n_own_rows
        if self._turn.excepted:
            self.noted["exception"] = self._turn.identifier
        return request.released(answer, gate, asked.signer)

    def _data(self) -> SiteData:
        """Only the columns that the request has declared."""
        table, cluster = self._table, self._asked.disclosure.cluster
        # A table needs a column, even if only its rows are counted.
        names = self._asked.stages[-1].read or table.frame.columns[:1]
        frame = pd.DataFrame({name: table.frame[name] for name in names}, copy=False)
        if cluster not in (None, SITE):
            frame[cluster] = range(len(frame)) if table.people is None else table.people
        rows = RawRows(frame, None, None)
        return SiteData([rows], name=table.site, draws=table.records.draws, people=table.people)

    def _take_turn(self, link: Link, locked: ExitStack) -> tuple[Policy, Tables, set[str]]:
        """Wait for the ledger, and compare thresholds, tables' versions and ledgers' states.

        The first site waits before it offers its own, and the others after they have heard it. So
        all sites take the requests in that site's order, and none can wait for another for good.
        """
        site, own = self.site, self.site.policy

        def lock() -> None:
            while not site.ledger.lock.acquire(timeout=0.1):
                link.check()
            locked.callback(site.ledger.lock.release)

        if first := site.name == next(iter(site.study.sites)):
            lock()
        # Each site opens its own seal, and an analyst could have sent those of different models.
        models = [(each.digest(), each.trained) for each in self._asked.request.models]
        digest, version = hashlib.sha256(encode(models)).hexdigest(), self._table.records.version
        state = site.ledger.state(self._table)
        mine = [site.name, version, digest, state, own.min_rows, own.min_cell, own.max_leverage]
        # A site's own thresholds hold even if the reply leaves them out.
        heard = [*map(json.loads, link.run(union([[json.dumps(mine)]]))), mine]
        if not first:
            lock()
        site.refusals.check()
        names, versions, digests, offered, min_rows, min_cell, leverage = zip(*heard, strict=True)
        if len(set(digests)) > 1:
            raise RefusalError(signatures.NOT_OURS)
        # Only the first site held its lock, so an earlier request may have been under way.
        if len(states := set(offered)) > 1:
            states = set(link.run(union([[site.ledger.state(self._table)]])))
        elif site.ledger.state(self._table) != state:
            raise SiteError("An earlier request reached its ledger and not the others. Try again.")
        by_site = dict(zip(names, versions, strict=True))
        tables = tuple((name, by_site[name]) for name in site.study.sites)
        return Policy(max(min_rows), max(min_cell), site.study, min(leverage)), tables, states

    def _count_refusal(self, error: Exception) -> None:
        folds = self._asked.request.rows.some_folds
        if self._turn and self._turn.held:
            self.noted["hold"], folds = self._turn.identifier, ()
        told = self._asked.words, folds, str(error), self.table_digest
        self.noted["refusal"] = hashlib.sha256(encode(told)).hexdigest()[:16]
        self.site.refusals.add(self.noted["refusal"])
