"""A study's gate: the thresholds of every gate, and then the request's turn at the ledger."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from msgspec import structs

from distlearn._costs.losses.base import Targets
from distlearn._network.steps import Steps, decide_array, together, total
from distlearn._program.disclosure.charged_columns import ChargedColumns
from distlearn._program.disclosure.charges import (
    Bins,
    Curve,
    Excess,
    Fit,
    Groups,
    Predicted,
    Rows,
    RowSet,
    decode,
    encode,
)
from distlearn._program.disclosure.counts import n_people, people_by_cell
from distlearn._program.disclosure.gate import Crossed, Gate, Shown, check_rows
from distlearn._program.disclosure.rounding import hide_few_dropped, shown_imputed
from distlearn._program.disclosure.rules import Disclosure, Policy
from distlearn._program.disclosure.turn import Turn
from distlearn._program.fit.results import AgentResult
from distlearn._program.linear.task import LinearTask
from distlearn._program.plain_model import PlainModel
from distlearn._program.sums.labels import label_token
from distlearn._rows.formula.description import SITE, Formula, Level
from distlearn._rows.formula.fitted import FittedDesign
from distlearn._rows.formula.matrix import build_offset
from distlearn._rows.site_data import Used
from distlearn._utils.arrays import Array
from distlearn._utils.checks import RefusalError

FEWEST_STEPS = 6  # A survival curve with fewer says less than a rounded one.
FEW_OF_A_CLASS = "it has fewer than min_cell rows of a class"
# The exponential of an offset is taken about a round number near its largest, or it could overflow.
ROUND_OFFSETS = np.arange(-10_000.0, 10_001, 50)


class StudyGate(Gate):
    """For a site that runs alone."""

    def __init__(
        self,
        disclosure: Disclosure,
        policy: Policy,
        own: Policy,
        turn: Turn,
        stages: Sequence[RowSet],
    ) -> None:
        """The last of the `stages` has the request's rows, with its folds if it has only some. A
        fit's first has its cohort, before the model drops any rows.
        """
        super().__init__(disclosure, policy, own)
        self._stages, rows = stages, stages[-1]
        self._turn, self._columns, self._kept = turn, turn.account.columns, rows
        self._rows = structs.replace(rows, folds=(), n_folds=0)
        # A table of one fold shows that fold's groups, which are smaller.
        self._shown = list(dict.fromkeys([self._rows, rows]))
        self.rounds_losses = disclosure.sealed or bool(rows.folds)
        self.on_folds, self.trained = bool(rows.folds), ""
        self._fits: list[Fit] = [decode(each, Fit) for each in disclosure.trained]
        self.n_own_rows = self._n_people_dropped = 0
        self._n_imputed: int | None = 0  # as it may be shown
        self._hides_cohort = False

    def admit(self, used: Sequence[Used]) -> Steps[None]:
        (own,), disclosure, sets = used, self.disclosure, [self._rows]
        self.n_own_rows = len(own.kept)
        if self._columns.select(self._rows).sum() != len(own.before_folds):
            raise AssertionError("The request reads other rows than those that it declares.")
        if disclosure.by_site:
            sets = yield from self._sites_shown(own)
        elif disclosure.score and not self.policy.by_site and self._leaves_sites_out():
            yield from self._admit_score_of_some_sites(own)
            sets = [] if self.withheld else sets
        else:
            yield from together(super().admit(used), self._columns.find(sets))
        if not all(set(each.rows.tables) <= set(self._turn.account.tables) for each in self._fits):
            raise RefusalError(
                "A site's table has changed since this model was sealed. Fit it again."
            )
        trained = [each.rows for each in self._fits] if sets else []
        yield from self._turn.compare_rows(list(dict.fromkeys([*sets, *trained])))
        if disclosure.predicted and sets:
            yield from self._charge_predictions(sets)

    def withholds(self, used: Used) -> str | None:
        small = not self.policy.by_site and self.policy.is_small(self._classes()).any()
        if not self.policy.by_site and 0 < n_people(used.kept, used.people) < self.policy.min_rows:
            return "its share has fewer than min_rows rows"
        return super().withholds(used) or (FEW_OF_A_CLASS if small else None)

    def count_gaps(self, used: Used, dropped: Array, gaps: list[Array]) -> Steps[None]:
        self._n_people_dropped = int((yield from total(np.array([n_people(dropped, used.people)]))))
        if gaps:
            self._n_imputed = yield from shown_imputed(gaps, used.whose, self.policy)

    def charge_fit(self, task: LinearTask, design: FittedDesign) -> Steps[None]:
        identity = task.make_loss().targets in (Targets.LOCATIONS, Targets.MEASUREMENTS)
        fit = yield from charge_for_fit(
            self._columns, self._rows, design, identity, task.class_weight
        )
        if not self.disclosure.sealed:
            yield from self._turn.charge([fit])
            # The rows used and dropped add up to the cohort, and two cohorts may differ by one row.
            narrowed = (cohort := self._stages[0]).tests or cohort.complete or cohort.weighting
            if narrowed and self.policy.fills_a_cell(self._n_people_dropped):
                self._hides_cohort = (yield from self._turn.charge_count(cohort)) is not None
        else:
            # A score could magnify a coefficient that is one row's, far beyond its rounding.
            yield from self._turn.check_alone([fit])
            # A split by site is charged as it was before the split, like one into folds.
            if not (self._kept.folds or SITE in design.formula.predictors):
                whole = structs.replace(fit.rows, tables=self._turn.account.tables)
                fit = structs.replace(fit, rows=whole)
            self.trained = encode(fit).decode()
        if task.make_loss().excess and not self.disclosure.sealed:
            yield from self.commit()  # It keeps its turn, until its outliers are known.
        elif not self.disclosure.splits:
            yield from self.end_turn()

    def charge_outliers(self, task: LinearTask, result: Callable[[], AgentResult]) -> Steps[None]:
        """Least squares less a robust fit gives the sums of every column times this one."""
        if task.make_loss().excess and not self.disclosure.sealed:
            model = PlainModel.of(found := result(), task.loss, task.loss_parameters)
            assert found.x is not None
            scale = float(found.x[0, -1]) if task.make_loss().fits_scale else 1.0
            yield from self._turn.charge([Excess(self._rows, model, scale)])
            yield from self.commit()
            self._turn.end()

    def end_turn(self) -> Steps[None]:
        if not self.disclosure.sealed:
            yield from self._turn.commit(self._turn.entry, sums_follow=True)
        self._turn.end()

    def shown(self, result: AgentResult) -> AgentResult:
        """A fit's result, with its counts as they may be shown."""
        n_dropped = None if self._hides_cohort else result.preparation.n_dropped
        counts = replace(result.preparation, n_dropped=n_dropped, n_imputed=self._n_imputed)
        result = replace(result, preparation=counts)
        return hide_few_dropped(result, self._n_people_dropped, self.policy)

    @property
    def shows_own_count(self) -> bool:
        """Whether a fit may say how many rows of its cohort this site has."""
        return self.policy.by_site and not self._hides_cohort

    def charge_groups(
        self, shown: Shown, by: str | None = None, groups: Sequence[Level | None] = ()
    ) -> Steps[Sequence[str]]:
        if by is not None:
            sizes = [Groups(rows, by, tuple(groups), weighted=True) for rows in self._shown]
            yield from self._turn.charge(sizes)
        choices = {
            name: [
                Groups(rows, name, tuple(levels), by, group)
                for rows in self._shown
                for group, levels in cells.items()
                if levels
            ]
            for name, cells in shown.items()
            if any(cells.values())
        }
        return (yield from self._turn.charge_what_fits(self._shown, choices))

    def charge_stage(self, stage: int, count: int) -> Steps[float | None]:
        rows = self._stages[stage]
        if rows.weighting and rows.weighting.trim:
            # No steward has seen this filter, so a search by it must use up refusals.
            yield from self._turn.compare_rows([rows])
            return None
        return (yield from self._turn.charge_count(rows, count))

    def charge_bins(self, model: PlainModel, edges: Array) -> Steps[Array]:
        # A curve's mean predictions show a sealed model's coefficients, and so its fit's sums.
        yield from self._turn.charge(self._fits)
        bins = [Bins(rows, model.bare(), model.event, (*edges.tolist(),)) for rows in self._shown]
        return (yield from self._turn.coarsen(bins))

    def earlier_edges(self, formula: Formula) -> Array:
        def meant(rows: RowSet, names: Sequence[str]) -> list[str]:
            return [dict(rows.derived).get(name, name) for name in names]

        times = meant(self._rows, formula.times)
        for each in self._turn.charged():
            if isinstance(each, Curve) and meant(each.rows, each.columns[1:]) == times:
                return np.array(each.edges)
        return np.empty(0)

    def charge_curve(self, groups: Crossed, formula: Formula, edges: Array) -> Steps[Array]:
        whole = [Curve(rows, tuple(sorted(groups.items()))) for rows in self._shown]
        yield from self._turn.charge(whole)
        columns = str(formula.outcome), *formula.times
        while len(edges):
            steps = [structs.replace(e, columns=columns, edges=(*edges.tolist(),)) for e in whole]
            if (yield from self._turn.charge_if_room(steps, share=0.5)):
                break
            edges = edges[::-2][::-1] if len(edges) >= 2 * FEWEST_STEPS else edges[:0]
        return edges

    def commit(self) -> Steps[None]:
        return self._turn.commit(replacing=self._turn.entry)

    def _charge_predictions(self, sets: Sequence[RowSet]) -> Steps[None]:
        told, kept = self.disclosure, self._kept
        models = tuple(map(PlainModel.bare, told.predicted))
        assert self.policy.study is not None
        n_folds = self.policy.study.folds if len(models) > 1 else 0
        folds = (kept.folds or tuple(range(n_folds))) if n_folds else ()
        # The sums are of the rows in the folds, and so are their counts.
        own = [structs.replace(rows, folds=kept.folds, n_folds=kept.n_folds) for rows in sets]
        charges = [Predicted(rows, models, folds, n_folds, told.classifies) for rows in own]
        return self._turn.charge([*map(Rows, own), *self._fits, *charges])

    def _leaves_sites_out(self) -> bool:
        return self._rows.tables != self._turn.account.tables

    def _sites_shown(self, own: Used) -> Steps[list[RowSet]]:
        tables, shows = self._rows.tables, not self.withholds(own)
        parts = [[shows and site == self._columns.site for site, _ in tables]]
        shown = np.flatnonzero((yield from total(np.array(parts, np.int64))))
        return [structs.replace(self._rows, tables=(tables[place],)) for place in shown]

    def _admit_score_of_some_sites(self, own: Used) -> Steps[None]:
        """It is NaN where a pooled result would be refused, so that it stops no search."""
        anywhere = replace(self.policy, min_rows=0, study=None)
        self.n_people, self.n_rows = yield from check_rows([own], anywhere)
        small = yield from decide_array(self._classes()[None], self.policy.is_small)
        if self.n_people < self.policy.min_rows or small.any():
            self.withheld = FEW_OF_A_CLASS if small.any() else "it has fewer than min_rows rows"

    def _classes(self) -> Array:
        """This site's people in each of the outcome's levels, if it has levels."""
        outcome = self._columns.raw_of(self._rows).columns[str(self.disclosure.outcome)]
        kept, people = self._columns.select(self._kept), self._turn.account.people
        if not outcome.levels:
            return np.zeros(1, np.int64)
        people = None if people is None else people[kept]
        return people_by_cell(outcome.values[kept], people, len(outcome.levels))


