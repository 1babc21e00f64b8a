"""The binary logistic loss."""

import numpy as np

from distlearn._costs.losses.base import Derivatives, Loss
from distlearn._utils.arrays import Array


class Logistic(Loss):
    """log(1 + exp(-t m)) for targets t of -1 and 1."""

    def exact(self, margins: Array, targets: Array, log_scale: Array) -> Derivatives:
        agreement = margins[:, 0] * targets
        odds = np.exp(-np.abs(agreement))  # at most 1, so nothing overflows or cancels
        likelier = 1 / (1 + odds)
        rarer = odds * likelier
        value = np.log1p(odds) - np.minimum(agreement, 0)
        slope = -targets * np.where(agreement > 0, rarer, likelier)
        return Derivatives(value, slope[:, None], lambda a, b: rarer * likelier)
