"""Edge-based ADMM whose penalty is a matrix: a multiple of the agents' mean curvature."""

from collections.abc import Callable, Generator
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from distlearn._costs.base import Array, Curvature, Evaluation
from distlearn._network.steps import Total
from distlearn.backends._base import Backend, Conditions, Ending, Iteration, Session, unreliable
from distlearn.backends._model import Point, relative_size, slope_left
from distlearn.backends._newton import FLAT, Newton
from distlearn.backends._proximal import proximal_point
from distlearn.backends._triangles import pack, unpack

PENALTY = 0.7  # of the mean curvature, over the root of the graph's spectral gap
FIRST_CHECK = 10


class ADMM(Backend):
    """The alternating direction method of multipliers, with no penalty to choose.

    Each agent solves a small problem of its own and sends d numbers a round. At ever longer
    intervals the agents sum their curvatures, to set the penalty and to see if they have finished.

    Examples
    --------
    >>> from distlearn import DistributedHuberRegressor
    >>> from distlearn.backends import ADMM
    >>> from distlearn.datasets import load_housing
    >>> X, y = load_housing(return_X_y=True, as_frame=True)
    >>> model = DistributedHuberRegressor(backend=ADMM(), random_state=0)
    >>> model.fit(X[["RM", "LSTAT"]], y).converged_
    True
    """

    _max_iter = 5_000
    _curvature = Curvature.FULL

    def _refusal(self, conditions: Conditions) -> str | None:
        if not conditions.hessians:
            return "costs with no hessian"
        return "an L1 penalty" if conditions.l1 else unreliable(conditions)

    def _solve(self, session: Session) -> Generator[Any, Any, None]:
        costs, link = session.costs, session.link
        assert link is not None
        weights = link.network.symmetric_weights
        # The weight of an agent's edges. A lone agent has none, and is held to its last x instead.
        hold = np.maximum(1 - weights.diagonal()[link.agents], 1e-2 / session.n_agents)[:, None]
        strength = PENALTY / np.sqrt(1 - link.plan.high)
        x = session.x0.copy()
        multipliers, lead = np.zeros_like(x), np.zeros_like(x)
        check = yield from _check(session, x)
        checked_at, next_check = 0, FIRST_CHECK
        for iteration in count(1):
            if check.ending is None:
                penalty = strength * check.curvature
                x = proximal_point(costs, x, multipliers, x - lead / (2 * hold), 2 * hold, penalty)
                lead = x - link.mix(weights, x)
                multipliers += lead @ penalty
            if iteration == next_check:
                before, check = check, (yield from _check(session, x))
                wait = _wait(before.distance, check.distance, iteration - checked_at, session.tol)
                if (check.curvature.diagonal() < before.curvature.diagonal() / 4).all():
                    # Far up a steep cost: the penalty is soon too stiff, and the multipliers stale.
                    wait, multipliers = FIRST_CHECK, np.zeros_like(x)
                checked_at, next_check = iteration, iteration + min(wait, iteration)
            yield Iteration(x, ending=check.ending)


class _Check(NamedTuple):
    triangle: Array
    distance: float
    ending: Ending | None

    @property
    def curvature(self) -> Array:
        return unpack(self.triangle, int(np.sqrt(2 * len(self.triangle))))


def _check(session: Session, x: Array) -> Generator[Any, Any, _Check]:
    """Guiding curvature makes the better penalty, but only the true one may end the run."""
    mean = (yield Total(x)) / session.n_agents
    check = yield from _measure(session, x, mean, session.costs.try_point)
    if check.ending is Ending.CONVERGED and session.costs.slope_unit < np.inf:
        strict = yield from _measure(session, x, mean, session.costs.evaluate)
        return strict._replace(triangle=check.triangle)
    return check


def _measure(
    session: Session, x: Array, mean: Array, evaluate: Callable[[Array, Curvature], Evaluation]
) -> Generator[Any, Any, _Check]:
    """How far the agents are from their mean, and their mean from the optimum."""
    costs, size = session.costs, session.costs.size
    with np.errstate(all="ignore"):
        value, gradient, curvature = evaluate(np.broadcast_to(mean, x.shape), Curvature.FULL)
        parts = np.column_stack([np.abs(value), (x - mean) ** 2, gradient, pack(curvature)])

    @np.errstate(all="ignore")
    def decide(total: Array) -> _Check:
        level, scatter, gradient, triangle = np.split(
            total / session.n_agents, 1 + size * np.r_[:3]
        )
        if not np.isfinite(total).all():
            return _Check(triangle, np.inf, Ending.DIVERGED)
        point = Point(mean, level[0], gradient, triangle)
        newton = Newton().propose(point, np.inf)
        gaps = newton.full_step, np.sqrt(scatter)
        distance = max(relative_size(gap, mean, newton.diagonal) for gap in gaps)
        distance = max(distance, slope_left(point, newton) / costs.slope_unit)
        ending = None
        if session.tol > 0 and distance <= session.tol:
            ambiguous = newton.flat is not None and costs.strictly_convex
            ending = Ending.AMBIGUOUS if ambiguous else Ending.CONVERGED
        return _Check(_positive(triangle, size), distance, ending)

    return (yield Total(parts, decide))


def _positive(triangle: Array, size: int) -> Array:
    matrix = unpack(triangle, size)
    unit = np.sqrt(np.abs(matrix.diagonal()))
    unit[unit == 0] = unit.max() or 1.0
    values, vectors = np.linalg.eigh(matrix / unit / unit[:, None])
    # Where the costs are flat, a full penalty keeps rounding from driving the agents apart.
    values = np.where(np.abs(values) < FLAT * max(values[-1], 1), 1, np.abs(values))
    root = unit[:, None] * vectors * np.sqrt(values)
    return pack((root @ root.T)[None])[0]


def _wait(before: float, now: float, elapsed: int, tol: float) -> int:
    """Iterations until the distance should reach `tol`, at the rate just seen."""
    if not 0 < tol < now < before:
        return 2 * elapsed
    return FIRST_CHECK + int(1.1 * elapsed * np.log(now / tol) / np.log(before / now))
