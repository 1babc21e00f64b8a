"""The job that tabulates survival curves, with no count from 1 to `min_cell` - 1.

Steps are merged on counts alone, as a calibration curve's bins are.
"""

import json
import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from itertools import product
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from distlearn._network.steps import Steps, decide, decide_array, total
from distlearn._program.disclosure.counts import DIGITS, merge_bins, person_shares
from distlearn._program.disclosure.gate import Gate
from distlearn._program.disclosure.models import check_formula
from distlearn._program.disclosure.rounding import round_curves
from distlearn._program.disclosure.rules import Disclosure, Study
from distlearn._program.fit_request import formula_vocabulary
from distlearn._program.formula.levels import agree_on_levels
from distlearn._program.formula.rows import TableRows, group_rows
from distlearn._program.job import Batch
from distlearn._program.reports.report import PooledJob, PooledRequest
from distlearn._program.sums.quantiles import Sample
from distlearn._program.survival.edges import exact_times, round_edges
from distlearn._program.survival.life_table import LifeTable
from distlearn._program.survival.risk_sets import TimedRows
from distlearn._rows.formula.description import Formula
from distlearn._rows.formula.fitted import Levels
from distlearn._rows.formula.matrix import as_fitted
from distlearn._rows.formula.text import formula_text
from distlearn._rows.rows import Rows
from distlearn._rows.site_data import Cohort, Used
from distlearn._rows.survival import SURVIVAL, as_written
from distlearn._utils.arrays import Array
from distlearn._utils.checks import InputError, RefusalError

COLUMNS = "time", "at_risk", "events", "survival", "ci_low", "ci_high"
MAX_GROUPS = 20
# Of the events. Where censorings are rare, one step can span most of a curve, and bias the rest.
LARGEST_STEP = 1 / 3
MAX_CELLS = 80  # groups times steps in a study, whose later requests are checked against each
FORMS = (
    "A survival curve needs a formula such as 'Surv(years, died) ~ arm', or '~ 1' for one curve. "
    "Its terms are plain columns of levels, which are crossed, and any weights(column)."
)
FEW_EVENTS = (
    "A group has too few events or rows for a curve, as no step may show fewer than min_cell. "
    "Merge its level with another, or leave it out of the cohort."
)


class HeldRows(NamedTuple):
    rows: Rows
    used: Used


class _Cuts(NamedTuple):
    """Edges between which these are each 0 or at least `min_cell`."""

    shown: Array  # a group's events, its censorings and its entries
    coarse: bool  # One step of those has too many of the events.
    rounded: Array  # all groups' events, and all that happens
    tested: Array  # all groups' events
    few: bool  # A group has too few events or rows in all.


class KaplanMeierRequest(PooledRequest, frozen=True, kw_only=True):
    kind: ClassVar[str] = "kaplan_meier"
    formula: Formula

    def __post_init__(self) -> None:
        formula = self.formula
        plain = not any(each.needs_numbers or each.derived for each in formula.factors)
        if not (formula.times and plain) or formula.groups or formula.offsets:
            raise ValueError(FORMS)

    def reveals(self) -> Disclosure:
        return Disclosure.of_model("the survival curves of", self.formula, "drop")

    def read(self, cohort: Cohort) -> HeldRows:
        (rows,) = cohort.data.read_for_formula(self.formula, labels=False, missing="drop")
        return HeldRows(cohort.cut(rows), cohort.used_of(rows, self.formula, "drop", False))

    def job(self, batch: Batch[HeldRows], gate: Gate) -> "KaplanMeierJob":
        return KaplanMeierJob(self, batch, gate)

    def check(self, study: Study) -> None:
        check_formula(self.grouped(), study)

    def vocabulary(self, cohort: Cohort, study: Study) -> Collection[str]:
        return formula_vocabulary(self.formula, cohort.data, study)

    def logged(self) -> dict[str, object]:
        return {"formula": formula_text(self.formula)}

    def grouped(self) -> Formula:
        """Numbers too are taken as levels."""
        terms = tuple((replace(each, basis="C"),) for each in self.formula.factors)
        return replace(self.formula, terms=terms)


