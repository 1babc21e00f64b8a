"""Find the directions in which the columns nearly cancel, and tell faint ones from flat ones.

Along a flat direction the rows are zero but for rounding, as with twin columns, so no prediction
depends on it. A faint direction is as invisible in a summed Gram matrix, which squares its size,
but the rows do vary along it, and the optimum may lie far out there.
"""

from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from distlearn._network.steps import Total
from distlearn._rows.block import Block
from distlearn._rows.design import Design
from distlearn._utils.arrays import Array
from distlearn._utils.triangles import pack, unpack

EPSILON = float(np.finfo(float).eps)
# Of the largest eigenvalue. A solve with the Gram matrix keeps eight digits above this.
WEAK = 1e-8
# Exactly collinear columns leave up to 6 epsilons of their size along the direction that cancels.
ROUNDING = 8 * EPSILON
INVOLVED = 1e-2  # of the largest share that any column has in the weak directions


class WeakDirections(NamedTuple):
    gram: Array  # the summed Zᵀ diag(weights) Z of the standardised columns Z
    basis: Array  # a column for each direction
    sizes: Array  # the rows' norm along each, after regression on the strong directions

    @property
    def faint(self) -> Array:
        return self.sizes > ROUNDING

    def columns(self) -> tuple[int, ...]:
        shares = np.linalg.norm(self.basis * unit_diagonal(self.gram)[:, None], axis=1)
        return tuple(np.flatnonzero(shares > INVOLVED * shares.max()).tolist())


def local_grams(design: Design) -> Array:
    """Each agent's packed Gram matrix."""
    shape = design.n_columns, design.n_columns
    return pack(design.sum_by_agent(lambda block: [block.gram(block.weights)], shape)[0])


def unit_diagonal(matrix: Array) -> Array:
    """What to divide rows and columns by to put 1 on the diagonal, where that is not 0."""
    return np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))


def inverse_root(gram: Array, floor: float) -> Array:
    """R with Rᵀ gram R = I, on the directions whose scaled eigenvalue is above `floor`."""
    unit = unit_diagonal(gram)
    values, vectors = np.linalg.eigh(gram / unit / unit[:, None])
    kept = values > floor * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept]) / unit[:, None]


def find_weak_directions(
    design: Design, ridge: Array
) -> Generator[Any, Any, WeakDirections | None]:
    """`ridge` is the penalty on each column, in the units of the Gram matrix."""

    def weak_part(triangle: Array) -> tuple[Array, Array] | None:
        gram = unpack(triangle, design.n_columns)
        penalised = gram + np.diag(ridge)
        unit = unit_diagonal(penalised)
        values, vectors = np.linalg.eigh(penalised / unit / unit[:, None])
        weak = values < WEAK * values[-1]
        return (gram, vectors[:, weak] / unit[:, None]) if weak.any() else None

    if (found := (yield Total(local_grams(design), weak_part))) is None:
        return None
    gram, basis = found
    n_columns, n_weak = basis.shape

    def products(block: Block) -> list[Array]:
        along = block.margins(np.broadcast_to(basis.T, (len(block.owners), n_weak, n_columns)))
        weighted = along * block.weights[:, None]
        return [np.concatenate([block.column_sums(weighted), weighted @ along.swapaxes(1, 2)], 2)]

    def residuals(total: Array) -> tuple[Array, Array]:
        # The eigenvectors carry rounding from the strong directions, which regression takes off.
        explained = total[:, :n_columns] @ inverse_root(gram, WEAK)
        values, vectors = np.linalg.eigh(total[:, n_columns:] - explained @ explained.T)
        return basis @ vectors, np.sqrt(values.clip(0))

    (parts,) = design.sum_by_agent(products, (n_weak, n_columns + n_weak))
    return WeakDirections(gram, *(yield Total(parts, residuals)))
