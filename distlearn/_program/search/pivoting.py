"""The optima of a quadratic under ever weaker penalties, by block principal pivoting.

Given a lasso's signs, its optimum takes one solve. The signs are guessed from the path so far, and
corrected until that solve bears them out.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from distlearn._costs.regularizer import Regularizer
from distlearn._utils.arrays import Array
from distlearn.backends._solver.active_set import ENTRY_MARGIN, lasso_step
from distlearn.backends._solver.newton import LASSO_DAMPING

SUM_ROUNDING = 1e-15  # of the sizes of the gradient's terms
# After this many guesses of a lasso's signs, the step in the strength is halved, so that fewer
# change. After this many halvings, the slow method that is sure to end takes over.
MAX_GUESSES, MAX_HALVINGS = 5, 3
# A coefficient at 0 whose slope is this close to its penalty may belong to a copy of a column that
# is not 0. There are then many optima, and rounding would choose among them.
TIE = 1e-9


@dataclass(frozen=True, eq=False)
class _Factor:
    """Cholesky's factor of a matrix on its free coefficients."""

    free: Array
    order: Array  # their places, as the factor has them
    upper: Array

    @classmethod
    def of_nothing(cls, size: int) -> "_Factor":
        return cls(np.zeros(size, bool), np.empty(0, int), np.empty((0, 0)))

    def moved(self, matrix: Array, free: Array, x: Array) -> "_Factor | None":
        """The factor for another set, or None if that is singular.

        All before the first coefficient that leaves is kept. The rest are sorted by their size in
        `x`, since the small ones are likely to leave next.
        """
        if not (changed := free != self.free).any():
            return self
        stays, entering = free[self.order], (changed & free).nonzero()[0]
        n_kept = len(stays) if stays.all() else int(stays.argmin())
        later = n_kept + stays[n_kept:].nonzero()[0]
        later = later[np.argsort(-np.abs(x[self.order[later]]), kind="stable")]
        order = np.concatenate([self.order[:n_kept], self.order[later], entering])
        rows = matrix.take(order[n_kept:], axis=0).take(order, axis=1)
        if not n_kept:
            upper, failed = lapack.dpotrf(rows.T, overwrite_a=True)
        else:
            upper = np.zeros((len(order), len(order)), order="F")
            upper[:n_kept, :n_kept] = kept = self.upper[:n_kept, :n_kept]
            above, new = upper[:n_kept, n_kept:], rows[len(later) :, :n_kept].T
            above[:, : len(later)] = self.upper[:n_kept, later]
            if len(entering):
                above[:, len(later) :] = lapack.dtrtrs(kept, new, trans=1)[0]
            upper[n_kept:, n_kept:], failed = lapack.dpotrf(rows[:, n_kept:] - above.T @ above)
        return None if failed else _Factor(free, order, upper)

    def solve(self, right: Array) -> Array:
        x = np.zeros(len(right))
        if len(self.order):  # For one vector, this is up to three times as fast as `dpotrs`.
            half = blas.dtrsv(self.upper, right[self.order], trans=1)
            x[self.order] = blas.dtrsv(self.upper, half)
        return x

    @cached_property
    def least_curvature(self) -> float:
        return float(lapack.dpocon(self.upper, 1.0)[0]) if len(self.order) else 1.0


class _Point(NamedTuple):
    strength: float
    x: Array
    slope: Array
    factor: _Factor | None  # Without one, x is only near the optimum.


