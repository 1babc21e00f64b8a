"""The problem that an agent solves alone in each round of ADMM."""

from contextlib import suppress

import numpy as np

from distlearn._costs.base import Costs, Curvature
from distlearn._utils.arrays import Array

MAX_HALVINGS = 60


def proximal_point(
    costs: Costs,
    x: Array,
    tilt: Array,
    anchor: Array,
    hold: Array,
    metric: Array,
    shrink: float = 0.1,
    max_steps: int = 5,
) -> Array:
    """Minimise f(x) + tiltᵀx + hold ‖x − anchor‖² / 2 in `metric`, by damped Newton steps.

    An agent stops once the decrease that is left is `shrink`² of what it was at first. What it
    does never depends on the other agents of its batch.
    """

    def extra(x: Array) -> tuple[Array, Array]:
        pull = hold * ((x - anchor)[:, None] @ metric)[:, 0]
        return np.sum(tilt * x + pull * (x - anchor) / 2, axis=1), tilt + pull

    active, enough = np.ones(len(x), bool), None
    with np.errstate(all="ignore"):
        for _ in range(max_steps):
            value, gradient, curvature = costs.evaluate(x, Curvature.FULL)
            extra_value, extra_gradient = extra(x)
            rounding = 1e-12 * (np.abs(value) + np.sum(np.abs(tilt * x), axis=1))
            value, gradient = value + extra_value, gradient + extra_gradient
            step = _descent_step(curvature + hold[:, :, None] * metric, gradient)
            gain = -np.sum(gradient * step, axis=1)
            enough = shrink**2 * gain if enough is None else enough
            step[~active] = 0
            for _ in range(MAX_HALVINGS):
                trial = costs.evaluate(x + step)
                extra_value, extra_gradient = extra(x + step)
                promised = np.sum(gradient * step, axis=1)
                slope = np.sum((trial.gradient + extra_gradient) * step, axis=1)
                fell = trial.value + extra_value <= value + 0.1 * promised + rounding
                too_long = active & ~(fell | (np.abs(slope) <= -0.5 * promised) & (gain < 1e-8))
                if not too_long.any():
                    break
                step[too_long] /= 2
            x = x + step
            # The slope that is left along the step tells how much of the decrease is left.
            active &= gain * (slope / promised) ** 2 > np.maximum(enough, 1e-16 * rounding)
            if not active.any():
                break
    return x


def _descent_step(matrices: Array, gradient: Array) -> Array:
    """Newton's step, or a diagonally scaled one where the matrix is not positive definite."""
    try:
        step = -np.linalg.solve(matrices, gradient[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:  # Each agent's step must not depend on the others' matrices.
        step = np.full(gradient.shape, np.nan)
        for agent, matrix in enumerate(matrices):
            with suppress(np.linalg.LinAlgError):
                step[agent] = -np.linalg.solve(matrix, gradient[agent])
    uphill = ~(np.sum(step * gradient, axis=1) <= 0)
    step[uphill] = -gradient[uphill] / np.abs(np.diagonal(matrices[uphill], axis1=1, axis2=2))
    return step
