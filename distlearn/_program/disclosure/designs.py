"""The rules that a site process holds a fit to, as checks on counts of rows.

The cells are checked on the raw columns, before anything but counts is summed. The design's own
columns can be checked only once its knots and centres are agreed, which is before any of the
model's sums.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distlearn._costs.losses.base import Targets
from distlearn._network.steps import Steps, alone, together, total
from distlearn._program.disclosure.cells import (
    Coding,
    code_levels,
    code_numbers,
    column_groups,
    count_cells,
)
from distlearn._program.disclosure.counts import n_people, people_by_cell, person_shares
from distlearn._program.disclosure.gate import Gate, check_rows, count_rows
from distlearn._program.disclosure.models import clusters_by_site
from distlearn._program.disclosure.rounding import shown_quantiles
from distlearn._program.disclosure.rules import ROWS_A_COEFFICIENT, Policy
from distlearn._program.linear.groups import agree_on_groups
from distlearn._program.linear.task import LinearTask
from distlearn._program.sums.quantiles import Sample
from distlearn._program.survival.grid import Grid, agree_on_grid
from distlearn._program.survival.risk_sets import TimedRows
from distlearn._rows.features import rows_at_once
from distlearn._rows.formula.description import SITE, Formula
from distlearn._rows.formula.fitted import FittedDesign
from distlearn._rows.formula.groups import group_labels
from distlearn._rows.formula.matrix import build_matrix
from distlearn._rows.formula.raw import RawColumns
from distlearn._rows.formula.reading import usable_rows
from distlearn._rows.site_data import Cohort, Used
from distlearn._utils.arrays import Array, Matrix
from distlearn._utils.checks import RefusalError

MAX_COEFFICIENTS = 2_000
MAX_DESIGN_BYTES = 2 * 2**30


class DesignRules:
    """For a site that runs alone."""

    grid: Grid | None = None

    def __init__(
        self,
        task: LinearTask,
        cohort: Cohort,
        used: Used,
        gate: Gate,
        sites: Sequence[Hashable],
    ) -> None:
        formula = task.formula
        assert formula and formula.outcome
        labels = task.make_loss().targets is Targets.CLASSES
        (whole,) = cohort.data.read_for_formula(formula, labels=labels, missing=task.missing)
        (outcome,) = RawColumns.read(cohort.data.raw[0].table, [formula.outcome]).columns.values()
        if formula.outcome_transform:  # The sums are of these values, and log(1) is 0.
            outcome = replace(outcome, values=whole.targets)
        raw = replace(whole.table, columns={**whole.table.columns, outcome.name: outcome})
        checker = partial(_Checker, formula, raw, tuple(map(str, sites)), labels, used.people)
        self._task, self._used, self._gate, self._whole = task, used, gate, whole
        self._dropped = np.flatnonzero(~usable_rows(formula, whole, task.missing))
        self._imputed = whole.table.columns if task.missing == "impute" else {}
        self._pooled, self._own = checker(used.kept, gate.policy, "the pooled rows"), []
        if gate.policy.by_site and len(used.before_folds):
            self._own.append(checker(used.before_folds, gate.own, "its own rows"))
            # Such a fit shows this site's sums, which are those of its share of the folds.
            by_site = SITE in formula.predictors or clusters_by_site(task)
            if by_site and 0 < len(used.kept) < len(used.before_folds):
                self._own.append(checker(used.kept, gate.own, "its share of the folds"))

    def check_cells(self) -> Steps[None]:
        for checker in self._own:
            own = self._used._replace(kept=checker.index)
            alone(checker.check_rows(alone(check_rows([own], checker.policy))[0]))
        gaps = [column.gaps()[self._used.kept] for column in self._imputed.values()]
        dropped = self._gate.count_gaps(self._used, self._dropped, gaps)
        counting = together(self._check_fills(), dropped)
        yield from together(self._pooled.check_rows(self._gate.n_people), counting)

    def quantiles(self, sample: Sample, shares: Array, count: float) -> Steps[Array]:
        return shown_quantiles(self._gate.policy, self._used.whose, sample, shares, count)

    def check_design(self, design: FittedDesign) -> Steps[None]:
        width = design.row_entries if design.sparse else len(design.column_names)
        if 8 * len(self._used.before_folds) * width > MAX_DESIGN_BYTES:
            raise RefusalError(
                f"The design would take more than {MAX_DESIGN_BYTES // 2**30} GiB, which is a "
                "site's limit. Use fewer terms."
            )
        self._pooled.check_size(design)
        for checker in self._own if len(self._used.kept) else ():
            checker.check_size(design)
            alone(checker.check_design(design))
        yield from self._pooled.check_design(design)
        if self._task.is_cox and not self._task.by_site:
            self.grid = yield from self._agree_on_grid(design)
        yield from self._gate.charge_fit(self._task, design)

    def _agree_on_grid(self, design: FittedDesign) -> Steps[Grid]:
        kept, people, gate = self._whole[self._used.kept], self._used.people, self._gate
        labels = group_labels(kept.table.view(kept.index), design.formula.strata, design.levels)
        owners, events = np.zeros(len(kept), int), kept.index[kept.targets["event"] > 0]
        labels = np.full(len(kept), "", object) if labels is None else labels
        strata = yield from agree_on_groups(labels, owners, 1)
        rows = TimedRows(kept.targets, kept.weights, strata.codes, owners, 1)
        shares = np.ones(len(events)) if people is None else person_shares(people[events])
        checked = not gate.disclosure.sealed  # A sealed model is only scored, just as it is.
        return (yield from agree_on_grid(rows, shares, len(strata.names), gate.policy, checked))

    def _check_fills(self) -> Steps[None]:
        """A fill value and its column's coefficient are results of the known values alone."""
        policy, used = self._gate.policy, self._used
        known = (~column.gaps() for column in self._imputed.values())
        own = [[n_people(rows[each[rows]], used.people) for rows in used[:2]] for each in known]
        counts = (yield from count_rows([own], policy)).tolist() if own else []
        least = self._gate.own.min_rows if policy.by_site else 0
        for name, (mine, _), (n_sites, n_rows) in zip(self._imputed, own, counts, strict=True):
            if n_sites < policy.min_sites or n_rows < policy.min_rows or 0 < mine < least:
                raise RefusalError(
                    f"The column {name!r} is known in fewer than min_rows rows, or at too few "
                    "sites, so imputing it could give those rows away. Leave it out."
                )


