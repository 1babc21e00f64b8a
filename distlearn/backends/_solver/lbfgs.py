"""A diagonally scaled step, corrected by recent changes of the gradient (L-BFGS)."""

import numpy as np

from distlearn._utils.arrays import Array, norm
from distlearn.backends._solver.step_rule import Point, Proposal, StepRule, clip

Pair = tuple[Array, Array, float]  # a step, the gradient's change over it, and their product


class LBFGS(StepRule):
    patience = 150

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
        diagonal = np.zeros(len(point.x)) + curvature + 1e-30 * curvature.max()
        known = self._with(*point.arrival) if point.arrival else []
        pairs = known if self.memory else []
        step, shares = -point.gradient, []
        for moved, change, product in reversed(pairs):
            shares.append(moved @ step / product)
            step -= shares[-1] * change
        step /= diagonal
        if known:
            _, change, product = known[-1]
            step *= product / (change @ (change / diagonal))
        for (moved, change, product), share in zip(pairs, reversed(shares), strict=True):
            step += (share - change @ step / product) * moved
        if not np.isfinite(step).all():
            step = -point.gradient / diagonal
        return Proposal(clip(step, radius), step, diagonal)

    def _with(self, step: Array, change: Array) -> list[Pair]:
        product = float(step @ change)
        if not product > 1e-14 * norm(step) * norm(change) > 0:
            return self._pairs
        # Without memory the last pair still sets the length of the step.
        return [*self._pairs, (step, change, product)][-max(self.memory, 1) :]
