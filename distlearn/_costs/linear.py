"""The cost of a linear model: a loss summed over an agent's rows, plus its share of a penalty."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distlearn._costs.base import USERS_RESOLUTION, Costs, Curvature, Evaluation, Hessians, Work
from distlearn._costs.losses.base import Derivatives, Loss
from distlearn._costs.regularizer import Regularizer
from distlearn._costs.row_hessians import (
    ROWS_A_COLUMN,
    ROWS_TO_KEEP,
    HessianSampler,
    RowHessians,
    chunk_matrices,
    row_sums,
)
from distlearn._costs.softmax import SoftmaxCurvature
from distlearn._rows.blocks.block import Block, SampledBlock
from distlearn._rows.blocks.design import Design
from distlearn._utils.arrays import Array, distinct_rows

# A margin beyond this is an outlier's. Its change counts in proportion to its size, or that one
# row would seem to move without curvature, as separated rows do.
FAR_MARGIN = 100
MARGIN_ROUNDING = 1e-15  # of the coefficients' total size
EXACT_FIT = 1e-6  # Residuals below this share of the target's spread count as this large.


class LinearCosts(Costs):
    """x holds a row of coefficients for each margin, then the loss's extra parameters."""

    has_margins = samples_hessians = True

    n_hidden = 0  # fitted parameters, of all agents, that are no part of x

    def __init__(
        self,
        design: Design,
        loss: Loss,
        regularizer: Regularizer,
        strictly_convex: bool = False,
        may_separate: bool = False,
        slope_unit: float = np.inf,
        unit_ridge: Array | None = None,
    ) -> None:
        self.design, self.loss, self.n_agents = design, loss, design.n_agents
        self.regularizer, self.size = regularizer, len(regularizer.ridge)
        self.strictly_convex, self.may_separate = strictly_convex, may_separate
        self.slope_unit, self.log_scale = slope_unit, loss.fits_scale
        self.has_surrogate, self.concave_in_parts = loss.has_surrogate, loss.concave_in_parts
        self.resolution = USERS_RESOLUTION if loss.may_cancel else self.resolution
        self.n_margins, self.unit_ridge = loss.n_margins, unit_ridge
        self._at_trial: dict[Block, Derivatives] = {}
        self._n_coefficients = loss.n_margins * design.n_columns
        self._kept: dict[Block, Any] = {}
        self._tried: dict[Block, Any] = {}
        self._expected_share: float | None = None
        self._summed_for_check: tuple[Array, Array, Array] | None = None
        n_rows = sum(block.weights.size for block in design.blocks)
        plenty = loss.n_margins == 1 and n_rows >= ROWS_A_COLUMN * self.size
        self._sampler, self._samples = HessianSampler(), plenty and self.samples_hessians
        self._on_path = self._spares_diagonal = False

    def follow(self, other: "LinearCosts") -> None:
        """Share Hessians with these costs of the same rows. Along a path they change little."""
        self._sampler, self._on_path = other._sampler, self.n_margins == 1

    def with_rows(self, design: Design, regularizer: Regularizer) -> "LinearCosts":
        """The same costs in other coordinates."""
        facts = self.strictly_convex, self.may_separate, self.slope_unit
        costs = type(self)(design, self.loss, regularizer, *facts)
        costs.n_gradients, costs.n_hidden = self.n_gradients, self.n_hidden
        return costs

    def evaluate(self, x: Array, curvature: Curvature = Curvature.NONE) -> Evaluation:
        return self._evaluate(x, curvature, surrogate=False)

    def try_point(self, x: Array, curvature: Curvature) -> Evaluation:
        return self._evaluate(x, curvature, surrogate=True)

    def keep_point(self) -> None:
        self._kept, self._tried = self._tried, {}

    def spare_diagonal(self) -> None:
        self._spares_diagonal = True

    def hessians(self, places: Array | None) -> Hessians:
        at_trial, self._at_trial = self._at_trial, {}
        return RowHessians(self.design, at_trial, self.loss, places)

    def work(self) -> Array:
        penalty = self.regularizer
        # Whitened columns have a matrix for their ridge, and were found to need the whole Hessian.
        held = penalty.diagonal / self.loss.typical_curvature * (penalty.ridge.ndim == 1)
        held = held if penalty.l1 is None else np.maximum(held, penalty.l1)

        def terms(block: Block) -> list[Array]:
            weights, stored = block.weights, block.stored_by_row()
            n_rows, dense = weights.shape[1], stored is None
            work = np.tile(Work(n_rows, n_rows * dense, not dense, 0.0, 0, 0, 0), (len(weights), 1))
            if stored is not None:
                work[:, 3], work[:, 4] = stored.sum(axis=1), np.sum(stored**2, axis=1)
            return [work, weights.sum(axis=1)]

        work, weight = self.design.sum_by_agent(terms, (len(Work._fields),), ())
        work[:, -2], work[:, -1] = weight, held[self.penalised].min(initial=held.max())
        return work

    @property
    def penalised(self) -> Array:
        features = np.arange(self.design.n_columns) < self.design.n_features
        return np.append(np.tile(features, self.n_margins), np.zeros(self.loss.n_extras, bool))

    def flatness(self, x: Array, direction: Array) -> Array:
        def terms(block: Block) -> list[Array]:
            second, change = self.derivatives(block, x).second, self._margins(block, direction)
            if self.loss.ignores_shift:
                change -= change.mean(axis=1, keepdims=True)
            if isinstance(second, SoftmaxCurvature):
                curved = second.along(change)
            else:
                curved = second(0, 0) * change[:, 0] ** 2
            squares = np.sum(self._margins(block, x) ** 2, axis=1)
            moved = np.sum(change**2, axis=1) / np.maximum(squares / FAR_MARGIN**2, 1)
            by_row = np.array([curved, moved, squares > self.loss.saturated_margin**2])
            return [np.einsum("gm,kgm->gk", block.weights, by_row)]

        return self.design.sum_by_agent(terms, (3,))[0]

    def expect_check(self, share: float) -> None:
        """Have the next `try_point` also sum `gradient_and_allowance`, which saves it a pass."""
        self._expected_share = share

    def gradient_and_allowance(self, x: Array, share: float) -> tuple[Array, Array]:
        """Each agent's exact gradient, and its part of how large the sum may be at an optimum.

        That is `share` of the terms' absolute values, plus what rounding in the margins can do.
        On an exact fit the terms vanish, so each also counts its change over a tiny margin.
        """

        def terms(block: Block) -> list[Array]:
            derivatives = self.derivatives(block, x)
            return [
                self.gradient(block, derivatives),
                self._allowance(block, derivatives, x, share),
            ]

        summed, self._summed_for_check = self._summed_for_check, None
        shrinkage = self.regularizer.ridge_gradient(distinct_rows(x))
        if summed is not None and np.array_equal(summed[0], x):
            _, gradient, allowance = summed
        else:
            gradient, allowance = self.design.sum_by_agent(terms, (self.size,), (self.size,))
            gradient += shrinkage
        penalty = np.abs(shrinkage) + self.regularizer.diagonal
        return gradient, allowance + share * penalty

    def _allowance(self, block: Block, derivatives: Derivatives, x: Array, share: float) -> Array:
        sizes = np.abs(self._coefficients(block, x)).sum(axis=1, keepdims=True)
        blur = MARGIN_ROUNDING * np.maximum(sizes, 1)
        second = _own_curvatures(derivatives)
        by_row = (
            share * (np.abs(derivatives.slope) + EXACT_FIT * np.minimum(second, 1))
            + blur[:, None] * second
        )
        allowance = block.absolute_sums(by_row * block.weights[:, None]).reshape(len(by_row), -1)
        if (extras := derivatives.extras) is None:
            return allowance
        by_row = share * (np.abs(extras.slope) + np.abs(extras.diagonal))
        by_row += blur[:, None] * np.abs(extras.cross)
        return np.hstack([allowance, row_sums(block.weights, by_row)])

    def derivatives(self, block: Block, x: Array, surrogate: bool = False) -> Derivatives:
        """The derivatives of each row's loss, before the row's weight."""
        point = self.margins(block, x), block.targets, self._extras(block, x)
        if not surrogate:
            return self.loss.exact(*point)
        derivatives = self.loss.surrogate(*point, self._kept.get(block))
        self._tried[block] = derivatives.memory
        return derivatives

    def margins(self, block: Block, x: Array) -> Array:
        """With any offsets."""
        margins = self._margins(block, x)
        if block.offsets is not None:
            margins += block.offsets[:, None]
        return margins

    def row_influences(self, x: Array, influence: Array) -> Callable[[Block], Array]:
        """`influence` times each row's gradient, as (chunks, terms, rows), before its weight."""
        on_margins, on_extras = np.split(influence, [self._n_coefficients], axis=1)

        def moves(block: Block) -> Array:
            derivatives = self.derivatives(block, x)
            slope, extras = derivatives.slope[:, None], derivatives.extras
            margins = block.margins(on_margins.reshape(1, -1, self.design.n_columns))
            found = np.sum(margins.reshape(len(slope), -1, *slope.shape[2:]) * slope, axis=2)
            return found if extras is None else found + on_extras @ extras.slope

        return moves

    def _extras(self, block: Block, x: Array) -> Array:
        return x[block.owners, self._n_coefficients :]

    def gradient(self, block: Block, derivatives: Derivatives) -> Array:
        """The gradient of each chunk's loss, without the penalty."""
        sums = block.column_sums(derivatives.slope * block.weights[:, None])
        gradient = sums.reshape(len(sums), -1)
        if derivatives.extras is None:
            return gradient
        return np.hstack([gradient, row_sums(block.weights, derivatives.extras.slope)])

    def matrix(self, block: Block, derivatives: Derivatives) -> Array:
        """Each chunk's sum of second derivatives, without the penalty."""
        return chunk_matrices(block, block.weights, derivatives.second, derivatives.extras)

    def _surrogate_matrix(self, block: Block, derivatives: Derivatives) -> Array:
        plain = derivatives.memory is None and derivatives.extras is None
        samples = self._samples and isinstance(block, SampledBlock)
        keeps = self._on_path and block.weights.shape[1] >= ROWS_TO_KEEP * self.size
        if plain and (samples or keeps):
            return self._sampler.gram(block, derivatives.second(0, 0), samples)
        return self.matrix(block, derivatives)

    def _diagonal(self, block: Block, derivatives: Derivatives) -> Array:
        squares = block.square_sums(_own_curvatures(derivatives) * block.weights[:, None])
        parts = [squares.reshape(len(squares), -1)]
        if derivatives.extras is not None:
            parts.append(row_sums(block.weights, derivatives.extras.diagonal))
        return np.hstack(parts)

    def _preconditioner(self, block: Block, derivatives: Derivatives) -> Array:
        if not isinstance(second := derivatives.second, SoftmaxCurvature):
            return self._diagonal(block, derivatives)
        return second.rough_square_sums(block, block.weights).reshape(len(block.owners), -1)

    def _coefficients(self, block: Block, x: Array) -> Array:
        own = distinct_rows(x)
        return (own if len(own) == 1 else own[block.owners])[:, : self._n_coefficients]

    def _margins(self, block: Block, x: Array) -> Array:
        coefficients = self._coefficients(block, x)
        return block.margins(coefficients.reshape(len(coefficients), self.loss.n_margins, -1))

    def _evaluate(self, x: Array, curvature: Curvature, surrogate: bool) -> Evaluation:
        self.n_gradients += self.n_agents
        keeps, spares = curvature is Curvature.PRODUCTS, self._spares_diagonal
        curvature, self._spares_diagonal = Curvature.NONE if keeps and spares else curvature, False
        shape, second_order = {
            Curvature.NONE: ((0,), lambda block, _: np.empty((len(block.owners), 0))),
            Curvature.DIAGONAL: ((self.size,), self._diagonal),
            Curvature.PRODUCTS: ((self.size,), self._preconditioner),
            Curvature.FULL: (
                (self.size, self.size),
                self._surrogate_matrix if surrogate else self.matrix,
            ),
        }[curvature]

        def terms(block: Block) -> list[Array]:
            derivatives = self.derivatives(block, x, surrogate)
            if keeps:
                self._at_trial[block] = derivatives
            value = np.sum(block.weights * derivatives.value, axis=1)
            found = [value, self.gradient(block, derivatives), second_order(block, derivatives)]
            if share is None:
                return found
            exact = self.derivatives(block, x) if self.has_surrogate else derivatives
            return [*found, self._allowance(block, exact, x, share)]

        share, self._expected_share = self._expected_share, None
        shapes = [(), (self.size,), shape, *[(self.size,)] * (share is not None)]
        value, gradient, second, *allowance = self.design.sum_by_agent(terms, *shapes)
        shrinkage = self.regularizer.ridge_gradient(own := distinct_rows(x))
        gradient += shrinkage
        self._summed_for_check = (x, gradient, allowance[0]) if allowance else None
        if curvature in (Curvature.DIAGONAL, Curvature.PRODUCTS):
            second += self.regularizer.diagonal
        elif curvature is Curvature.FULL:
            self.regularizer.add_curvature(second)
        return Evaluation(value + np.sum(shrinkage * own, axis=1) / 2, gradient, second)


def _own_curvatures(derivatives: Derivatives) -> Array:
    """Each row's second derivative in each margin alone."""
    second = derivatives.second
    return second.diagonal if isinstance(second, SoftmaxCurvature) else second(0, 0)[:, None]
