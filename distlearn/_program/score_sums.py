"""Accuracy and R², as sums that can be pooled. Rows in memory, on Dask and at sites all use it."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning

from distlearn._rows.columns import check_label_kind, read_targets, read_weights, to_array
from distlearn._rows.rows import Moments
from distlearn._utils.arrays import Array


@dataclass(frozen=True)
class ScoreSums:
    """The sum of two of these is that of all their rows."""

    n_rows: int
    total: float  # the weight of the correct labels, or the weighted squared residuals
    targets: Moments  # For labels, only its weight counts.
    labels: bool

    @classmethod
    def of(cls, predicted: Array, y: Any, weights: Any, classes: Array | None) -> Self:
        """`y` and `weights` may be of any kind, and are validated. A regressor has no `classes`."""
        n_rows, labels = len(predicted), classes is not None
        if y is not None and (y := to_array(y)).shape[1:] == (1,):
            y = y[:, 0]  # scikit-learn's metrics take a column without the warning that fit gives.
        y = read_targets(y, n_rows, labels)
        check_label_kind(y, classes)
        weights = read_weights(weights, n_rows)
        weight, mean, squares = float(weights.sum()), 0.0, 0.0
        if weight and not labels:
            first = y[np.argmax(weights > 0)]
            mean = first + weights @ (y - first) / weight  # This is exact for a constant y.
            squares = weights @ (y - mean) ** 2
        terms = predicted == y if labels else (y - predicted) ** 2
        moments = Moments(weight, np.array([mean]), np.array([squares]))
        return cls(n_rows, float((weights * terms).sum()), moments, labels)

    def __add__(self, other: Self) -> "ScoreSums":
        n_rows, total = self.n_rows + other.n_rows, self.total + other.total
        return ScoreSums(n_rows, total, self.targets + other.targets, self.labels)

    def score(self) -> float:
        """The cases with no plain answer follow scikit-learn's `r2_score`."""
        if not self.targets.weight:
            raise ValueError("sample_weight is zero for every row, so there is nothing to score.")
        if self.labels:
            return self.total / self.targets.weight
        if self.n_rows < 2:
            message = "R^2 score is not well-defined with less than two samples."
            warnings.warn(message, UndefinedMetricWarning, stacklevel=3)
            return np.nan
        squares = float(self.targets.squares[0])
        return 1 - self.total / squares if squares else float(self.total == 0)
