"""The exact local minimisations that some papers' boxes ask for."""

import numpy as np

from distlearn._costs.base import Costs
from distlearn._utils.arrays import Array
from distlearn.backends._solver.proximal import proximal_point

MAX_NEWTON_STEPS = 200


def argmin(costs: Costs, start: Array, tilt: Array, anchor: Array, hold: Array) -> Array:
    """Each agent's minimiser of f(x) + tiltᵀx + hold ‖x − anchor‖² / 2, or NaN if it has none."""
    metric = np.eye(costs.size)
    return proximal_point(
        costs, start, tilt, anchor, hold, metric, shrink=0.0, max_steps=MAX_NEWTON_STEPS
    )
