"""Sparse rows, which stay sparse."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from distlearn._rows.blocks.block import Block, Columns, Sample, SampledBlock
from distlearn._rows.blocks.threads import Threads
from distlearn._rows.rows import Moments, Rows
from distlearn._utils.arrays import Array

Result = TypeVar("Result")


class SparseColumns(Columns):
    """Each chunk stands for `matrix - shift`, so that centring keeps it sparse.

    SciPy multiplies by one vector much faster than by a narrow matrix, so the products loop.
    """

    def __init__(self, matrices: list[sparse.csr_array], shift: Array, threads: Threads) -> None:
        self.matrices, self.shift, self.threads = matrices, shift, threads

    def margins(self, coefficients: Array) -> Array:
        found = np.empty((len(self.matrices), coefficients.shape[1], self.matrices[0].shape[0]))

        def fill(chunk: int) -> None:
            for margin, row in enumerate(coefficients[chunk % len(coefficients)]):
                found[chunk, margin] = self.matrices[chunk] @ row

        self._by_chunk(fill)
        found -= (coefficients @ self.shift)[:, :, None]
        return found

    def column_sums(self, factors: Array) -> Array:
        return self._sums(self._by_columns.__getitem__, self.shift, factors)

    def gram(self, factors: Array) -> Array:
        grams, transposes = np.empty((len(factors), *self.shift.shape * 2)), self._transposed

        def fill(chunk: int) -> None:
            rows, transposed, own = self.matrices[chunk], transposes[chunk], factors[chunk]
            values = rows.data * np.repeat(own, np.diff(rows.indptr))
            product = transposed @ _with_values(rows, values).T
            cross = np.outer(transposed @ own - own.sum() / 2 * self.shift, self.shift)
            np.subtract(product.toarray() - cross, cross.T, out=grams[chunk])

        self._by_chunk(fill)
        return grams

    def _sums(
        self, transpose: Callable[[int], sparse.csc_array], shift: Array, factors: Array
    ) -> Array:
        found, totals = np.empty((*factors.shape[:2], len(shift))), -factors.sum(axis=2)

        def fill(chunk: int) -> None:
            matrix = transpose(chunk)
            for margin, row in enumerate(factors[chunk]):
                found[chunk, margin] = blas.daxpy(shift, matrix @ row, a=totals[chunk, margin])

        self._by_chunk(fill)
        return found

    def _by_chunk(self, function: Callable[[int], Result]) -> list[Result]:
        return self.threads.share(function, range(len(self.matrices)))

    @cached_property
    def _by_columns(self) -> list[sparse.csc_array]:
        """The transposes, which share the matrices' values."""
        return [matrix.T for matrix in self.matrices]

    @cached_property
    def _transposed(self) -> list[sparse.csr_array]:
        return [matrix.T.tocsr() for matrix in self.matrices]


def _with_values(matrix: sparse.csr_array, values: Array) -> sparse.csc_array:
    """The transpose, with these in place of the stored values."""
    return sparse.csc_array((values, matrix.indices, matrix.indptr), matrix.shape[::-1])


class SparseBlock(SparseColumns, Block):
    def __init__(
        self, owners: list[int], chunks: list[Rows], intercept: bool, threads: Threads
    ) -> None:
        def padded(chunk: Rows) -> sparse.csr_array:
            index = np.append(chunk.index, chunk.index[:1].repeat(len(chunks[0]) - len(chunk)))
            matrix = sparse.csr_array(chunk.table[index], dtype=float)
            matrix.sum_duplicates()
            return matrix

        shift = np.zeros(chunks[0].table.shape[1] + intercept)
        super().__init__(threads.share(padded, chunks), shift, threads)
        self.owners, self.chunks, self.intercept = np.array(owners), chunks, intercept
        self.weights = self._padded([chunk.weights for chunk in chunks], with_zeros=True)

    def moments(self) -> list[Moments]:
        return self._by_chunk(lambda chunk: _moments(self.matrices[chunk], self.weights[chunk]))

    def standardise(self, centre: Array, inverse_scale: Array) -> None:
        # A column whose centre outweighs its spread is mostly filled already, and would lose
        # digits if its centre were taken off afterwards.
        outright = np.where(np.abs(centre) * inverse_scale > 1, centre, 0)
        starts = np.arange(self.weights.shape[1] + 1, dtype=self.matrices[0].indptr.dtype)
        ones = sparse.csr_array((np.ones(len(starts) - 1), 0 * starts[1:], starts))
        filled = ones @ sparse.csr_array(outright[None]) if outright.any() else None

        def change(chunk: int) -> None:
            own = self.matrices[chunk] if filled is None else self.matrices[chunk] - filled
            own.data *= inverse_scale.take(own.indices)
            self.matrices[chunk] = sparse.hstack([own, ones], "csr") if self.intercept else own

        self._by_chunk(change)
        self.shift[: len(centre)] = (centre - outright) * inverse_scale

    def absolute_sums(self, factors: Array) -> Array:
        def sizes(chunk: int) -> sparse.csc_array:
            return _with_values(self.matrices[chunk], np.abs(self.matrices[chunk].data))

        return self._sums(sizes, -np.abs(self.shift), factors)

    def square_sums(self, factors: Array) -> Array:
        return self._sums(self._squares.__getitem__, -(self.shift**2), factors)

    def restricted(self, columns: Array) -> Columns:
        # It stays by rows: a chunk has few values in a column, and short loops slow each product.
        copies = self.threads.share(lambda matrix: matrix[:, columns], self.matrices)
        return SparseColumns(copies, self.shift[columns], self.threads)

    def stored_by_row(self) -> Array:
        return np.diff([matrix.indptr for matrix in self.matrices]).astype(float)

    @cached_property
    def _squares(self) -> list[sparse.csc_array]:
        """By columns: how far each stored value's square, once shifted, is from that of a 0."""
        twice = 2 * self.shift
        return self.threads.share(
            lambda own: _with_values(own, own.data * (own.data - twice.take(own.indices))),
            self.matrices,
        )


def _moments(matrix: sparse.csr_array, weights: Array) -> Moments:
    data, column, total = matrix.data, matrix.indices, weights.sum()
    pattern = _with_values(matrix, np.ones(len(data)))
    full = pattern @ np.ones(len(weights)) == len(weights)
    at_zero = np.where(full, 0, total - pattern @ weights).clip(0)
    mean = matrix.T @ weights / total
    # A second pass removes the rounding of the first.
    mean += (_with_values(matrix, data - mean.take(column)) @ weights - at_zero * mean) / total
    stored = _with_values(matrix, (data - mean.take(column)) ** 2) @ weights
    return Moments(total, mean, stored + at_zero * mean**2)


class LongSparseBlock(SparseBlock, SampledBlock):
    def rough_gram(self, factors: Array) -> Array:
        sample, columns = self._sample
        return columns.gram(sample.weigh(factors))

    @cached_property
    def _sample(self) -> tuple[Sample, SparseColumns]:
        (matrix,), (weights,) = self.matrices, self.weights
        squares = matrix.power(2)
        sample = Sample.of(weights, squares, weights @ squares)
        return sample, SparseColumns([matrix[sample.rows]], self.shift, self.threads)
