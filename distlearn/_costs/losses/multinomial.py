"""The multinomial logistic loss."""

from functools import cache

import numpy as np

from distlearn._costs.losses.base import Derivatives, Loss
from distlearn._utils.arrays import Array


class Multinomial(Loss):
    """Cross-entropy of the class scores `basis.T @ margins`, for targets that are class numbers.

    K - 1 orthonormal contrasts as the basis leave out the flat direction and keep a ridge as it is.
    `offsets` are fixed terms of the scores, one for each class.
    """

    def __init__(self, basis: Array, offsets: Array | None = None) -> None:
        self.basis, self.offsets = basis, offsets
        self.n_margins = len(basis)

    def exact(self, margins: Array, targets: Array, log_scale: Array) -> Derivatives:
        scores = self.basis.T @ margins
        if self.offsets is not None:
            scores += self.offsets[:, None]
        own, top = targets.astype(np.intp)[:, None], scores.argmax(axis=1)[:, None]
        scores -= np.take_along_axis(scores, top, axis=1)
        # Sums leave out the term near 1, so that a confident row keeps its small values exactly.
        odds = np.exp(scores)
        np.put_along_axis(odds, top, 0, axis=1)
        rest = odds.sum(axis=1, keepdims=True)
        np.put_along_axis(odds, top, 1, axis=1)
        shares = odds / (1 + rest)
        value = np.log1p(rest) - np.take_along_axis(scores, own, axis=1)
        errors = shares.copy()
        np.put_along_axis(errors, own, 0, axis=1)
        np.put_along_axis(errors, own, -errors.sum(axis=1, keepdims=True), axis=1)

        @cache
        def means() -> Array:
            return self.basis @ shares

        def second(a: int, b: int) -> Array:
            left = self.basis[a][:, None] - means()[:, a, None]
            right = self.basis[b][:, None] - means()[:, b, None]
            return np.einsum("gkm,gkm,gkm->gm", shares, left, right)

        return Derivatives(value[:, 0], self.basis @ errors, second)
