"""A diagonally scaled step, corrected by recent changes of the gradient (L-BFGS).

This is the two-loop recursion (Nocedal and Wright, "Numerical Optimization", section 7.2). Its
first matrix is the inverse of the mean diagonal, scaled to fit the latest pair.
"""

import numpy as np

from distlearn._utils.arrays import Array, norm
from distlearn.backends._solver.step_rule import Point, Proposal, StepRule, clip

Pair = tuple[Array, Array, float]  # a step, the gradient's change over it, and their product

# A pair whose cosine is lower fails the curvature condition within rounding. It is skipped, which
# keeps the matrix positive definite.
LEAST_COSINE = 1e-14
# This share of the largest curvature is added to each, so that none is 0.
DIAGONAL_FLOOR = 1e-30


class LBFGS(StepRule):
    patience = 150  # Convergence is linear and uneven, so halving the distance can take long.

    def __init__(self, memory: int, scalar: bool) -> None:
        self.memory, self.scalar = memory, scalar
        self._pairs: list[Pair] = []

    def pack(self, curvature: Array) -> Array:
        return (
            curvature.mean(axis=1, keepdims=True) if self.scalar and curvature.size else curvature
        )

    def remember(self, step: Array, change: Array) -> None:
        self._pairs = self._with(step, change)

    def forget(self) -> None:
        self._pairs = []

    def propose(self, point: Point, radius: float) -> Proposal:
        curvature = np.abs(point.curvature) if point.curvature.any() else np.ones(1)
        diagonal = np.zeros(len(point.x)) + curvature + DIAGONAL_FLOOR * curvature.max()
        secants = self._with(*point.secant) if point.secant else []
        pairs = secants if self.memory else []
        step, alphas = -point.gradient, []
        for s, change, product in reversed(pairs):
            alphas.append(s @ step / product)
            step -= alphas[-1] * change
        step /= diagonal
        if secants:
            _, change, product = secants[-1]
            step *= product / (change @ (change / diagonal))
        for (s, change, product), alpha in zip(pairs, reversed(alphas), strict=True):
            step += (alpha - change @ step / product) * s
        if not np.isfinite(step).all():
            step = -point.gradient / diagonal
        return Proposal(clip(step, radius), step, diagonal)

    def _with(self, step: Array, change: Array) -> list[Pair]:
        product = float(step @ change)
        if not product > LEAST_COSINE * norm(step) * norm(change) > 0:
            return self._pairs
        # Without memory the last pair still sets the length of the step.
        return [*self._pairs, (step, change, product)][-max(self.memory, 1) :]
