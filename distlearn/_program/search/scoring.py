"""Score all the fits of a path on the rows that were held out of it."""

from copy import copy
from dataclasses import replace

import numpy as np

from distlearn._network.steps import Steps, side_by_side, total
from distlearn._program.disclosure.rounding import round_mean
from distlearn._program.plain_model import PlainModel, margins_of, with_fitted_parameters
from distlearn._program.reports.metrics import METRICS, Metric
from distlearn._program.reports.predictions import Predictions
from distlearn._program.reports.scored import Scored
from distlearn._program.search.path import Fitter
from distlearn._rows.columns import read_targets
from distlearn._rows.formula.gaps import usable_numeric_rows
from distlearn._rows.formula.reading import usable_rows
from distlearn._rows.formula.spellings import respell_labels
from distlearn._rows.rows import Rows, Shard
from distlearn._rows.site_data import Used
from distlearn._utils.arrays import Array
from distlearn._utils.checks import InputError

FITS_AT_ONCE = 25  # Their margins come from one product, and their sums share messages.
MARGINS_AT_ONCE = 2**19  # A deviance needs little but its margins, so more fits may go together.


class HeldOut(Scored):
    """Its predictions have no margins until `scores` gives them those of some fit."""

    def __init__(
        self, fitter: Fitter, last: Array, shards: list[Shard], n_classes: int, people: int | None
    ) -> None:
        """`last` has the weakest penalty's fit. `n_classes` counts those of all the rows. Scores
        are rounded for any `people`.
        """
        task, self._coordinates = fitter.task, (coordinates := fitter.coordinates)
        classes, preparation = coordinates.encoding.classes, coordinates.preparation
        # Deviances can be compared only at one theta, so all fits are scored at the same.
        extras = coordinates.loss.user_extras(last[None, len(last) - coordinates.loss.n_extras :])
        model = PlainModel(
            slopes=np.zeros((1, 0)),
            intercepts=np.zeros(1),
            loss=task.loss,
            loss_parameters=with_fitted_parameters(task.loss, task.loss_parameters, extras[0]),
            labels=(classes.tokens[-1], *classes.tokens[:-1]) if classes else (),
            design=preparation.design,
            fills=preparation.fills,
        )

        def usable(rows: Rows) -> Rows:
            if formula := task.formula:
                mask = usable_rows(formula, rows, task.missing)
            else:
                mask = usable_numeric_rows(rows, task.missing)
            if not len(rows := rows.where(mask & (rows.weights > 0))):
                return rows
            targets = read_targets(rows.targets, len(rows), bool(classes))
            if formula and classes:
                targets = respell_labels(targets, classes.values.tolist())
            return replace(rows, targets=targets)

        self._shards = [list(filter(len, map(usable, shard))) for shard in shards]
        held, none = [], np.empty(0)
        for shard in self._shards:
            targets = np.concatenate([rows.targets for rows in shard] or [none])
            weights = np.concatenate([none, *(rows.weights for rows in shard)])
            held.append(Predictions(none, targets, weights, Used(none, none), None, ()))
        unknown = model.n_classes < n_classes
        super().__init__(model, held, 0, unknown, rounded_for=people, on_folds=True)

    def scores(self, x: Array, metric: str | None) -> Steps[Array]:
        """Two rows: the scores to show, and those to choose by.

        With no metric, a score is the mean deviance with its sign turned.
        """
        self.n_rows = int((yield from total(np.array(list(map(len, self.weights))))))
        if not self.n_rows:
            raise InputError(
                "A fold has no row that can be scored: it is empty, or each of its rows has a gap "
                "or a weight of 0. Use fewer folds."
            )
        found: list[tuple[float, float]] = []
        at_once = max(FITS_AT_ONCE, 0 if metric else MARGINS_AT_ONCE // self.n_rows)
        for first in range(0, len(x), at_once):
            with np.errstate(all="ignore"):  # A fit may have diverged.
                margins = self._margins(x[first : first + at_once])
            if metric is None:
                found += yield from self._mean_deviances(margins)
            else:
                fits = map(self._with_margins, zip(*margins, strict=True))
                found += yield from side_by_side([_score(METRICS[metric], each) for each in fits])
        return np.array(found).T

    def _margins(self, x: Array) -> list[Array]:
        """For each agent, as (fits, rows, margins)."""
        model, n_rows = self.model, 1 if self.model.n_classes < 3 else self.model.n_classes
        user_x, width = self._coordinates.user_x(x), self._coordinates.n_features
        slopes = user_x[:, :-n_rows].reshape(len(x) * n_rows, width)

        def of(rows: Rows) -> Array:
            margins = margins_of(rows, slopes, model.design, model.fills)
            margins += user_x[:, -n_rows:].ravel()
            return margins if rows.offsets is None else margins + rows.offsets[:, None]

        stacked = (np.vstack([np.empty((0, len(slopes))), *map(of, own)]) for own in self._shards)
        return [each.reshape(-1, len(x), n_rows).swapaxes(0, 1) for each in stacked]

    def _with_margins(self, margins: tuple[Array, ...]) -> Scored:
        one = copy(self)
        one.classes = self.classes  # They are found once, for all the fits.
        one.held = [
            each._replace(margins=own) for each, own in zip(self.held, margins, strict=True)
        ]
        return one

    def _mean_deviances(self, margins: list[Array]) -> Steps[list[tuple[float, float]]]:
        loss, deviances = self.predictor.loss, []
        for each, own in zip(self.held, margins, strict=True):
            with np.errstate(all="ignore"):
                y = np.tile(each.targets.astype(float), len(own))
                means = loss.mean(own.reshape(-1, 1))
                deviances.append((loss.deviance(y, means) if len(y) else y).reshape(own.shape[:2]))
        means, deviations = yield from self._moments(*map(list, zip(*deviances, strict=True)))
        pairs = zip(means.tolist(), deviations.tolist(), strict=True)
        return [(-round_mean(mean, spread, self.rounded_for or 1), -mean) for mean, spread in pairs]


def _score(metric: Metric, fit: Scored) -> Steps[tuple[float, float]]:
    """Rounding can hide all that a penalty does to a mean loss, so the choice uses the exact one.

    A ratio of counts is compared as rounded, or the choice could tell of one row's prediction.
    """
    shown = yield from metric.score(fit)
    return shown, float(metric.formula(fit.unrounded)) if metric.mean_loss else shown