@dataclass
class _Checker:
    """Its steps sum over all sites, or over this one if they are run alone."""

    formula: Formula
    raw: RawColumns
    sites: tuple[str, ...]
    labels: bool
    people: Array | None
    index: Array  # the rows to count
    policy: Policy
    scope: str  # the rows, as a refusal names them

    def check_rows(self, n_rows: int) -> Steps[None]:
        self._n_rows = n_rows
        self._codings = listed = code_levels(self.raw, self.index, self.sites)
        # The counts stand unless some numbers have just two values, and so make cells of their own.
        two_valued, counts = yield from together(code_numbers(self.raw, self.index), self._count())
        self._codings = listed | two_valued
        self._check_cells((yield from self._count()) if two_valued else counts)

    def check_size(self, design: FittedDesign) -> None:
        n_margins = max(self._n_classes - 1, 1) if self.labels else 1
        size = n_margins * (len(design.column_names) + design.formula.intercept)
        if size > MAX_COEFFICIENTS:
            raise RefusalError(
                f"The model has more than {MAX_COEFFICIENTS:,} coefficients, which is a site's "
                "limit. Use fewer terms."
            )
        if ROWS_A_COEFFICIENT * size > self._n_rows:
            raise RefusalError(
                f"The model has more than one coefficient for three rows of {self.scope}, so it "
                "could give rows away. Use fewer terms."
            )

    def check_design(self, design: FittedDesign) -> Steps[None]:
        filled = {name: each for name, each in design.levels.items() if each.fill is not None}
        for name, levels in filled.items():
            if (column := self.raw.columns[name]).declared:
                places, n_levels = self._codings[name]
                commonest = column.levels.index(levels.fitted[levels.fill or 0])
                self._codings[name] = Coding(np.where(places < 0, commonest, places), n_levels)
        if filled:
            self._check_cells((yield from self._count()))
        self._codings = {}
        # A spline's shift to 0 at the median hides how few rows one of its B-splines covers. So
        # does a natural spline's mix of them.
        splines = any(each.knots for each in design.factors)
        forms = [(design, False), (design.without_origins(), True)][: 1 + splines]
        support = np.zeros((len(forms), len(design.column_names)), np.int64)
        for part in self._parts(rows_at_once(design.row_entries)):
            support += [
                self._support(build_matrix(form, self.raw[part], supports=local), part)
                for form, local in forms
            ]
        small = self.policy.is_small((yield from total(support[None])))
        for term in design.terms:
            if small[:, term.start : term.stop].any():
                raise _small_support(term.name, self.scope)

    def _parts(self, n_rows: int) -> list[Array]:
        """About this many rows in each, and each person's in one."""
        cuts = np.arange(n_rows, len(self.index), n_rows)
        if self.people is None:
            return np.split(self.index, cuts)
        index = self.index[np.argsort(self.people[self.index], kind="stable")]
        return np.split(index, np.searchsorted(self.people[index], self.people[index[cuts]]))

    def _support(self, matrix: Matrix, index: Array) -> Array:
        if self.people is None:
            return (matrix != 0).sum(axis=0)
        rows, columns = matrix.nonzero()
        return people_by_cell(columns, self.people[index[rows]], matrix.shape[1])

    def _count(self) -> Steps[list[Array]]:
        groups = [(str(self.formula.outcome),), *column_groups(self.formula)]
        return count_cells(groups, self._codings, self.raw, self.index, self.people)

    def _check_cells(self, counted: list[Array]) -> None:
        (classes, *counts), outcome = counted, self.formula.outcome
        terms = column_groups(self.formula)
        self._n_classes = int(np.count_nonzero(classes[0]))
        if self.policy.is_small(classes).any():
            raise RefusalError(
                f"The outcome {outcome!r} has a class, or values other than 0, in fewer than "
                f"min_cell of {self.scope}. Choose another outcome, or use more rows."
            )
        for name, (cells, acting) in zip(terms.values(), counts, strict=True):
            if self.policy.is_small(cells).any():
                raise RefusalError(
                    f"The term {name!r} has a cell with fewer than min_cell of {self.scope}. Leave "
                    "the term out, or merge its rare levels in the sites' tables."
                )
            if self.policy.is_small(acting).any():
                raise _small_support(name, self.scope)


def _small_support(term: str, scope: str) -> RefusalError:
    return RefusalError(
        f"The term {term!r} has a column that is non-zero in fewer than min_cell of {scope}. Leave "
        "the term out, or give a spline fewer knots."
    )
