"""The job that scores a model on a site's rows. It says nothing that quotes a row."""

from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import get_scorer

from distlearn._network.link import Link
from distlearn._program.job import Job, JobSteps
from distlearn._program.plain_model import MarginClassifier, MarginRegressor
from distlearn._program.requests import ScoreRequest, SiteScore
from distlearn._program.score_sums import ScoreSums
from distlearn._rows.columns import check_label_kind
from distlearn._rows.formula.description import SITE
from distlearn._rows.formula.gaps import usable_numeric_rows
from distlearn._rows.names import Names, from_tokens, to_tokens
from distlearn._rows.scored_rows import keep_rows, rows_to_score, with_site_column
from distlearn._rows.site_data import RawRows, SiteData
from distlearn._rows.tables import select_columns, to_native
from distlearn._utils.arrays import Array
from distlearn._utils.checks import InputError

Scorer = Callable[..., object]  # of (model, X, y), and perhaps sample_weight


class UserScorer(NamedTuple):
    """A model and a scorer, one of which is the user's own code. It is no part of a request."""

    model: Any
    scorer: Scorer


class ScoreJob(Job[SiteScore]):
    def __init__(
        self, request: ScoreRequest, data: SiteData, user_scorer: UserScorer | None
    ) -> None:
        self._request, self._data, self._user_scorer = request, data, user_scorer

    def steps(self, link: Link | None) -> JobSteps:
        """The score is the site's own, so it needs no step."""
        rows, columns = self._read_table() if self._request.formula else self._read_numbers()
        if np.any(rows.weights):
            value, why_nan = _apply(*self._scorer_and_arguments(rows), rows)
        else:
            value, why_nan = np.nan, "it has no rows with weight"
        self._score = SiteScore(value=value, columns=to_tokens(columns), why_nan=why_nan)
        yield from ()

    def result(self) -> SiteScore:
        return self._score

    def _read_table(self) -> tuple[RawRows, None]:
        request, data = self._request, self._data
        assert request.formula is not None
        (raw,) = data.raw
        with data.hiding_identifiers():
            if SITE in request.formula.predictors:
                raw = raw._replace(table=with_site_column(raw.table, data.name))
            rows = rows_to_score(raw, request.formula, request.missing, request.labels)
        data.check_rows(rows.targets, rows.weights, request.labels)
        return rows, None

    def _read_numbers(self) -> tuple[RawRows, Names | None]:
        """The rows, and the order of their columns. A user's scorer is given the site's frame."""
        request, data = self._request, self._data
        (numeric,) = data.read(
            labels=request.labels, columns=from_tokens(request.columns), missing=request.missing
        )
        table, rows, columns = numeric.features, numeric.rows, numeric.columns
        self._check_width(table.shape[1])
        if request.model is None and columns is not None:
            table = select_columns(data.raw[0].table, columns)
        if request.missing == "raise":
            return RawRows(table, rows.targets, rows.weights), columns
        return keep_rows(
            table, rows, usable_numeric_rows(rows, request.missing), request.labels
        ), columns

    def _check_width(self, n_columns: int) -> None:
        if (plain := self._request.model) is not None:
            expected = plain.slopes.shape[1]
        else:
            assert self._user_scorer is not None
            expected = getattr(self._user_scorer.model, "n_features_in_", n_columns)
        if n_columns != expected:
            raise InputError(f"It has {n_columns} columns, but the model has {expected}.")

    def _scorer_and_arguments(self, rows: RawRows) -> tuple[Scorer, object, object]:
        """The scorer, its model and its X."""
        if (plain := self._request.model) is not None:
            name = self._request.scorer
            scorer = _default_score if name is None else get_scorer(name)
            return scorer, plain.predictor(), plain.margins(rows.table)
        assert self._user_scorer is not None
        return self._user_scorer.scorer, self._user_scorer.model, to_native(rows.table)


def _default_score(
    model: MarginClassifier | MarginRegressor,
    margins: Array,
    y: Array,
    sample_weight: Array | None = None,
) -> float:
    classes = getattr(model, "classes_", None)
    return ScoreSums.of(model.predict(margins), y, sample_weight, classes, model.loss).score()


def _apply(scorer: Scorer, model: object, X: object, rows: RawRows) -> tuple[float, str | None]:
    """The score, and the reason if it is NaN."""
    classes = getattr(model, "classes_", None)
    check_label_kind(rows.targets, classes)
    weighted = not np.all(rows.weights == 1)

    def score(y: Array, weights: Array) -> object:
        return scorer(model, X, y, sample_weight=weights) if weighted else scorer(model, X, y)

    shortage = _missing_classes(rows.targets[rows.weights > 0], classes)
    try:
        result = score(rows.targets, rows.weights)
    except (TypeError, ValueError, IndexError, ZeroDivisionError) as error:
        if classes is None or not shortage or not _scores_all(score, classes, len(rows.targets)):
            raise InputError(
                f"The scorer raised {type(error).__name__}. The message could quote rows, so it "
                "stays there: see that worker's standard error."
            ) from error
        result = np.nan
    value = _as_number(result)
    return value, (shortage or "the scorer returned NaN") if np.isnan(value) else None


def _missing_classes(labels: Array, classes: Array | None) -> str | None:
    if classes is None:
        return None
    present = set(pd.unique(labels))
    if len(present) == 1:
        return "its rows hold only one class, and the scorer needs more"
    return "its rows lack a class that the scorer needs" if present < set(classes) else None


def _scores_all(score: Callable[[Array, Array], object], classes: Array, n_rows: int) -> bool:
    """Try made-up labels of every class, so that a broken scorer is not blamed on the site."""
    if n_rows < len(classes):
        return True
    try:
        score(np.resize(classes, n_rows), np.ones(n_rows))
    except Exception:
        return False
    return True


def _as_number(result: object) -> float:
    if isinstance(result, np.ndarray) and result.size == 1:
        result = result.item()
    if not isinstance(result, Real | Decimal | np.bool_):
        raise InputError(
            f"The scorer returned a value of type {type(result).__name__}, but it must return one "
            "number. A table or an array could hold rows, so it stays at the site."
        )
    return float(result)
