"""Exact checks of a point, beside a backend's own iterations. They never move x."""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from distlearn._costs.base import Costs, Curvature, Evaluation
from distlearn._network.steps import Total
from distlearn._utils.arrays import Array, norm
from distlearn._utils.triangles import pack
from distlearn.backends._base import LocalProblem, StopReason
from distlearn.backends._solver.newton import Newton
from distlearn.backends._solver.step_rule import Point, distance_left, relative_size

# Curvature for each squared unit that the margins move. One far outlier in a column can bring it
# to 1e-12, so along a step, which the descent can go on testing, it has to be lower.
FLAT_VALLEY, FLAT_STEP = 1e-9, 1e-14
MAX_INSPECTED_VALUES = 2**27  # in all agents' Hessians, for a backend that holds none


class Inspection(NamedTuple):
    distance: float  # of the agents from their mean, or of their mean from the optimum
    level: float
    step: Array
    flat: Array | None
    triangle: Array | None


def inspect(
    local: LocalProblem,
    x: Array,
    mean: Array,
    evaluate: Callable[[Array, Curvature], Evaluation],
    share_curvature: bool = False,
) -> Generator[Any, Any, Inspection]:
    """Sum the gradients and Hessians at `mean`, and see how long Newton's step would be."""
    costs, size = local.costs, local.costs.size
    with np.errstate(all="ignore"):
        value, gradient, curvature = evaluate(np.broadcast_to(mean, x.shape), Curvature.FULL)
        parts = np.column_stack([np.abs(value), (x - mean) ** 2, gradient, pack(curvature)])

    def decide(total: Array) -> Inspection:
        (level,), scatter, gradient, triangle = np.split(
            total / local.n_agents, [1, 1 + size, 1 + 2 * size]
        )
        if not np.isfinite(total).all():
            return Inspection(np.nan, level, gradient, None, None)
        with np.errstate(all="ignore"):
            point = Point(mean, level, gradient, triangle)
            newton = Newton().propose(point, np.inf)
            apart = relative_size(np.sqrt(scatter), mean, newton.diagonal)
            distance = max(distance_left(point, newton, costs.slope_unit), apart)
        shared = triangle if share_curvature else None
        return Inspection(distance, level, newton.full_step, newton.flat, shared)

    return (yield Total(parts, decide))


def recedes(costs: Costs, x: Array, step: Array, threshold: float) -> Generator[Any, Any, bool]:
    """Whether the margins move along `step` with next to no curvature."""
    curved, moved, _ = yield _flatness(costs, x, step)
    return bool(curved < threshold * moved)


def judge_flat(
    costs: Costs, x: Array, flat: Array | None, level: float
) -> Generator[Any, Any, StopReason | None]:
    """What is wrong, if anything, with an optimum whose part `flat` meets no curvature."""
    if flat is None or not costs.has_margins:
        return None
    if costs.strictly_convex:
        return StopReason.AMBIGUOUS
    curved, moved, _ = yield _flatness(costs, x, flat)
    if moved <= 1e-8 * level:  # twin columns: no prediction depends on it
        return None
    if costs.may_separate and curved < FLAT_VALLEY * moved:
        return StopReason.SEPARATED
    # Margins that move along a flat direction belong to columns that are nearly twins.
    return StopReason.AMBIGUOUS if norm(flat) > 1e3 else None


def rule_out_separation(local: LocalProblem, x: Array) -> Generator[Any, Any, StopReason | None]:
    """A method without Hessians can step so far along an endless valley that all looks level."""
    costs = local.costs
    *_, saturated = yield _flatness(costs, x, x)
    if not saturated:
        return None
    if local.n_agents * costs.size**2 > MAX_INSPECTED_VALUES:
        return StopReason.SEPARATED
    found = yield from inspect(local, np.broadcast_to(x, local.x0.shape), x, costs.evaluate)
    if not found.distance <= 1e-4:
        separated = yield from recedes(costs, x, found.step, FLAT_VALLEY)
        return StopReason.SEPARATED if separated else StopReason.STALLED
    return (yield from judge_flat(costs, x, found.flat, found.level))


def _flatness(costs: Costs, x: Array, direction: Array) -> Total:
    shape = costs.n_agents, costs.size
    return Total(costs.flatness(np.broadcast_to(x, shape), np.broadcast_to(direction, shape)))
