"""Every rule on what may leave the sites, and the values that one engine holds them to.

Each request declares what its result would reveal, as a `Disclosure`. The gate (`gate.py`) reads
that before any other sum. Every engine runs this same code, with a `Policy` of its own.

In every federation:

- No result rests on fewer than `min_rows` rows (`gate.py`).
- Where results by site can be seen, a site with some rows but fewer than `min_rows` refuses. It
  also shares no column names or labels that look like data (`own_table.py`).
- No table or curve shows a count from 1 to `min_cell` - 1, nor the counts that would give one away
  (`counts.py`). A survival curve's steps are merged, or else it is rounded
  (`reports/kaplan_meier.py`).

In a study, whether at site processes or rehearsed, each result is held to these rules too:

- The thresholds are those of the strictest site. They count people, if the study has an `id`.
- Unless results by site are allowed, a result rests on all the sites, three of which must have
  `min_rows` rows each. Under "scores", a score or a sealed fit may leave sites out, and a score of
  some sites is NaN if a class has from 1 to `min_cell` - 1 rows there (`study_gate.py`).
- A model has a formula, and none of the options with which the analyst could choose where it is
  evaluated, or which rows count (`models.py`). A model is scored or validated only if the study
  fitted it, with its derived columns meant as they are now, or if every site's plan lists the
  digest that the site works out for it.
- A validation needs `min_cell` rows in each class that has any, and one of a single site is worked
  out there alone (`reports/validation.py`). A decision curve has only round thresholds.
- A filter or a derived column must be in the site's plan, by its meaning (`definitions.py`). Only
  a model that the study fitted gives weights, and only with a round `trim` (`models.py`).
- A fit has three rows for each coefficient. No class, cell of a term or column of its design has
  from 1 to `min_cell` - 1 rows (`designs.py`, `cells.py`).
- Under `strata(site)` no site's intercept, baseline hazard or time is sent. A baseline that sites
  share is constant on a grid of round times, with `min_cell` events in each interval, and is shown
  rounded (`survival/grid.py`). Concordance counts only pairs within a site. The only clusters are
  the study's `id` and, if results by site are allowed, the sites (`models.py`).
- A fit on some of the folds is sealed: only the sites can read its coefficients. A search in
  one request holds each split to the rules of such a fit and of its score (`search/request.py`).
  A sealed fit is not charged, but its design alone must pass the rule on leverage. Its rows are
  charged when it is scored, and its design when it is charted or validated (`study_gate.py`).
- Means, deviations, quantiles and knots are rounded, and so are scores on folds and mean losses
  of a sealed model. A small count of rows that were dropped or filled is hidden (`rounding.py`).
  So is the count that a fit drops from a cohort, unless that cohort's size can be charged.

A study's results are also taken together. Each site keeps a ledger (`ledger.py`) of the columns
whose sums have been released (`charges.py`), and a request is held by two rules
(`ledger_rules.py`), in its turn (`turn.py`):

- Rows: its rows differ from an earlier request's in 1 to `min_cell` - 1 rows.
- Leverage: some row's leverage in the span of all those columns would pass `max_leverage`
  (`span.py`). A record that was added since is 0 in the earlier columns (`records.py`).

A robust fit differs from least squares by sums over its outliers. So it is charged the part of each
residual that it does not heed, once it is solved.

A calibration slope gives the sum of the outcome times the linear predictor, and a Brier score that
of the outcome times the risk. So a validation is charged both columns. So is any result of a model
from elsewhere, whose coefficients the analyst chose, and its score the predicted classes too.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from distlearn._program.plain_model import PlainModel
from distlearn._rows.expressions.tree import Expression, Kind
from distlearn._rows.formula.description import Formula, Missing
from distlearn._rows.formula.text import formula_text
from distlearn._rows.row_spec import RowSpec
from distlearn._utils.arrays import Array
from distlearn._utils.checks import RefusalError

MIN_SITES = 3  # With two, each could work out the other's part from the total.
ROWS_A_COEFFICIENT = 3
MAX_LEVERAGE, MAX_REFUSALS_PER_DAY = 0.9, 50  # unless a site sets its own
MAX_COLUMNS, MAX_ENTRIES = 2_500, 2_000  # of a ledger
NO_CODE = "Sites run no code of the user's, so they refuse {}. Use one of distlearn's own."
FULL = (
    "The study's ledger would have more than {}, which is its limit. Requests that add nothing "
    "to it are still served: use the rows and the terms of earlier requests, or fewer terms."
)


class Study(Protocol):
    """What the rules read of a study's file."""

    @property
    def per_site_results(self) -> bool | str: ...

    @property
    def id(self) -> str | None: ...

    @property
    def folds(self) -> int: ...

    @property
    def weights(self) -> tuple[str, ...]: ...

    @property
    def columns(self) -> Mapping[str, Kind]: ...

    @property
    def sites(self) -> Collection[str]: ...


