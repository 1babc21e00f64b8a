"""What a fit gives back from a batch of agents. It holds no rows, and is in the user's terms."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from distlearn._rows.formula.fitted import FittedDesign
from distlearn._utils.arrays import Array
from distlearn.backends._base import StopReason


class Covariance(NamedTuple):
    """Its terms are those of the summary: the intercept first, and each class against the first."""

    matrix: Array
    aliased: Array  # which terms the rows cannot tell from others
    n_clusters: int
    shrinkage: Array  # how far the penalty has moved each term, to first order
    absent: Array  # which terms compare a class that has no weight
    n_rows: float = np.nan  # their total weight
    n_parameters: int = 0  # that the rows determine
    deviance: float = np.nan  # twice the summed loss, without the penalty
    dispersion: float = np.nan
    log_likelihood: float | None = None


@dataclass
class Findings:
    """The places in X, or in the summary, that a warning should name."""

    collinear_columns: tuple[int, ...] = ()
    constant_columns: tuple[int, ...] = ()  # left out, since the intercept stands for them
    rounded_columns: tuple[int, ...] = ()  # left out, since they vary only as rounding would
    cancelling_columns: tuple[int, ...] = ()  # Their rounding shows in the predictions.
    separating_terms: tuple[int, ...] = ()


@dataclass(frozen=True)
class Preparation:
    """What the agents agreed in order to turn their tables into the model's columns."""

    design: FittedDesign | None = None
    fills: Array | None = None  # for each column of X, under "impute" with no formula
    n_dropped: int = 0
    warnings: tuple[str, ...] = ()


@dataclass(kw_only=True)
class AgentResult:
    stop_reason: StopReason | None = None
    # A row for each agent, or None if the set-up was not agreed. For a linear model a row holds the
    # coefficients, the intercepts, and the scale if the loss fits one.
    x: Array | None = None
    labels: tuple[str, ...] = ()  # the classes, for `read_classes`
    warnings: tuple[str, ...] = ()
    findings: Findings = field(default_factory=Findings)
    covariance: Covariance | None = None
    preparation: Preparation = field(default_factory=Preparation)
