"""Gradient tracking across stages, so that a rough average still leads to the exact optimum."""

from distlearn._utils.arrays import Array
from distlearn.backends._solver.decision import TrustRegionState


class GradientTracker:
    """The papers' y − g: corrections that add up to 0, and cancel the gradients' disagreement."""

    def __init__(self, columns: slice) -> None:
        self.columns = columns
        self._correction: Array | None = None
        self._spread = self._peak = 0.0

    def add(self, reports: Array) -> Array:
        self._plain = reports[:, self.columns].copy()
        if self._correction is not None:
            reports[:, self.columns] += self._correction
        return reports

    def remove(self, reports: Array) -> Array:
        reports[:, self.columns] = self._plain
        return reports

    def swamped(self, state: TrustRegionState) -> bool:
        """Whether the gradients fell so far in one stage that the corrections drowned them."""
        return self._correction is not None and state.spread < 0.01 * self._spread

    def update(self, estimates: Array | None, gradients: Array, state: TrustRegionState) -> None:
        falling = state.stretch > 2 or state.spread < 0.1 * self._spread
        if falling or state.spread < 1e-3 * self._peak:  # old rounding would outweigh the sums
            self._correction, self._peak = None, 0.0
        elif estimates is not None:
            self._correction, self._peak = estimates - gradients, max(self._peak, state.spread)
        self._spread = state.spread