class KaplanMeierJob(PooledJob[KaplanMeierRequest, HeldRows]):
    """Its values have an entry for each of `COLUMNS`, group and time. Its label has the rest."""

    def tabulate(self) -> Steps[tuple[Array, tuple[str, ...]]]:
        yield from self._agree_on_groups()
        rows, formula, exact = self._rows, self.request.formula, self.policy.shows_any_count
        late = len(formula.times) == 2
        whole = np.isclose(rows.weights, rows.weights.round(), 1e-9, 0)
        sums = [np.bincount(rows.owners, each, rows.n_agents) for each in (~whole, rows.weights)]
        n_fractions, weight = yield from total(np.column_stack(sums) * 1.0)
        robust = bool(n_fractions or self.request.rows.weighting)
        # Each row has an event or a censoring, and with late entry also an entry.
        self._index = index = np.tile(np.arange(len(rows.y)), 1 + late)
        self._kinds = np.r_[1 - rows.y["event"], np.full(len(rows.y), 2)][: len(index)].astype(int)
        self._times = np.r_[rows.y["stop"], rows.y["start"]][: len(index)]
        times = Sample(self._times, self._shares(0 * index), rows.owners[index], rows.n_agents)
        finding = exact_times(times) if exact else round_edges(times, self.policy, closed=True)
        edges = fine = yield from finding
        if exact:
            rounded, tested = False, fine
            yield from self.gate.charge_curve(self._levels, formula, np.empty(0))
        else:
            edges, tested, rounded = yield from self._choose_edges(fine, weight != self.n_rows)
        table = LifeTable.of(rows, len(self._groups), edges, None if rounded else fine[0] * late)
        table = table._replace(people=self.held[0].used.whose)
        (at_risk, events), curves = yield from table.curves(robust)
        values = np.ones((len(COLUMNS), len(self._groups), len(edges) + 1))
        values[0], values[2] = np.r_[0, as_written(edges)], np.pad(events, [(0, 0), (1, 0)])
        values[1], values[3:, :, 1:] = np.hstack([at_risk[:, :1], at_risk]), curves
        if not exact:  # Those who leave at an edge are few, so they count as gone by then.
            values[1] = yield from total(table.followed(edges))
            table = yield from table.spread(tested, fine[0] * late)
        if rounded:
            round_curves(values, at_risk, weight / self.n_rows, self.policy, late)
        test = yield from table.log_rank(robust, tied=exact)
        values[1:3] = values[1:3].round(9)
        facts = json.dumps([self._groups, exact, rounded, test.tolist()])
        return values[..., int(late or (exact and edges[0] == 0)) :], (facts,)

    def _agree_on_groups(self) -> Steps[None]:
        formula, shards = self.request.grouped(), [[each.rows] for each in self.held]
        if not self.n_rows:
            raise InputError("Every row has a missing value or no weight, so there is no curve.")
        rows = group_rows(formula, shards, "drop", False)
        levels, *_ = yield from agree_on_levels(
            formula, rows, impute=False, labels=False, declare_unused=False, name_sites=None
        )
        self._levels = {name: each.fitted for name, each in levels.items()}
        if math.prod(map(len, self._levels.values())) > MAX_GROUPS:
            raise InputError(f"A curve takes at most {MAX_GROUPS} groups. Cut a number into bands.")
        groups, owners = list(product(*self._levels.values())), rows.join(lambda e: e.owners, int)
        codes = np.zeros(len(owners), int)
        for name, own in levels.items():
            codes = codes * len(own.fitted) + rows.join(partial(_places, name, own), int)
        counts = np.bincount(owners * len(groups) + codes, None, rows.n_agents * len(groups))
        met = yield from decide_array(counts.reshape(-1, len(groups)), np.flatnonzero)
        y, weights = rows.join(lambda e: e.targets, SURVIVAL), rows.join(lambda e: e.weights)
        self._groups = [groups[each] for each in met]
        self._rows = TimedRows(y, weights, np.searchsorted(met, codes), owners, rows.n_agents)

    def _shares(self, classes: Array) -> Array:
        """Their sum over any part of a class is at most that part's people."""
        if (whose := self.held[0].used.whose) is None:
            return np.ones(len(classes))
        people = whose[self._index].astype(np.int64)
        return person_shares(np.unique(people * 3 * MAX_GROUPS + classes, return_inverse=True)[1])

    def _choose_edges(self, fine: Array, weighted: bool) -> Steps[tuple[Array, Array, bool]]:
        """Those of the curves and those of the test, and whether the curves must be rounded."""
        formula, cuts = self.request.formula, (yield from self._merge(fine, weighted))
        if cuts.few or not (len(cuts.rounded) and len(cuts.tested)):
            raise RefusalError(FEW_EVENTS)
        earlier = self.gate.earlier_edges(formula)
        shown, coarse, *_ = (yield from self._merge(earlier, weighted)) if len(earlier) else cuts
        if coarse and len(cuts.rounded) >= 2 * len(shown):
            shown = shown[:0]
        if self.policy.study and len(shown) > (most := MAX_CELLS // len(self._groups)):
            shown = shown[np.linspace(len(shown) - 1, 0, most).round().astype(int)[::-1]]
        shown = yield from self.gate.charge_curve(self._levels, formula, shown)
        return shown if len(shown) else cuts.rounded, cuts.tested, not len(shown)

    def _merge(self, edges: Array, weighted: bool) -> Steps[_Cuts]:
        rows, index, width = self._rows, self._index, len(edges) + 1
        classes, n_classes = rows.strata[index] * 3 + self._kinds, 3 * len(self._groups)
        cells = (rows.owners[index] * n_classes + classes) * width
        cells += np.searchsorted(edges, self._times)
        parts = np.bincount(cells, self._shares(classes), rows.n_agents * n_classes * width)

        def starts(counts: Array, closes: bool = False) -> Array:
            """If nothing comes after the last edge, it `closes` the last step."""
            found = merge_bins(counts, self.policy)
            if found is None:
                return np.zeros(1, int)
            return np.r_[found, width - 1] if closes else found

        def merge(counts: Array) -> _Cuts:
            events = counts[::3].sum(axis=0)
            totals = counts.sum(axis=1).reshape(-1, 3).round(DIGITS)
            # A sum of weights must not be one event's, even if the result is rounded.
            everyone = counts.sum(axis=0)
            closes = width > 1 and not everyone[-1]
            rounded = starts(np.vstack([counts[::3] if weighted else events, everyone]), closes)
            return _Cuts(
                shown=edges[(shown := starts(counts, closes))[1:] - 1],
                coarse=np.add.reduceat(events, shown).max() > LARGEST_STEP * events.sum(),
                rounded=edges[rounded[1:] - 1],
                tested=edges[starts(events[None])[1:] - 1],
                few=bool(self.policy.is_small(np.r_[totals[:, 0], totals.max(axis=1)]).any()),
            )

        return decide(parts.reshape(-1, n_classes, width) * 1.0, merge, _Cuts)


def _places(name: str, levels: Levels, table: TableRows) -> Array:
    column = as_fitted(table.raw.columns[name], levels)
    return pd.Index(levels.fitted, object).get_indexer(column.levels)[column.values]