@dataclass(frozen=True)
class Policy:
    min_rows: int
    min_cell: int
    study: Study | None = None
    max_leverage: float = MAX_LEVERAGE

    @property
    def by_site(self) -> bool:
        """Whether any result can be seen for one site."""
        return self.study is None or self.study.per_site_results is True

    @property
    def min_sites(self) -> int:
        return 0 if self.by_site else MIN_SITES

    @property
    def shows_any_count(self) -> bool:
        return self.min_cell <= 1

    @property
    def small_guess(self) -> float:
        """It stands in for a small count, and says nothing of which."""
        return self.min_cell / 2

    def at_least(self, *, min_rows: int = 0, min_cell: int = 0) -> Self:
        min_rows, min_cell = max(self.min_rows, min_rows), max(self.min_cell, min_cell)
        return replace(self, min_rows=min_rows, min_cell=min_cell)

    def fills_a_cell(self, counts: Array | int) -> Array:
        return np.asarray(counts) >= self.min_cell

    def is_small(self, counts: Array) -> Array:
        return (counts > 0) & (counts < self.min_cell)


class Disclosure(NamedTuple):
    """What a request's result would reveal. A study's site gives it no other columns or rows."""

    words: str  # for a steward; requests with the same words and rows are charged alike
    columns: tuple[str, ...] | None = None  # that it reads; None is all
    complete: tuple[str, ...] = ()  # It leaves out the rows in which one of these is missing.
    weights: str | None = None
    outcome: str | None = None
    by_site: bool = False  # Each site answers for its own rows.
    cluster: str | None = None  # It sums within this column's groups.
    fit: bool = False  # It is a fit, and so passes the gate in its task, as peers need.
    splits: bool = False  # It is charged only once its splits have passed the rules too.
    score: bool = False  # It is a model's score.
    sealed: bool = False  # It is a fit that only the sites can read, or is about such a fit.
    derived: tuple[Expression, ...] = ()  # by a formula's `I(...)`
    stages: bool = False  # It counts the rows after each of its cohort's steps.
    # It gives sums of these models' predictions times the outcome. Several each have one fold.
    predicted: tuple[PlainModel, ...] = ()
    classifies: bool = False  # It gives those of their predicted classes too.
    trained: tuple[str, ...] = ()  # as `PlainModel.trained`, of each sealed model that it is about

    @classmethod
    def of_model(cls, words: str, formula: Formula | None, missing: Missing) -> Self:
        if formula is None:
            return cls(words)
        needed = {formula.outcome, *formula.times, *formula.strata}
        imputed = set(formula.predictors) - needed if missing == "impute" else ()
        words = f"{words} {formula_text(formula)}" + ", with gaps filled" * bool(imputed)
        # A study's only clusters are its id and its sites, and those are never missing.
        complete = tuple(n for n in replace(formula, cluster=None).variables if n not in imputed)
        found = cls(words, formula.columns, complete, formula.weights, formula.outcome)
        return found._replace(derived=tuple(formula.derived.values()))


def check_rows_asked(study: Study, rows: RowSpec, for_scores: bool = False) -> None:
    """`for_scores` says that it is a score or a sealed fit."""
    if rows.sites is not None and not (rows.sites and set(rows.sites) <= set(study.sites)):
        raise RefusalError("The request names a site that is not in the study.")
    if rows.sites is not None and set(rows.sites) != set(study.sites):
        check_by_site(
            study,
            "a job at only some of the sites, as with select, by_site or a split by site",
            "Use all the sites, and cross-validate over federation.folds().",
            for_scores,
        )
    if rows.folds is not None and rows.folds.n != study.folds:
        raise RefusalError(
            f"The sites deal the study's folds = {study.folds} once, since other splits could "
            f"single out rows. Use federation.folds({study.folds}), and cv={study.folds}."
        )


def check_by_site(study: Study, what: str, remedy: str, for_scores: bool = False) -> None:
    if study.per_site_results is False:
        setting = "false, so sites refuse"
    elif study.per_site_results == "scores" and not for_scores:
        setting = '"scores", so but for scores and the sealed fits of a split, sites refuse'
    else:
        return
    raise RefusalError(
        f"The study has per_site_results = {setting} {what}, which would give one site's sums "
        f"away. {remedy}"
    )
