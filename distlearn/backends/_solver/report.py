"""What each agent says about a trial point: one row of numbers, to be averaged."""

from typing import NamedTuple

import numpy as np

from distlearn._costs.base import Costs, Curvature, Evaluation
from distlearn._utils.arrays import Array, norm
from distlearn.backends._solver.decision import TrustRegionState
from distlearn.backends._solver.step_rule import StepRule

HEADER = 5  # This many numbers come before the gradient.
LARGEST_USABLE = 1e250  # A sum of many larger numbers could overflow.
# A cost is trusted to this share of its terms, which allows for a sum over many rows.
COST_ROUNDING = 1e-12
# A tracker's correction is as large as the gradients that it came from. If they fall to the first
# share in one stage, it no longer fits them and is dropped. If they fall to the second, its
# averaging error has swamped them, and the stage is summed again exactly.
STALE_FALL, SWAMPING_FALL = 0.1, 0.01
# The corrections add up to 0 only within rounding at their largest. They are dropped once the
# gradients are this share of that, so that old rounding does not move the optimum.
FALL_FROM_PEAK = 1e-3
# A step that is stretched by more than this is about to change the gradients severalfold.
MAX_TRACKED_STRETCH = 2


class Report(NamedTuple):
    # The share of agents whose cost is infinite or NaN here. Those would spoil every average that
    # they touch, so such an agent reports only that it is broken.
    broken: float
    remainder: float  # f(x + s) - f(x) - gᵀs. Convex costs keep it positive, so it averages well.
    value: float
    magnitude: float  # |f|
    gradient_size: float  # the gradient's largest entry
    gradient: Array
    curvature: Array


def read_report(row: Array, size: int) -> Report:
    broken, remainder, value, magnitude, gradient_size = row[:HEADER]
    gradient, curvature = row[HEADER : HEADER + size], row[HEADER + size :]
    return Report(broken, max(remainder, 0), value, magnitude, gradient_size, gradient, curvature)


class Reporter:
    def __init__(self, costs: Costs, curvature: Curvature, rule: StepRule) -> None:
        self.costs, self.curvature, self.rule = costs, curvature, rule
        self.gradient_columns = slice(HEADER, HEADER + costs.size)
        self.kept: Evaluation | None = None  # at x

    def report(self, x: Array, step: Array) -> Array:
        trial = np.broadcast_to(self.costs.regularizer.move(x, step), (self.costs.n_agents, len(x)))
        with np.errstate(all="ignore"):
            value, gradient, curvature = self.costs.try_point(trial, self.curvature)
            self._tried = Evaluation(value, gradient, np.empty(0))
            gradient_size = np.maximum(gradient.max(axis=1), -gradient.min(axis=1))
            header = [
                np.zeros(len(value)),
                self._remainder(x, step),
                value,
                np.abs(value),
                gradient_size,
            ]
            reports = np.column_stack([*header, gradient, self.rule.pack(curvature)])
            sums = sum(header) + reports[:, self.gradient_columns.stop :].sum(axis=1)
            broken = ~(np.abs(sums) < LARGEST_USABLE)
        if broken.any():
            reports[broken], reports[broken, 0] = 0, 1
        return reports

    def keep(self) -> Evaluation:
        """The trial point became x."""
        self.kept = self._tried
        self.costs.keep_point()
        return self.kept

    def _remainder(self, x: Array, step: Array) -> Array:
        """f(x + s) - f(x) - gᵀs, by the trapezoidal rule where the values would cancel.

        That rule needs only gradients, and is exact on a quadratic. Hager and Zhang's approximate
        Wolfe conditions avoid the same cancellation in the same way.
        """
        before, after = self.kept, self._tried
        if before is None:
            return np.zeros(self.costs.n_agents)
        tangent = before.gradient @ step
        by_values = after.value - before.value - tangent
        by_slopes = (after.gradient @ step - tangent) / 2
        rounding = COST_ROUNDING * (np.abs(before.value) + np.abs(before.gradient) @ np.abs(x))
        too_short = norm(step) < self.costs.resolution * max(1, norm(x))
        cancelled = too_short | (np.abs(by_values - by_slopes) <= rounding)
        return np.where(cancelled, by_slopes, by_values)


class GradientTracker:
    """Dynamic average consensus on the gradients, as in Newton-Raphson consensus.

    Each agent adds a correction to its gradient: its last estimate of the mean, less its own last
    gradient. The corrections add up to 0, so the mean is unchanged. They cancel most of the agents'
    disagreement, so the error of a rough average shrinks with the steps.
    """

    def __init__(self, columns: slice) -> None:
        self.columns = columns
        self._correction: Array | None = None
        self._last_size = self._peak_size = 0.0

    def add(self, reports: Array) -> Array:
        self._plain = reports[:, self.columns].copy()
        if self._correction is not None:
            reports[:, self.columns] += self._correction
        return reports

    def remove(self, reports: Array) -> Array:
        reports[:, self.columns] = self._plain
        return reports

    def swamped(self, state: TrustRegionState) -> bool:
        """Whether the gradients fell so far in one stage that the corrections dominate."""
        return (
            self._correction is not None and state.gradient_size < SWAMPING_FALL * self._last_size
        )

    def update(self, estimates: Array | None, gradients: Array, state: TrustRegionState) -> None:
        size = state.gradient_size
        falling = state.stretch > MAX_TRACKED_STRETCH or size < STALE_FALL * self._last_size
        if falling or size < FALL_FROM_PEAK * self._peak_size:
            self._correction, self._peak_size = None, 0.0
        elif estimates is not None:
            self._correction, self._peak_size = estimates - gradients, max(self._peak_size, size)
        self._last_size = size
