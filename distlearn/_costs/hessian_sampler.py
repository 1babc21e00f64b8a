"""Curvature for less on very many rows. The gradient stays exact, and so does the optimum."""

import numpy as np

from distlearn._rows.streamed_block import StreamedBlock
from distlearn._utils.arrays import Array

ROWS_A_COLUMN = 2_000  # with fewer, a sample is too noisy
STILL, FAST = 0.1, 1.0  # the largest relative change of a row's curvature


class HessianSampler:
    """Samples the rows while the descent moves fast, and reuses its work once that stands still."""

    def __init__(self) -> None:
        self._last: dict[StreamedBlock, tuple[Array, Array | None]] = {}

    def gram(self, block: StreamedBlock, second: Array) -> Array:
        change, kept = np.inf, None
        if block in self._last:
            then, kept = self._last[block]
            change = np.max(np.abs(second - then) / (np.minimum(second, then) + 1e-300))
        if kept is not None and change <= STILL:
            return kept
        if change > FAST:
            self._last[block] = second, None
            return block.rough_gram(block.weights * second)
        gram = block.gram(block.weights * second)
        self._last[block] = second, gram
        return gram
