"""Agree on the columns' means and variances, by one or two plain sums, and choose their scales."""

from collections.abc import Hashable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from distlearn._network.steps import Steps, decide
from distlearn._rows.rows import NO_WEIGHT, Moments
from distlearn._utils.arrays import Array
from distlearn._utils.checks import InputError, list_names

# A spread below both is rounding. The second spares whole numbers, which are exact on any offset.
RELATIVE_ROUNDING, ABSOLUTE_ROUNDING = 1e-15, 1e-6
# Raw squares lose three digits of a variance that is this share of the squared mean. With a smaller
# one, the squares are summed again about the mean.
LEAST_VARIANCE = 1e-3
CANCELLED = 1e-9  # A variance below this share of the mean square is the rounding of the sums.


class ColumnMoments(NamedTuple):
    weight: float
    mean: Array
    variance: Array


class ColumnScales(NamedTuple):
    centre: Array
    inverse_scale: Array  # 0 for a column that is left out
    penalised: Array  # the factor from a standardised coefficient to the one that is penalised
    rounded: Array  # which are left out although they are not exactly constant

    @classmethod
    def unchanged(cls, n_features: int) -> "ColumnScales":
        ones = np.ones(n_features)
        return cls(np.zeros(n_features), ones, ones, np.zeros(n_features, bool))


@np.errstate(all="ignore")  # Whoever reads the pooled moments looks for overflow.
def moments_of(values: Array, weights: Array) -> Moments:
    """One agent's moments of a single column, which may be empty."""
    if not len(values):
        return Moments.of_nothing(1)
    # Measured from the first value, a constant comes out exactly.
    mean = values[0] + np.average(values - values[0], weights=weights)
    return Moments(weights.sum(), np.array([mean]), np.array([weights @ (values - mean) ** 2]))


def agree_on_moments(own: list[Moments]) -> Steps[ColumnMoments]:
    """A second sum is the corrected two-pass algorithm (Chan, Golub and LeVeque, "Algorithms for
    computing the sample variance"). Each agent reads its rows once, and moves its own moments.
    """
    weights = np.array([[each.weight] for each in own])
    means = np.array([each.mean for each in own])
    own_squares = np.array([each.squares for each in own])
    with np.errstate(all="ignore"):  # `choose_scales` looks for overflow.
        parts = np.hstack([weights, weights * means, own_squares + weights * means**2])

    @np.errstate(all="ignore")
    def estimate(summed: Array) -> ColumnMoments:
        mean, square = summed[1:].reshape(2, -1) / summed[0]
        variance = square - mean**2
        resolved = (variance >= LEAST_VARIANCE * mean**2).all() and np.isfinite(variance).all()
        return ColumnMoments(summed[0], mean, variance if resolved else np.empty(0))

    weight, guess, variance = first = yield from decide(parts, estimate, ColumnMoments)
    if not weight > 0:
        raise InputError(NO_WEIGHT)
    if len(variance) == len(guess):
        return first
    with np.errstate(all="ignore"):
        gaps = np.where(weights > 0, means - guess, 0)
        squares = own_squares + weights * gaps**2
        parts = np.stack([weights * gaps, squares], axis=1)

    @np.errstate(all="ignore")
    def correct(summed: Array) -> ColumnMoments:
        shift, square = summed / weight
        variance = square - shift**2
        # All values of a constant column are the same distance from the first guess at its mean.
        return ColumnMoments(
            weight, guess + shift, np.where(variance < CANCELLED * square, 0, variance)
        )

    return (yield from decide(parts, correct, ColumnMoments))


def choose_scales(
    moments: ColumnMoments,
    *,
    names: Sequence[Hashable],
    intercept: bool,
    standardize: bool,
    ridge: float | None,
    penalised: bool,
) -> ColumnScales:
    """`ridge` is over the loss's total curvature. With None, only `standardize` changes a scale."""
    _, mean, variance = moments
    with np.errstate(over="ignore", invalid="ignore"):
        constant = np.sqrt(variance) <= np.minimum(
            RELATIVE_ROUNDING * np.abs(mean), ABSOLUTE_ROUNDING
        )
        variance = np.where(constant, 0, variance)
        centre = mean if intercept else np.zeros(len(mean))
        square = variance + (mean - centre) ** 2
    # Under a penalty, a column too small to square has a coefficient of about 0 in any case.
    tiny = (square < 1e-300) & (mean != 0) & (np.abs(mean) < 1e-150)
    if (unusable := ~np.isfinite(square) | tiny & (standardize or not penalised)).any():
        raise InputError(
            f"The squares of column {list_names(compress(names, unusable))} "
            "overflow or underflow float64. Rescale it to between 1e-150 and 1e150."
        )
    deviation = np.sqrt(np.where(standardize & (variance > 0), variance, 1))
    # With the ridge in the scale, every coordinate has about the same curvature.
    scale = deviation if ridge is None else np.sqrt(square + ridge * deviation**2)
    inverse_scale = np.divide(1, scale, out=np.zeros(len(scale)), where=square > 0)
    rounded = (inverse_scale == 0) & (moments.variance > 0) & (not penalised)
    return ColumnScales(centre, inverse_scale, deviation * inverse_scale, rounded)
