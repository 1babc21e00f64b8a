"""Dense rows, copied once into the agreed coordinates."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from distlearn._rows.blocks.block import Block, Columns, Sample, SampledBlock
from distlearn._rows.blocks.threads import Threads
from distlearn._rows.rows import Moments, Rows
from distlearn._utils.arrays import Array

Result = TypeVar("Result")

# Rows are taken a few at a time, so that their scaled copies stay this small.
PAIRED_VALUES = 2**21
# A standardised value beyond this has next to no weight, which single precision could not hold.
LARGEST_SINGLE = 1e4
CACHED_VALUES = 2**16  # A temporary array this small stays in the processor's cache.


class DenseColumns(Columns):
    """Long columns are contiguous, so that weighting the rows runs along memory."""

    def __init__(self, columns: Array, threads: Threads | None = None) -> None:
        self.columns = columns  # (chunks, columns, rows)
        self.threads = threads or Threads()

    def margins(self, coefficients: Array) -> Array:
        return coefficients @ self.columns

    def column_sums(self, factors: Array) -> Array:
        return factors @ self.columns.swapaxes(1, 2)

    @cached_property
    @np.errstate(over="ignore")
    def single(self) -> Columns | None:
        columns = self.columns.astype(np.float32)
        largest = max(columns.max(), -columns.min())
        return DenseColumns(columns, self.threads) if largest < LARGEST_SINGLE else None

    def gram(self, factors: Array) -> Array:
        (n_chunks, width, _), signed = self.columns.shape, factors.min() < 0
        grams = np.empty((n_chunks, width, width))

        def fill(few: slice) -> None:
            own = self.columns[few]
            left = own * (factors[few] if signed else np.sqrt(factors[few]))[:, None]
            # With one array on both sides, NumPy sees the symmetry, and does half the work.
            np.matmul(left, (own if signed else left).swapaxes(1, 2), out=grams[few])

        self._in_parts(fill)
        return grams

    def paired_grams(self, factors: Array) -> Array:
        """They are one Gram matrix, of the columns scaled by each row of factors in turn."""
        (n_chunks, k, n_rows), width = factors.shape, self.columns.shape[1]
        pairs = np.empty((n_chunks, k * width, k * width))
        length = max(PAIRED_VALUES // (k * width), k * width)
        for gram, scales, columns in zip(pairs, factors, self.columns, strict=True):
            for start in range(0, n_rows, length):
                rows = slice(start, start + length)
                scaled = (scales[:, None, rows] * columns[:, rows]).reshape(k * width, -1)
                if start:
                    gram += scaled @ scaled.T
                else:
                    np.matmul(scaled, scaled.T, out=gram)
        return pairs.reshape(n_chunks, k, width, k, width)

    def _in_parts(self, function: Callable[[slice], Result]) -> list[Result]:
        """A few chunks at a time, so that several passes over them stay in the cache."""
        n = max(CACHED_VALUES // max(self.columns[0].size, 1), 1)
        starts = range(0, len(self.columns), n)
        return self.threads.share(function, [slice(start, start + n) for start in starts])


class DenseBlock(DenseColumns, Block):
    def __init__(
        self, owners: list[int], chunks: list[Rows], storage: Array, threads: Threads
    ) -> None:
        super().__init__(storage, threads)
        self.owners, self.chunks = np.array(owners), chunks
        self.n_features = chunks[0].table.shape[1]
        self.weights = self._padded([chunk.weights for chunk in chunks], with_zeros=True)

        def fill(few: slice) -> None:
            for own, chunk in zip(storage[few], chunks[few], strict=True):
                features, n = own[: self.n_features], len(chunk)
                features[:, :n] = chunk.copy_features(np.empty((n, self.n_features))).T
                features[:, n:], own[self.n_features :] = features[:, :1], 1

        self._in_parts(fill)

    def moments(self) -> list[Moments]:
        def measure(few: slice) -> list[Moments]:
            features, weights = self.columns[few, : self.n_features], self.weights[few, :, None]
            totals = self.weights[few].sum(axis=1)
            deviations = features - features[:, :, :1]  # exactly 0 in a constant column
            offsets = deviations @ weights / totals[:, None, None]
            deviations -= offsets
            squares = (np.square(deviations, out=deviations) @ weights)[:, :, 0]
            return list(map(Moments, totals, features[:, :, 0] + offsets[:, :, 0], squares))

        return [each for part in self._in_parts(measure) for each in part]

    def standardise(self, centre: Array, inverse_scale: Array) -> None:
        def change(few: slice) -> None:
            features = self.columns[few, : self.n_features]
            features -= centre[:, None]
            features *= inverse_scale[:, None]

        self._in_parts(change)

    def absolute_sums(self, factors: Array) -> Array:
        return self._sums_of(np.abs, factors)

    def square_sums(self, factors: Array) -> Array:
        return self._sums_of(np.square, factors)

    def _sums_of(self, function: np.ufunc, factors: Array) -> Array:
        return np.vstack(
            self._in_parts(lambda few: factors[few] @ function(self.columns[few]).swapaxes(1, 2))
        )

    def restricted(self, columns: Array) -> Columns:
        return DenseColumns(self.columns[:, columns], self.threads)


class LongDenseBlock(DenseBlock, SampledBlock):
    # Before Python 3.12 a `cached_property` has one lock for all blocks, so threads would queue.
    _sampled: tuple[Sample, DenseColumns] | None = None

    def rough_gram(self, factors: Array) -> Array:
        if self._sampled is None:
            weights, squares = self.weights[0], np.square(self.columns[0]).T
            sample = Sample.of(weights, squares, weights @ squares)
            self._sampled = sample, DenseColumns(self.columns.take(sample.rows, axis=2))
        sample, columns = self._sampled
        return columns.gram(sample.weigh(factors))
