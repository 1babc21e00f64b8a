"""One request's turn at the ledger: what it is charged, and whether it is held."""

import hashlib
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
from msgspec import structs

from distlearn._network.steps import Steps, decide_array, total
from distlearn._program.disclosure.charges import Bins, Charge, Entry, Rows, RowSet, encode
from distlearn._program.disclosure.ledger import Account, Ledger, Spans
from distlearn._program.disclosure.ledger_rules import LeverageRule, RowRule, Trial
from distlearn._program.disclosure.rules import FULL, MAX_ENTRIES, Policy
from distlearn._utils.arrays import Array
from distlearn._utils.checks import RefusalError, list_names

MAX_CURVE_BINS = 40  # Each is a column that every later request is checked against.
# A hold never gives a count or a value.
ON_ROWS = (
    "the rule on rows. It differs from an earlier request in fewer than min_cell rows, which the "
    "two results together would single out. That request was for {}"
)
FILL_GAPS = 'If a model drops those rows, try missing="impute"'
ON_LEVERAGE = "the rule on leverage. Through {} it would{} single out a row"


class Turn:
    """Every site takes the same steps. Nothing is charged before `commit`."""

    def __init__(
        self,
        ledger: Ledger,
        account: Account,
        policy: Policy,
        words: str,
        allowed: Collection[str] | None,
        end: Callable[[], None] = lambda: None,
    ) -> None:
        """`allowed` has the identifiers in this site's plan. None holds nothing, for a request that
        was served before there was a ledger. `end` lets the next request have its turn.
        """
        self._ledger, self._policy, self._words, self._allowed = ledger, policy, words, allowed
        self.account, self._spans, self.end = account, account.spans, end
        # An exception must not outlast the tables for which it was given.
        epochs = [*dict.fromkeys(entry.tables for entry in ledger.entries), account.tables]
        self.identifier = identifier_of(words, epochs.index(account.tables))
        self._repeated = [each for each in ledger.entries if each.identifier == self.identifier]
        self.excepted, self.held = any(each.excepted for each in self._repeated), False
        self.entry: Entry | None = None  # once it is in the ledger
        self._charges: list[Charge] = []
        self._pending: list[Charge] = []
        self._new_rows = False
        self._rows = RowRule(ledger.entries, account, policy)
        self._leverage = LeverageRule(account, policy)

    def compare_rows(self, sets: Sequence[RowSet]) -> Steps[None]:
        """The rule on rows. Their indicators are charged with whatever is charged next."""
        yield from self.account.columns.find(sets)
        self._pending += map(Rows, sets)
        self._new_rows |= not all(map(self._rows.same, sets))
        if near := (yield from self._rows.conflict(sets)):
            yield from self._hold(ON_ROWS.format(near.entry.request), self._pending, FILL_GAPS)

    def charge(self, charges: Sequence[Charge] = ()) -> Steps[None]:
        """The rule on leverage."""
        charges, self._pending = [*self._pending, *charges], []
        trial = yield from self._try(charges)
        if trial.fails and not self.excepted:
            name, alone = yield from self._leverage.culprit(self._spans, charges)
            beside = "" if alone else ", beside the results that have been released,"
            yield from self._hold(ON_LEVERAGE.format(name, beside), [] if alone else charges)
        self._adopt(charges, trial)

    def check_alone(self, charges: Sequence[Charge]) -> Steps[None]:
        """The rule on leverage, as if the ledger were empty. Nothing is charged."""
        nothing = self._leverage.no_spans()
        if (yield from self._leverage.trial(nothing, charges)).fails:
            name, _ = yield from self._leverage.culprit(nothing, charges)
            yield from self._hold(ON_LEVERAGE.format(name, ""), [])

    def charge_what_fits(
        self, sets: Sequence[RowSet], choices: Mapping[str, Sequence[Charge]]
    ) -> Steps[Sequence[str]]:
        """Charge as many of a table's columns as will go, in order, and give the others' names.

        A table that would single out a new record is held whole, since it was served without that.
        """
        yield from self.charge(list(map(Rows, sets)))
        everything = [each for charges in choices.values() for each in charges]
        if not (trial := (yield from self._try(everything))).fails or self.excepted:
            self._adopt(everything, trial)
            return []
        if trial.fails_on_added:
            yield from self.charge(everything)
            return []
        left_out = []
        for name, charges in choices.items():
            if not (yield from self.charge_if_room(charges)):
                left_out.append(name)
        return left_out

    def charge_count(self, rows: RowSet, count: int = 0) -> Steps[float | None]:
        """Charge these rows' count if both rules allow. If not, give a number to round instead."""
        yield from self.account.columns.find([rows])
        if near := (yield from self._rows.conflict([rows])):
            (known,) = yield from total(np.array([[self.account.columns.mask(near.rows).sum()]]))
            return float(known + np.sign(count - known) * self._policy.small_guess)
        yield from self.charge()
        if not (yield from self.charge_if_room([Rows(rows)])):
            return float(count)
        self._new_rows |= not self._rows.same(rows)
        return None

    def charge_if_room(self, charges: Sequence[Charge], share: float = 1.0) -> Steps[bool]:
        """Only if they take at most this share of each row's room."""
        if not (trial := (yield from self._try(charges, share))).fails:
            self._adopt(charges, trial)
        return not trial.fails

    def charged(self) -> list[Charge]:
        return [each for entry in self._ledger.entries for each in entry.charges]

    def coarsen(self, charges: Sequence[Bins]) -> Steps[Array]:
        """Charge a curve with those of its edges that take at most half of each row's room."""
        yield from self.charge([Rows(each.rows) for each in charges])
        edges = np.array(charges[0].edges)
        before = [c for entry in self._repeated for c in entry.charges if isinstance(c, Bins)]
        if before:  # Otherwise each repeat would take half of the room that is left.
            edges = np.intersect1d(edges, before[0].edges)
        if len(edges) >= MAX_CURVE_BINS:
            edges = edges[np.linspace(0, len(edges) - 1, MAX_CURVE_BINS - 1).round().astype(int)]
        while len(edges):
            cut = [structs.replace(each, edges=tuple(edges.tolist())) for each in charges]
            if not (trial := (yield from self._try(cut, share=0.5))).fails:
                self._adopt(cut, trial)
                break
            shares = self.account.columns.shares(cut[0], trial.offending)
            nearest = np.searchsorted((edges[1:] + edges[:-1]) / 2, shares)
            votes = np.bincount(nearest, minlength=len(edges))
            edges = edges[(yield from decide_array(votes[None], lambda summed: summed == 0))]
        return edges

    def commit(self, replacing: Entry | None = None, sums_follow: bool = False) -> Steps[None]:
        """A request that adds nothing to the ledger is not entered.

        No result may leave before all sites have the entry. Any further sum shows that they do.
        """
        yield from self.charge()
        before, spans = self.account.spans, self._spans
        if self.excepted:
            spans = Spans(before.ordinary, spans.whole or spans.ordinary)
        grown = [(each or old.ordinary).keys for old in (before, spans) for each in old]
        curve = not self._repeated and any(isinstance(each, Bins) for each in self._charges)
        if grown[:2] == grown[2:] and not (self._new_rows or curve or replacing):
            return
        entries = self._ledger.entries
        if len(entries) >= MAX_ENTRIES and not replacing:
            raise RefusalError(FULL.format(f"{MAX_ENTRIES:,} requests"))
        new = Entry(len(entries), self.identifier, self._words, self.account.tables, ())
        entry = structs.replace(replacing or new, checked=True)
        self.entry = structs.replace(entry, charges=tuple(self._charges), excepted=self.excepted)
        self._ledger.add(self.entry, self.account, spans, replacing)
        if not sums_follow:
            yield from total(np.zeros((1, 1), np.int64))

    def _adopt(self, charges: Sequence[Charge], trial: Trial) -> None:
        self._spans = trial.spans
        self._charges += [c for c in charges if not (isinstance(c, Rows) and c in self._charges)]

    def _try(self, charges: Sequence[Charge], share: float = 1.0) -> Steps[Trial]:
        return self._leverage.trial(self._spans, charges, share)

    def _hold(self, cause: str, charges: Sequence[Charge], otherwise: str = "") -> Steps[None]:
        """Raise, unless every site lets this request through. Other rows may suit `charges`."""
        if self.excepted or self._allowed is None:
            self.excepted = True
            return
        sites, columns = [site for site, _ in self.account.tables], self.account.columns
        own = [site == columns.site and self.identifier not in self._allowed for site in sites]
        if not (lacking := (yield from total(np.array([own], np.int64)))).any():
            self.excepted = True
            return
        remedy = (yield from self._rows.remedy(charges, self._try)) if charges else ""
        remedy = remedy or otherwise
        self.held, names = True, [sites[place] for place in np.flatnonzero(lacking)]
        raise RefusalError(
            f"The request is held by {cause}. {f'{remedy}. Or use' if remedy else 'Use'} other "
            "terms or columns. Or ask for an exception: every site must add it to its plan, as "
            f'allow = ["{self.identifier}"]. It is not in the plan of {list_names(names, most=30)}.'
        )


def identifier_of(words: str, epoch: int) -> str:
    """It is too long for an analyst to find another request that an exception would let through."""
    return hashlib.sha256(encode([words, epoch])).hexdigest()[:16]
