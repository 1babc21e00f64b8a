"""What each agent says about a trial point: one row of numbers, to be averaged."""

from typing import NamedTuple

import numpy as np

from distlearn._costs.base import Costs, Curvature, Evaluation
from distlearn._utils.arrays import Array, norm
from distlearn.backends._solver.step_rule import StepRule

HEADER = 3
# Stands for infinity or NaN, which would spoil every average that they touch.
BROKEN = 1e290
LARGEST_USABLE = 1e250


class Report(NamedTuple):
    remainder: float  # f(x + s) - f(x) - gᵀs. Convex costs keep it positive, so it averages well.
    level: float  # |f|
    spread: float  # the gradient's largest entry
    gradient: Array
    curvature: Array

    @property
    def broken(self) -> bool:
        return not self.remainder < LARGEST_USABLE


def read_report(row: Array, size: int) -> Report:
    return Report(max(row[0], 0), row[1], row[2], row[HEADER:][:size], row[HEADER + size :])


class Reporter:
    def __init__(self, costs: Costs, curvature: Curvature, rule: StepRule) -> None:
        self.costs, self.curvature, self.rule = costs, curvature, rule
        self.gradient_columns = slice(HEADER, HEADER + costs.size)
        self.kept: Evaluation | None = None  # at x

    def report(self, x: Array, step: Array) -> Array:
        trial = np.broadcast_to(x + step, (self.costs.n_agents, len(x)))
        with np.errstate(all="ignore"):
            value, gradient, curvature = self.costs.try_point(trial, self.curvature)
            self._tried = Evaluation(value, gradient, np.empty(0))
            header = [self._remainder(x, step), np.abs(value), np.abs(gradient).max(axis=1)]
            reports = np.column_stack([*header, gradient, self.rule.pack(curvature)])
            broken = ~(np.abs(reports.sum(axis=1)) < LARGEST_USABLE)
        if broken.any():
            reports[broken], reports[broken, 0] = 0, BROKEN
        return reports

    def keep(self) -> Evaluation:
        """The trial point became x."""
        self.kept = self._tried
        self.costs.keep_point()
        return self.kept

    def _remainder(self, x: Array, step: Array) -> Array:
        before, after = self.kept, self._tried
        if before is None:
            return np.zeros(self.costs.n_agents)
        by_values = after.value - before.value - before.gradient @ step
        by_slopes = (after.gradient - before.gradient) @ step / 2
        rounding = 1e-12 * (np.abs(before.value) + np.abs(before.gradient) @ np.abs(x))
        too_short = norm(step) < self.costs.resolution * max(1, norm(x))
        lost = too_short | (np.abs(by_values - by_slopes) <= rounding)
        return np.where(lost, by_slopes, by_values)
