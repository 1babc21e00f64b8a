"""Newton's step within a trust radius, for any symmetric matrix that may come in."""

import numpy as np
from scipy.linalg import lapack

from distlearn._costs.regularizer import Regularizer
from distlearn._utils.arrays import Array, norm
from distlearn._utils.triangles import pack, unpack
from distlearn.backends._solver.active_set import lasso_step
from distlearn.backends._solver.step_rule import Point, Proposal, StepRule, clip

# Reciprocal condition numbers. Below the first, standard errors would keep under seven digits.
# Below the second, a Cholesky solve is no longer safe.
WELL_CONDITIONED, SOLVABLE = 1e-9, 1e-11
# Holds still the directions in which a lasso is not unique. The fixed point is unchanged.
LASSO_DAMPING = 1e-8
DEEPEST_CUT = 0.8  # of a scale, in one step
FLAT = 1e-14  # of the largest eigenvalue, with the diagonal scaled to 1


class Newton(StepRule):
    patience = 12
    exact_curvature = True

    def __init__(self, regularizer: Regularizer, log_scale: bool = False) -> None:
        self.regularizer, self.log_scale = regularizer, log_scale

    def bend(self, step: Array, gradient: Array) -> Array:
        """Valleys run straight in the scale, and so curve in its logarithm. Follow them."""
        if not self.log_scale:
            return step
        bent = step * min(1, DEEPEST_CUT / max(-step[-1], DEEPEST_CUT))
        bent[-1] = np.log1p(bent[-1])
        return bent if gradient @ bent < 0 else step

    def pack(self, curvature: Array) -> Array:
        return pack(curvature)

    def propose(self, point: Point, radius: float) -> Proposal:
        matrix = unpack(point.curvature, len(point.x))
        diagonal = np.abs(matrix.diagonal()) + 1e-200
        unit = np.sqrt(diagonal)
        scaled, gradient = matrix / unit / unit[:, None], point.gradient / unit
        factor, reciprocal_condition = _cholesky(scaled)
        ill = not reciprocal_condition > WELL_CONDITIONED
        if (l1 := self.regularizer.l1) is not None:
            scaled += (factor is None) * LASSO_DAMPING * np.eye(len(unit))
            target = lasso_step(scaled, gradient, point.x * unit, l1 / unit) / unit
            return Proposal(clip(target - point.x, radius), target - point.x, diagonal, None, ill)
        if factor is None:
            return _singular_proposal(point, scaled, unit, radius)
        step = -lapack.dpotrs(factor, gradient)[0] / unit
        within = step if norm(step) <= radius else _damped(matrix, point.gradient, radius)
        return Proposal(within, step, diagonal, None, ill)


def _cholesky(scaled: Array) -> tuple[Array | None, float]:
    factor, failed = lapack.dpotrf(scaled)
    reciprocal = 0.0 if failed else lapack.dpocon(factor, np.abs(scaled).sum(axis=0).max())[0]
    return factor if reciprocal > SOLVABLE else None, reciprocal


def _singular_proposal(point: Point, scaled: Array, unit: Array, radius: float) -> Proposal:
    """Stay put in directions that have neither curvature nor slope, as with twin columns."""
    values, vectors = np.linalg.eigh(scaled)
    floor, slopes = FLAT * max(values[-1], 1), point.gradient / unit @ vectors
    flat, values = np.abs(values) < floor, np.maximum(np.abs(values), floor)
    level = flat & (np.abs(slopes) <= 1e-12 * np.sqrt(point.level))
    # A slope that may have leaked from steeper directions is not followed yet, but bars an ending.
    stay = level | flat & (np.abs(slopes) <= 1e-7 * norm(slopes))
    step, full_step = (-vectors @ np.where(at, 0, slopes / values) / unit for at in (stay, level))
    if not norm(step) <= radius:
        root = unit[:, None] * vectors * np.sqrt(values + stay)
        step = _damped(root @ root.T, point.gradient, radius)
    along = vectors[:, flat] @ (point.x * unit @ vectors[:, flat]) / unit if flat.any() else None
    return Proposal(step, full_step, unit**2, along, ill_conditioned=True)


def _damped(matrix: Array, gradient: Array, radius: float) -> Array:
    """Raise the diagonal until the step is about `radius` long (Moré and Sorensen)."""
    damping, step = max(0, norm(gradient) / radius - np.trace(matrix)), -gradient
    for _ in range(30):
        factor, failed = lapack.dpotrf(matrix + damping * np.eye(len(matrix)))
        if failed:
            damping = max(10 * damping, 1e-15 * np.trace(matrix), 1e-200)
            continue
        step = -lapack.dpotrs(factor, gradient)[0]
        length = norm(step)
        if length <= 1.1 * radius:
            return step
        direction = step / length
        damping += (length / radius - 1) / (direction @ lapack.dpotrs(factor, direction)[0])
        if not np.isfinite(damping):
            damping = norm(gradient) / radius
    return clip(step, radius)
