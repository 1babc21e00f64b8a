"""Dense rows that are too many to copy: each pass fetches a chunk into the cache afresh."""

import threading

import numpy as np

from distlearn._rows.blocks.block import Columns, Sample, SampledBlock
from distlearn._rows.blocks.dense import DenseColumns
from distlearn._rows.rows import Moments, Rows
from distlearn._utils.arrays import Array


class Scratch(threading.local):
    """Each thread's two work areas. Under Dask's malloc settings, new ones fault on every page."""

    def __init__(self) -> None:
        self._areas = [np.empty(0), np.empty(0)]

    def area(self, which: int, shape: tuple[int, ...]) -> Array:
        size = shape[0] * shape[1]
        if len(self._areas[which]) < size:
            self._areas[which] = np.empty(size)
        return self._areas[which][:size].reshape(shape)


class StreamedBlock(SampledBlock):
    """One chunk. Only its centre is taken off; the scale and the ones act on the small results."""

    def __init__(self, owner: int, chunk: Rows, intercept: bool, scratch: Scratch) -> None:
        self.owners, self._chunk, self._intercept = np.array([owner]), chunk, intercept
        self.chunks, self.weights = [chunk], chunk.weights[None]
        self._n_features, self._scratch = chunk.table.shape[1], scratch
        self._fetched: tuple[Array, Array] | None = None
        self.sample: Sample | None = None  # It is chosen while the squares are at hand.

    def release(self) -> None:
        self._fetched = None

    def moments(self) -> list[Moments]:
        deviations, weights = self._fetch(), self.weights[0]
        first, total = deviations[0].copy(), weights.sum()
        deviations -= first  # exactly 0 in a constant column
        offset = weights @ deviations / total
        deviations -= offset
        np.square(deviations, out=deviations)
        squares = weights @ deviations
        self.sample = Sample.of(weights, deviations, squares)
        return [Moments(total, first + offset, squares)]

    def standardise(self, centre: Array, inverse_scale: Array) -> None:
        self._centre = centre
        # As with sparse rows, a centre within the spread loses no digit if it is taken off later.
        self._defers_centre = bool((np.abs(centre) * inverse_scale <= 1).all())
        self._factors = np.append(inverse_scale, 1.0) if self._intercept else inverse_scale

    def margins(self, coefficients: Array) -> Array:
        (values, left), scaled = self._values(), coefficients[0] * self._factors
        slopes, intercepts = scaled[:, : self._n_features], scaled[:, self._n_features :]
        return (slopes @ values.T + (intercepts.sum(axis=1) - slopes @ left)[:, None])[None]

    def column_sums(self, factors: Array) -> Array:
        values, left = self._values()
        sums = self._with_ones(factors[0], values)
        sums[:, : self._n_features] -= np.outer(factors[0].sum(axis=1), left)
        return (sums * self._factors)[None]

    def absolute_sums(self, factors: Array) -> Array:
        sizes = np.abs(self._centred(), out=self._scratch.area(1, self._centred().shape))
        return (self._with_ones(factors[0], sizes) * self._factors)[None]

    def gram(self, factors: Array) -> Array:
        return self._gram(self._centred(), factors)

    def rough_gram(self, factors: Array) -> Array:
        if self.sample is None:
            return self.gram(factors)
        values, left = self._values()
        return self._gram(values.take(self.sample.rows, 0) - left, self.sample.weigh(factors))

    def _gram(self, centred: Array, factors: Array) -> Array:
        size, d = len(self._factors), self._n_features
        gram, work = np.empty((size, size)), self._scratch.area(1, centred.shape)
        if factors.min() < 0:
            gram[:d, :d] = centred.T @ np.multiply(centred, factors.T, out=work)
        else:
            scaled = np.multiply(centred, np.sqrt(factors.T), out=work)
            gram[:d, :d] = scaled.T @ scaled
        if self._intercept:
            gram[-1] = gram[:, -1] = self._with_ones(factors, centred)[0]
        return (gram * self._factors * self._factors[:, None])[None]

    def paired_grams(self, factors: Array) -> Array:
        return self.restricted(np.arange(len(self._factors))).paired_grams(factors)

    def restricted(self, columns: Array) -> Columns:
        features = columns[columns < self._n_features]
        copied = np.ones((1, len(columns), len(self._chunk)))
        copied[0, : len(features)] = (self._centred()[:, features] * self._factors[features]).T
        return DenseColumns(copied)

    def square_sums(self, factors: Array) -> Array:
        squares = np.square(self._centred(), out=self._scratch.area(1, self._centred().shape))
        return (self._with_ones(factors[0], squares) * self._factors**2)[None]

    def _with_ones(self, factors: Array, columns: Array) -> Array:
        sums = factors @ columns
        return np.hstack([sums, factors.sum(axis=1, keepdims=True)]) if self._intercept else sums

    def _fetch(self) -> Array:
        return self._chunk.copy_features(
            self._scratch.area(0, (len(self._chunk), self._n_features))
        )

    def _values(self) -> tuple[Array, Array]:
        """The rows, and the centre that has yet to be taken off them."""
        if self._fetched is None:
            self._fetched = self._fetch(), self._centre
            if not self._defers_centre:
                self._centred()
        return self._fetched

    def _centred(self) -> Array:
        values, left = self._values()
        if left.any():
            values -= left
            self._fetched = values, np.zeros(len(left))
        return values
