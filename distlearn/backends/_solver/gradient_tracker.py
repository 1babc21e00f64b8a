"""Gradient tracking across stages, so that a rough average still leads to the exact optimum."""

from distlearn._utils.arrays import Array
from distlearn.backends._solver.decision import TrustRegionState

# A correction is as large as the gradients that it came from. If they fall to the first share in
# one stage, it no longer fits them and is dropped. If they fall to the second, its averaging error
# has swamped them, and the stage is summed again exactly.
STALE_FALL, SWAMPING_FALL = 0.1, 0.01
# The corrections add up to 0 only within rounding at their largest. They are dropped once the
# gradients are this share of that, so that old rounding does not move the optimum.
FALL_FROM_PEAK = 1e-3
# A step that is stretched by more than this is about to change the gradients severalfold.
MAX_TRACKED_STRETCH = 2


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
