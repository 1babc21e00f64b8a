"""Minimise a quadratic model plus an L1 term, by an active-set method, with exact zeros."""

import numpy as np
from scipy.linalg import lapack

from distlearn._utils.arrays import Array


def lasso_step(matrix: Array, gradient: Array, x: Array, l1: Array) -> Array:
    """The w that minimises gᵀ(w − x) + ½ (w − x)ᵀ H (w − x) + Σ l1 |w|, for H positive definite."""
    w, slope, settled = x.copy(), gradient.copy(), False
    for _ in range(20 * len(x) + 100):
        free = (w != 0) | (l1 == 0)
        excess = np.where(free, 0, np.abs(slope) - l1 * (1 + 1e-12))
        if settled and excess.max() <= 0:
            break
        entering = _worst(excess, int(free.sum()) // 2 + 5) & settled
        signs = np.where(w != 0, np.sign(w), -np.sign(slope)) * (l1 > 0)
        direction = _direction(matrix, slope + l1 * signs, free | entering, entering, signs)
        if settled and not direction[entering].any():
            break
        target, settled = _advance(matrix, slope, l1, w, direction, signs)
        w, slope = target, gradient + matrix @ (target - x)
    return w


def _worst(excess: Array, count: int) -> Array:
    return (excess > 0) & (excess >= np.sort(excess)[-min(count, len(excess))])


def _direction(matrix: Array, slope: Array, free: Array, entering: Array, signs: Array) -> Array:
    """Newton's step on the free set, less any newcomers that it would move the wrong way."""
    while True:
        direction = np.zeros(len(slope))
        if free.any():
            direction[free] = -lapack.dposv(matrix[np.ix_(free, free)], slope[free])[1]
        wrong = entering & (direction * signs < 0)
        if not wrong.any():
            return direction
        free = free & ~wrong


def _advance(
    matrix: Array, slope: Array, l1: Array, w: Array, direction: Array, signs: Array
) -> tuple[Array, bool]:
    """Go along `direction`, stopping coefficients at zero. Say if the whole step was taken."""
    crossing = (w + direction) * signs < 0
    if not crossing.any():
        return w + direction, True
    reach = np.full(len(w), np.inf)
    reach[crossing] = -w[crossing] / direction[crossing]
    length = 1.0
    while length > max(reach.min(), 1e-3):  # try to drop many at once
        change = np.where(reach <= length, -w, length * direction)
        if change @ (slope + l1 * signs + matrix @ change / 2) < 0:
            return w + change, False
        length /= 4
    return np.where(reach <= reach.min(), 0, w + reach.min() * direction), False
