"""Some agents' predictions, and the sums that the table of metrics takes of them."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from distlearn._network.steps import Steps, decide_array, total, union
from distlearn._program.disclosure.counts import n_people
from distlearn._program.disclosure.rounding import round_mean
from distlearn._program.disclosure.rules import Policy
from distlearn._program.plain_model import PlainModel, decision_scores, likeliest_classes
from distlearn._program.reports.model_report import class_numbers, label_codes, label_places
from distlearn._program.reports.predictions import Predictions
from distlearn._program.reports.score_sums import TOO_FEW, OffsetRows, null_predictions
from distlearn._program.sums.auc import pooled_auc
from distlearn._program.sums.labels import declared_order, label_token
from distlearn._program.sums.moments import agree_on_moments, moments_of
from distlearn._program.survival.concordance import (
    FEW_EVENTS,
    NO_PAIRS,
    UNDECIDED,
    WITHIN_SITES,
    RankedRows,
    count_pairs,
    count_pairs_at_site,
)
from distlearn._rows.formula.description import SITE, Level
from distlearn._utils.arrays import Array

RowLoss = Callable[[Array, Array], Array]


class Scored:
    def __init__(
        self,
        model: PlainModel,
        held: Sequence[Predictions],
        n_rows: int,
        any_unknown: bool = False,  # whether any agent has a class that the model lacks
        *,
        rounded_for: int | None = None,  # the people, if mean losses are rounded
        on_folds: bool = False,  # With `rounded_for`, every other score is rounded too.
        study: Policy | None = None,  # if a study's site holds the rows
    ) -> None:
        self.model, self.held, self.n_rows, self.any_unknown = model, held, n_rows, any_unknown
        self.rounded_for, self.on_folds, self.study = rounded_for, on_folds, study
        self.predictor, self.weights = model.predictor(), [each.weights for each in held]
        self.warnings: list[str] = []
        self.unrounded = np.nan  # the last mean loss, which is never shown

    def mean_error(self, error: RowLoss) -> Steps[Array]:
        """The mean of `error(y, predicted)`."""
        return self._mean(list(map(error, *self._numbers())))

    def mean_loss(self, loss: RowLoss) -> Steps[Array]:
        """The mean of `loss(probabilities, truth)`. Both have a column for each class."""
        losses = []
        for each, own in zip(self.held, self.classes, strict=True):
            shares = self.predictor.loss.mean(each.margins)
            if shares.shape[1] == 2:
                shares[:, 0] = 1 - shares[:, 1]  # scikit-learn's scorers pass on only one column.
            losses.append(loss(shares, own[:, None] == np.arange(shares.shape[1])))
        return self._mean(losses)

    def error_and_null(self, error: RowLoss | None = None) -> Steps[Array]:
        """The mean error, by default the deviance, of the model and of the null model."""
        (ys, predicted), loss, design = self._numbers(), self.predictor.loss, self.model.design
        for y in ys if error is None else ():
            loss.check_targets(y, "y")
        error = error or loss.deviance
        if design and design.offsets and not self.model.labels:
            offsets = [np.asarray(each.offsets) for each in self.held]
            rows = list(map(OffsetRows, ys, self.weights, offsets))
            null = list(map(error, ys, (yield from null_predictions(loss, rows))))
        else:
            null = yield from self._about_mean(error, ys)
        return (yield from self._against(list(map(error, ys, predicted)), null))

    def variances(self) -> Steps[Array]:
        """Those of the residuals and of y."""
        (ys, predicted), squares = self._numbers(), []
        for values in list(map(np.subtract, ys, predicted)), ys:
            squares.append((yield from self._about_mean(lambda y, mean: (y - mean) ** 2, values)))
        return (yield from self._against(*squares))

    def auc(self) -> Steps[Array]:
        margins = [each.margins[:, 0] for each in self.held]
        area = yield from pooled_auc(margins, self.classes, self.weights)
        if np.isnan(area):
            self.warnings.append("The rows hold only one class, so the AUC is not defined.")
        return np.array([area])

    def concordance(self) -> Steps[Array]:
        held = [RankedRows.of(e.margins[:, 0], e.targets, e.weights, e.strata) for e in self.held]
        counting, design, used = count_pairs(held), self.model.design, self.held[0].used
        if self.study and design:
            n_events = n_people(used.kept[held[0].y["event"] > 0], used.people)
            counting = count_pairs_at_site(held[0], n_events, self.study)
            if SITE not in design.formula.strata and not self.model.seals:
                self.warnings.append(WITHIN_SITES)
        ordered, pairs, undecided = yield from counting
        if not pairs:
            self.warnings.append(FEW_EVENTS if self.study else NO_PAIRS)
        elif undecided > UNDECIDED * pairs:
            error = undecided / pairs / 2
            self.warnings.append(
                f"Many risks are so close that the score may be off by {error:.2g}."
            )
        return np.array([ordered / pairs if pairs else np.nan])

    def confusion(self, read: Callable[[Array, Array, Array], ArrayLike]) -> Steps[Array]:
        """What `read` makes of each class's true, predicted and rightly predicted weight."""
        tokens, known = list(self.model.labels[1:]), np.arange(self.model.n_classes)
        found, parts = [label_codes(each.targets) for each in self.held], []
        if self.any_unknown:
            tokens += yield from union([set(own) - set(tokens) for _, own in found])
        for each, own, weights in zip(self.held, found, self.weights, strict=True):
            true = label_places(own, tokens)
            given = likeliest_classes(decision_scores(each.margins), known)
            terms = (true, weights), (given, weights), (true, weights * (true == given))
            parts.append([np.bincount(at, amounts, len(tokens)) for at, amounts in terms])
        return (yield from decide_array(np.array(parts, float), lambda summed: read(*summed)))

    def hit_rate(self, name: str, whole: Callable[[Array, Array], Array]) -> Steps[Array]:
        """The positive class's hits, and the `whole` of its true and its predicted weight."""
        _ = self.classes  # A third class has no place in such a score.
        at = positive_place(self.predictor.classes_, self.model.outcome_levels)
        sums = yield from self.confusion(lambda *each: [each[2][at], whole(*each[:2])[at]])
        if not sums[1]:
            verb = "is predicted to have" if name == "precision" else "has"
            self.warnings.append(f"The {name} is set to 0, as no row {verb} the positive label.")
        return sums if sums[1] else np.array([0.0, 1.0])

    @cached_property
    def classes(self) -> list[Array]:
        return class_numbers(self.model, self.held, self.any_unknown)

    def _numbers(self) -> tuple[list[Array], list[Array]]:
        predicted = [self.predictor.predict(each.margins).astype(float) for each in self.held]
        return [each.targets.astype(float) for each in self.held], predicted

    def _about_mean(self, error: RowLoss, values: list[Array]) -> Steps[list[Array]]:
        own = list(map(moments_of, values, self.weights))
        _, (mean,), (varies,) = yield from agree_on_moments(own)
        return [error(y, np.full(len(y), mean)) if varies else np.zeros(len(y)) for y in values]

    def _against(self, errors: list[Array], null: list[Array]) -> Steps[Array]:
        if self.n_rows < 2:
            self.warnings.append(TOO_FEW)
            return np.full(2, np.nan)
        means, deviations = yield from self._moments(errors, null)
        if self.rounded_for is None or not means[1]:
            return means
        # Two rounded means would give a ratio that is further off, and looks exact.
        ratio = means[0] / means[1]
        deviation = max(deviations[0], ratio * deviations[1]) / means[1]
        return np.array([round_mean(ratio, deviation, self.rounded_for), 1.0])

    def _mean(self, losses: list[Array]) -> Steps[Array]:
        (self.unrounded,), (deviation,) = yield from self._moments(losses)
        return np.array([round_mean(self.unrounded, deviation, self.rounded_for or 1)])

    def _moments(self, *losses: list[Array]) -> Steps[tuple[Array, Array]]:
        """The means, and their rows' deviations if the means will be rounded, or else zeros."""
        rows = list(zip(self.weights, *losses, strict=True))
        parts = [[weights.sum(), *(weights @ each for each in own)] for weights, *own in rows]
        weight, *sums = yield from total(np.array(parts, float))
        means = np.array(sums) / weight
        if self.rounded_for is None or not np.isfinite(means).all():
            return means, np.zeros(len(means))
        squares = np.array([(own - means[:, None]) ** 2 @ weights for weights, *own in rows])
        squares = yield from total(squares)
        return means, np.sqrt(squares / weight * self.n_rows / max(self.n_rows - 1, 1))


def positive_place(classes: ArrayLike, levels: Sequence[Level]) -> int:
    """The last declared level. Otherwise it is 1, as in scikit-learn, or else the second class."""
    if order := declared_order(np.asarray(classes), levels):
        return order[-1]
    tokens, one = list(map(label_token, np.asarray(classes))), label_token(1)
    return tokens.index(one) if one in tokens else 1