@np.errstate(all="ignore")
def follow_path(
    matrix: Array,
    gradient: Array,
    unit: Regularizer,
    strengths: Array,
    start: Array,
    tol: float,
    most_free: int | None = None,
) -> Array:
    """A row for each strength, which is NaN unless it is surely within `tol` of the only optimum.

    `gradient` is that at 0, and `start` is a guess at the first optimum. With `most_free`, the path
    ends before such a NaN, or once more coefficients than that are not 0.

    With the right signs, the distance to the optimum is at most what is left of the gradient, over
    the least curvature among the coefficients that are not 0.
    """
    assert unit.l1 is not None
    scale = np.sqrt(matrix.diagonal())
    matrix, gradient = matrix / scale / scale[:, None], gradient / scale
    ridge, l1 = unit.ridge / scale**2, unit.l1 / scale
    given = matrix, gradient, strengths[0] * ridge, strengths[0] * l1
    if not all(np.isfinite(each).all() for each in given):
        return np.empty((0, len(scale)))
    follower = _Follower(matrix, gradient, ridge, l1, strengths[0], start * scale)
    found, slopes, least = [], [], []
    for strength in strengths:
        _, x, slope, factor = follower.reach(strength)
        found.append(x)
        slopes.append(slope)
        least.append(factor.least_curvature if factor else 0.0)
        if most_free is not None and (factor is None or np.count_nonzero(x) > most_free):
            break
    x, l1s = np.array(found), np.outer(strengths[: len(found)], l1)
    left = np.abs(Regularizer(ridge, l1s).least_subgradient(x, np.array(slopes)))
    # All optima have one L1 norm, so there is no other where that is 0.
    tied = ((x == 0) & (np.abs(slopes) > (1 - TIE) * l1s)).any(axis=1) & (x * l1s).any(axis=1)
    np.fill_diagonal(matrix, 1)
    left += SUM_ROUNDING * (np.abs(gradient) + np.abs(x) @ np.abs(matrix))
    lengths = np.maximum(np.linalg.norm(x, axis=1), scale.min())
    near = ~tied & (np.linalg.norm(left, axis=1) < tol * lengths * np.array(least))
    x = np.where(near[:, None], x / scale, np.nan)
    return x if most_free is None else x[np.logical_and.accumulate(near)]


class _Follower:
    """The matrix has a unit diagonal, to which it adds each strength's ridge in place."""

    def __init__(
        self, matrix: Array, gradient: Array, ridge: Array, l1: Array, strength: float, x: Array
    ) -> None:
        self._matrix, self._gradient, self._l1 = matrix, gradient, l1
        self._ridge, self._nothing = ridge if ridge.any() else None, _Factor.of_nothing(len(x))
        slope = gradient + matrix @ x + strength * ridge * x
        self._before = self._last = _Point(strength, x, slope, self._nothing)

    def reach(self, strength: float, n_halvings: int = 0) -> _Point:
        before, last = self._before, self._last
        # A lasso's path is straight between changes of sign, so a line foretells most of them.
        gap = last.strength - before.strength
        reach = (strength - last.strength) / gap if gap else 0.0
        x = last.x + reach * (last.x - before.x)
        slope = last.slope + reach * (last.slope - before.slope)
        point = self._pivot(strength, _corrected(np.sign(last.x), x, slope, strength * self._l1))
        if point is None and n_halvings < MAX_HALVINGS and last.factor and strength < last.strength:
            self.reach((strength + last.strength) / 2, n_halvings + 1)
            return self.reach(strength, n_halvings + 1)
        if point is None:
            matrix = self._matrix
            damped = matrix + LASSO_DAMPING * np.eye(len(matrix))
            x = lasso_step(damped, self._gradient + matrix @ last.x, last.x, strength * self._l1)
            point = self._pivot(strength, np.sign(x) * (strength * self._l1 > 0))
            point = point or _Point(strength, x, self._gradient + matrix @ x, None)
        self._before, self._last = last, point
        return point

    def _pivot(self, strength: float, signs: Array) -> _Point | None:
        matrix, l1, factor = self._matrix, strength * self._l1, self._last.factor or self._nothing
        if self._ridge is not None:
            np.fill_diagonal(matrix, 1 + strength * self._ridge)
            factor = self._nothing
        for _ in range(MAX_GUESSES):
            if (moved := factor.moved(matrix, (signs != 0) | (l1 == 0), self._last.x)) is None:
                break
            factor, x = moved, moved.solve(-self._gradient - l1 * signs)
            slope = self._gradient + blas.dsymv(1.0, matrix.T, x)
            signs, tried = _corrected(signs, x, slope, l1), signs
            if (signs == tried).all():
                return _Point(strength, x, slope, factor)
        return None


def _corrected(signs: Array, x: Array, slope: Array, l1: Array) -> Array:
    """A coefficient that has crossed 0 is held there, and one whose slope passes l1 is freed."""
    freed = -np.sign(slope) * (np.abs(slope) > (1 + ENTRY_MARGIN) * l1)
    return np.where(signs, signs * (x * signs > 0), freed) * (l1 > 0)