def charge_for_fit(
    columns: ChargedColumns,
    rows: RowSet,
    design: FittedDesign,
    identity_link: bool,
    class_weight: Mapping[str, float] | str | None,
) -> Steps[Fit]:
    """Work out what it is charged beside its design: its classes' weights and its offset."""
    raw, weights, bounds = columns.raw_of(rows), list[float](), list[float]()
    if class_weight is None and not design.offsets:
        return Fit(rows, design)
    raw = raw.view(np.flatnonzero(columns.select(rows)))
    outcome = raw.columns[str(design.formula.outcome)]
    if isinstance(class_weight, Mapping):
        weights = [class_weight.get(label_token(level), 1.0) for level in outcome.levels]
    elif class_weight is not None:
        repeats = None if rows.weights is None else raw.columns[rows.weights].values
        repeats = rows.weighting.weights(raw) if rows.weighting else repeats
        own = np.bincount(outcome.values, repeats, len(outcome.levels))
        summed = yield from total(own[None].astype(float))
        weights = (summed.max() / np.where(summed > 0, summed, np.inf)).tolist()
    if design.offsets and not identity_link:
        places = np.searchsorted(ROUND_OFFSETS + 25, np.asarray(build_offset(design, raw)))
        met = np.bincount(places, minlength=len(ROUND_OFFSETS) + 1)[None]
        low, high = yield from decide_array(met, lambda summed: np.flatnonzero(summed)[[0, -1]])
        if low == 0 or high == len(ROUND_OFFSETS):
            raise RefusalError(
                f"Sites refuse the term {design.formula.offsets[0].name!r}, as it is so large that "
                "one row would decide the fit. An exposure needs a log, as in offset(log(years))."
            )
        bounds = [float(ROUND_OFFSETS[high]), -float(ROUND_OFFSETS[low])]
    return Fit(rows, design, tuple(weights), tuple(bounds))
