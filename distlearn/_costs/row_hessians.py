"""The Hessians of a loss over rows: as matrices, from a sample, or as products with a vector."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from distlearn._costs.base import Hessians
from distlearn._costs.losses.base import Derivatives, ExtraTerms, Loss, Second
from distlearn._costs.softmax import SoftmaxCurvature
from distlearn._rows.blocks.block import Block, Columns, SampledBlock
from distlearn._rows.blocks.design import Design
from distlearn._utils.arrays import Array, norm

# Up to this share of the columns, a copy of them soon pays for itself.
MAX_COPIED_SHARE = 0.5
# With fewer rows than this for each column, a sampled Hessian is too noisy.
ROWS_A_COLUMN = 400
# A path keeps the Hessian of a chunk with this many rows for each column, as it is far smaller.
ROWS_TO_KEEP = 4
# If no row's curvature has changed by more than this share, nor has the Hessian, so it is reused.
REUSE_BELOW = 0.1
# A change above this share would cost a stage, so a sample of it corrects the reused Hessian. A
# sampled row counts at most six times, so the result stays positive.
CORRECT_ABOVE = 1e-3
# If some row's has changed by more than this, the Hessian will soon be outdated, and a sample
# serves.
SAMPLE_ABOVE = 1.0
# Near separation a few rows hold all the curvature, and a sample would miss them. So the effective
# number of rows must be this share of all.
LEAST_SPREAD = 0.1
# This keeps a curvature that has underflowed from dividing by 0.
TINY = 1e-300
# This is added to weights in single precision, where subnormal numbers would be very slow.
LEAST_SINGLE = 1e-15
# Within these factors of 1, a product neither overflows nor underflows in single precision.
SINGLE_WEIGHTS, SINGLE_DIRECTIONS = 1e6, 1e12


def row_sums(weights: Array, by_row: Array) -> Array:
    """Each chunk's weighted sums, of an array with the chunk first and the row last."""
    return np.sum(np.expand_dims(weights, tuple(range(1, by_row.ndim - 1))) * by_row, axis=-1)


def chunk_matrices(
    block: Columns, weights: Array, second: Second, extras: ExtraTerms | None
) -> Array:
    """Each chunk's sum of second derivatives."""
    if isinstance(second, SoftmaxCurvature):
        return second.matrix(block, weights)
    gram = block.gram(weights * second(0, 0))
    if extras is None:
        return gram
    cross = block.column_sums(weights[:, None] * extras.cross)
    return np.block([[gram, cross.swapaxes(1, 2)], [cross, row_sums(weights, extras.second)]])


class _Part(NamedTuple):
    columns: Columns
    second: Second
    extras: ExtraTerms | None
    weighted: Array  # the rows' weights, times their second derivatives unless those are matrices

    def in_single_precision(self) -> "_Part":
        """It halves the memory that a product reads."""
        columns, second, extras, weighted = self
        held = weighted.min() >= 0 and 1 / SINGLE_WEIGHTS < weighted.max() < SINGLE_WEIGHTS
        if extras is not None or not held or columns.single is None:
            return self
        if isinstance(second, SoftmaxCurvature):
            second = second.with_shares(_single(second.shares))
        return _Part(columns.single, second, None, _single(weighted))


def _single(values: Array) -> Array:
    return np.add(values, LEAST_SINGLE, dtype=np.float32)


