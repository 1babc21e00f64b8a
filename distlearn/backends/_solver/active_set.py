"""Minimise a quadratic plus an L1 term, by an active-set method, with exact zeros.

With the signs fixed the problem is a quadratic, so one solve minimises it over the free
coefficients. A coefficient that reaches zero on the way leaves the free set. At the minimum, zeros
whose slope exceeds their penalty enter it. The objective falls each time, so no set comes twice.
"""

import numpy as np
from scipy.linalg import lapack

from distlearn._utils.arrays import Array

# Only rounding could make the method cycle, and these generous limits then end it.
ITERATIONS_A_COEFFICIENT, EXTRA_ITERATIONS = 20, 100
# A slope must exceed its penalty by this share, or rounding would free a zero again and again.
ENTRY_MARGIN = 1e-12
# The free set grows by half and by this many at most, so a sparse answer needs only small solves.
EXTRA_ENTERING = 5
# The projected search divides its length by this factor. Below this length it gives up, and stops
# at the first zero.
BACKTRACKING, SHORTEST_PROJECTION = 4, 1e-3


def lasso_step(matrix: Array, gradient: Array, x: Array, l1: Array) -> Array:
    """The w that minimises gᵀ(w − x) + ½ (w − x)ᵀ H (w − x) + Σ l1 |w|, for H positive definite."""
    w, slope, settled = x.copy(), gradient.copy(), False
    for _ in range(ITERATIONS_A_COEFFICIENT * len(x) + EXTRA_ITERATIONS):
        free = (w != 0) | (l1 == 0)
        excess = np.where(free, 0, np.abs(slope) - l1 * (1 + ENTRY_MARGIN))
        if settled and excess.max() <= 0:
            break
        entering = _most_violated(excess, int(free.sum()) // 2 + EXTRA_ENTERING) & settled
        signs = np.where(w != 0, np.sign(w), -np.sign(slope)) * (l1 > 0)
        direction = _direction(matrix, slope + l1 * signs, free | entering, entering, signs)
        if settled and not direction[entering].any():
            break
        target, settled = _projected_search(matrix, slope, l1, w, direction, signs)
        w, slope = target, gradient + matrix @ (target - x)
    return w


def _most_violated(excess: Array, count: int) -> Array:
    return (excess > 0) & (excess >= np.sort(excess)[-min(count, len(excess))])


def _direction(matrix: Array, slope: Array, free: Array, entering: Array, signs: Array) -> Array:
    """Newton's step on the free set, less entering coefficients that it moves the wrong way."""
    while True:
        direction = np.zeros(len(slope))
        if free.any():
            direction[free] = -lapack.dposv(matrix[np.ix_(free, free)], slope[free])[1]
        wrong = entering & (direction * signs < 0)
        if not wrong.any():
            return direction
        free = free & ~wrong


def _projected_search(
    matrix: Array, slope: Array, l1: Array, w: Array, direction: Array, signs: Array
) -> tuple[Array, bool]:
    """Go along `direction`, stopping coefficients at zero. Say if the whole step was taken."""
    crossing = (w + direction) * signs < 0
    if not crossing.any():
        return w + direction, True
    reach = np.full(len(w), np.inf)
    reach[crossing] = -w[crossing] / direction[crossing]
    length = 1.0
    while length > max(reach.min(), SHORTEST_PROJECTION):  # This can drop many at once.
        change = np.where(reach <= length, -w, length * direction)
        if change @ (slope + l1 * signs + matrix @ change / 2) < 0:
            return w + change, False
        length /= BACKTRACKING
    return np.where(reach <= reach.min(), 0, w + reach.min() * direction), False
