"""One site's ledger of what a study has released, and how the sites keep theirs alike."""

import hashlib
import threading
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from msgspec import structs

from distlearn._network.steps import Steps, union
from distlearn._program.disclosure.charged_columns import ChargedColumns
from distlearn._program.disclosure.charges import Charge, Entry, Tables, decode, encode
from distlearn._program.disclosure.records import Records
from distlearn._program.disclosure.span import Span
from distlearn._utils.arrays import Array
from distlearn._utils.checks import LimitError

NO_ACCOUNT = "none"
COLUMNS_AT_ONCE = 256  # when a span is built again


@dataclass(frozen=True, eq=False)
class StudyTable:
    site: str
    frame: pd.DataFrame
    ids: Array | None
    key: bytes  # the site's secret, for digests

    @cached_property
    def records(self) -> Records:
        return Records.of(self.frame, self.ids, self.key)

    @cached_property
    def people(self) -> Array | None:
        """Each row's person, if anyone has several rows."""
        codes, found = pd.factorize(self.records.draws)
        return codes.astype(np.int32) if len(found) < len(codes) else None


class Spans(NamedTuple):
    """An exception serves one request, so a later one is also checked as if there had been none."""

    ordinary: Span
    whole: Span | None = None  # with the exceptions, if there are any


@dataclass
class Account:
    """The ledger as it bears on today's tables. The sites build it together, and keep it."""

    tables: Tables
    records: Records
    columns: ChargedColumns
    people: Array | None
    spans: Spans

    def follows(self, records: Records) -> bool:
        """Whether it was built on these records, in this order and with this past."""
        own = self.records
        return own.n_accepted == records.n_accepted and own.digests is records.digests


class Ledger:
    """It is kept in memory. A site process's subclass keeps it on disk too."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.records: Records | None = None  # as they were at the last charge
        self.lock = threading.Lock()  # A request holds it from `agree` until it is charged.
        self._account: Account | None = None
        self._digested: tuple[list[Entry] | None, str] = None, ""
        self._followed: tuple[Records, Records | None, Records, int] | None = None

    def follow(self, table: StudyTable) -> tuple[Records, int, set[str]]:
        """The table's records with their past; how many were lost; and any unknown versions."""
        earlier, known = self.records, self._followed
        if known is None or known[0] is not table.records or known[1] is not earlier:
            found = table.records.after(earlier) if earlier else (table.records, 0)
            known = self._followed = table.records, earlier, *found
        sets = (charge.rows for entry in self.entries for charge in entry.charges)
        charged = {version for rows in sets for site, version in rows.tables if site == table.site}
        return known[2], known[3], {each for each in charged if not known[2].knows(each)}

    def check_table(self, table: StudyTable) -> Records:
        records, n_lost, unknown = self.follow(table)
        if n_lost or unknown:
            raise LimitError(
                "Records of its table were removed or changed after results had been released, so "
                "it holds every request. Its steward can restore them, or run `distlearn site` "
                "with --accept-table."
            )
        return records

    def accept(self, table: StudyTable) -> None:
        records, _, unknown = self.follow(table)
        assumed = *records.assumed, *sorted(unknown)
        accepted = replace(records, assumed=assumed, n_accepted=records.n_accepted + 1)
        self.keep(self.entries, accepted)

    def state(self, table: StudyTable) -> str:
        """A digest of the entries, and one of the account, if that still holds for this table."""
        entries, account, records = self.entries, self._account, self.check_table(table)
        if (digested := self._digested)[0] is not entries:
            digested = self._digested = entries, _digest([encode(entries)])
        if account is None or not account.follows(records):
            return f"{digested[1]} {NO_ACCOUNT}"
        bases = [span.basis.data for span in filter(None, account.spans)]
        return f"{digested[1]} {_digest([encode(account.tables), *bases])}"

    def agree(self, table: StudyTable, tables: Tables, states: Collection[str]) -> Steps[Account]:
        """Sites whose ledgers differ, as after a crash, go on from their union."""
        account, lacking = self._account, any(each.endswith(NO_ACCOUNT) for each in states)
        if len({state.split()[0] for state in states}) > 1:
            united = yield from union([[encode(entry).decode() for entry in self.entries]])
            self.keep(merged(map(decode, united)), self.records)
        if account is None or lacking or len(states) > 1 or account.tables != tables:
            self._account = account = None  # So that two are never held.
            self._account = account = yield from self._build(table, tables)
        return account

    def add(
        self, entry: Entry, account: Account, spans: Spans, replacing: Entry | None = None
    ) -> None:
        entries = [each for each in self.entries if each is not replacing]
        self.keep(merged([*entries, entry]), account.records)
        account.spans = spans

    def settle(self, entry: Entry) -> None:
        """Of an entry from a log that cannot be worked out again, keep only the rows."""
        settled = structs.replace(entry, charges=entry.charges[:1], checked=True)
        self.keep(merged([*self.entries, settled]), self.records)
        self._account = None

    def keep(self, entries: list[Entry], records: Records | None) -> None:
        self.entries, self.records = entries, records

    def __getstate__(self) -> tuple[list[Entry], Records | None]:
        return self.entries, self.records

    def __setstate__(self, state: tuple[list[Entry], Records | None]) -> None:
        Ledger.__init__(self)
        self.keep(*state)

    def _build(self, table: StudyTable, tables: Tables) -> Steps[Account]:
        records = self.check_table(table)
        columns = ChargedColumns(table.site, table.frame, records, table.key)
        charges: dict[bool, list[Charge]] = {False: [], True: []}
        for entry in self.entries:
            charges[entry.excepted] += entry.charges if entry.checked else ()
        yield from columns.find(each.rows for listed in charges.values() for each in listed)
        ordinary = yield from _span_of(Span(np.zeros(len(table.frame))), columns, charges[False])
        whole = (yield from _span_of(ordinary, columns, charges[True])) if charges[True] else None
        return Account(tables, records, columns, table.people, Spans(ordinary, whole))


def merged(entries: Iterable[Entry]) -> list[Entry]:
    """Each once, in one order. One that has been checked stands for its form in a log."""
    distinct = {(entry.number, encode(entry)): entry for entry in entries}
    ordered = [distinct[key] for key in sorted(distinct)]
    seen = {entry.identifier for entry in ordered if entry.checked}
    kept = []
    for entry in ordered:
        if entry.checked or entry.identifier not in seen:
            kept.append(entry)
            seen.add(entry.identifier)
    return kept


def _span_of(span: Span, columns: ChargedColumns, charges: Sequence[Charge]) -> Steps[Span]:
    blocks = span.lacking(columns.blocks(charges))
    batches = np.cumsum([each.width for each in blocks], dtype=int) // COLUMNS_AT_ONCE
    for batch in np.unique(batches):
        span = yield from span.extended([blocks[at] for at in np.flatnonzero(batches == batch)])
    return span


def _digest(parts: Iterable[bytes | memoryview]) -> str:
    return hashlib.sha256(b"".join(map(bytes, parts))).hexdigest()