class RowHessians(Hessians):
    def __init__(
        self,
        design: Design,
        derivatives: Mapping[Block, Derivatives],
        loss: Loss,
        places: Array | None,
    ) -> None:
        self._design, self._n_margins = design, loss.n_margins
        self._places, self._width, used = places, design.n_columns, None
        if places is not None:
            margins, columns = np.divmod(places, design.n_columns)
            needed = np.flatnonzero(np.bincount(columns))
            if len(needed) <= MAX_COPIED_SHARE * design.n_columns:
                used, self._width = needed, len(needed)
                within = margins * len(used) + np.searchsorted(used, columns)
                n_unused = self._n_margins * (design.n_columns - len(used))
                self._places = np.where(margins < self._n_margins, within, places - n_unused)
        self._n_coefficients = self._n_margins * self._width
        self.order = self._n_coefficients + loss.n_extras
        if places is not None and len(places) == self.order:
            self._places = None  # The copied columns are just the ones that were asked for.
        self._parts = {
            block: _part(block, used, each, loss.fits_scale) for block, each in derivatives.items()
        }
        self._single: dict[Block, _Part] = {}

    def allow_single_precision(self) -> None:
        self._single = {at: part.in_single_precision() for at, part in self._parts.items()}

    def products(self, direction: Array) -> Array:
        if self._places is not None:
            direction, given = np.zeros(self.order), direction
            direction[self._places] = given
        rows = direction[: self._n_coefficients].reshape(self._n_margins, self._width)
        parts, typed = self._parts, {rows.dtype: rows}
        if self._single and 1 / SINGLE_DIRECTIONS < norm(direction) < SINGLE_DIRECTIONS:
            parts, typed[np.dtype(np.float32)] = self._single, rows.astype(np.float32)

        def terms(block: Block) -> list[Array]:
            columns, second, extras, weighted = parts[block]
            if isinstance(second, SoftmaxCurvature):
                sums = second.product(columns, weighted, typed[weighted.dtype])
                return [sums.reshape(len(weighted), -1)]
            changes = columns.margins(typed[weighted.dtype][None])
            if extras is None:
                changes *= weighted[:, None]
                return [columns.column_sums(changes)[:, 0]]
            moves = direction[self._n_coefficients :]
            factors = weighted * changes[:, 0] + block.weights * _along(moves, extras.cross)
            last = row_sums(block.weights, extras.cross * changes + _along(moves, extras.second))
            return [np.hstack([columns.column_sums(factors[:, None])[:, 0], last])]

        (products,) = self._design.sum_by_agent(terms, (self.order,))
        return products if self._places is None else products.take(self._places, axis=1)

    def matrices(self) -> Array:
        def terms(block: Block) -> list[Array]:
            columns, second, extras, _ = self._parts[block]
            return [chunk_matrices(columns, block.weights, second, extras)]

        (matrices,) = self._design.sum_by_agent(terms, (self.order, self.order))
        if self._places is None:
            return matrices
        return matrices.take(self._places, axis=1).take(self._places, axis=2)


def _along(moves: Array, by_row: Array) -> Array:
    return np.einsum("e,...er->...r", moves, by_row)


def _part(block: Block, used: Array | None, derivatives: Derivatives, log_scale: bool) -> _Part:
    columns, second = block if used is None else block.restricted(used), derivatives.second
    block.release()
    if isinstance(second, SoftmaxCurvature):
        return _Part(columns, second, None, block.weights)
    if (extras := derivatives.extras) is not None and log_scale:
        # The loss is convex in the scale. In its logarithm the slope adds to the curvature, and a
        # negative one would make conjugate gradients break down.
        extras = extras._replace(second=extras.second.copy())
        extras.second[:, -1, -1] -= np.minimum(extras.slope[:, -1], 0)
    return _Part(columns, second, extras, block.weights * second(0, 0))


def _is_spread(second: Array) -> bool:
    return bool(second.mean() ** 2 > LEAST_SPREAD * np.mean(second**2))


class HessianSampler:
    """It samples the rows while their curvatures change fast. Once they settle, it samples only
    the change since an exact Hessian, so that the sample's error shrinks with that change.
    """

    def __init__(self) -> None:
        # The last curvatures, their matrix unless it was rough, and their change since an exact one
        self._last: dict[Block, tuple[Array, Array | None, float]] = {}

    def gram(self, block: Block, second: Array, may_sample: bool) -> Array:
        change, kept, drift = np.inf, None, 0.0
        if block in self._last:
            then, kept, drift = self._last[block]
            change = np.max(np.abs(second - then) / (np.minimum(second, then) + TINY))
        rough = block.rough_gram if may_sample and isinstance(block, SampledBlock) else None
        if kept is None or not (drift := drift + change) <= REUSE_BELOW:
            if rough and change > SAMPLE_ABOVE and _is_spread(second):
                self._last[block] = second, None, 0.0
                return rough(block.weights * second)
            kept = block.gram(block.weights * second)
            self._last[block] = second, kept, 0.0
        elif rough and change > CORRECT_ABOVE:
            kept = kept + rough(block.weights * (second - then))
            self._last[block] = second, kept, drift
        return kept.copy()
