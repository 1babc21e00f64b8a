"""The fits of one set of rows at many strengths of the penalty, after a single set-up."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distlearn._costs.base import Curvature
from distlearn._costs.linear import LinearCosts
from distlearn._network.link import Link
from distlearn._network.protocols.tree import Tree
from distlearn._network.steps import Steps, decide_array, total
from distlearn._program.fit.job import FitJob, Plan
from distlearn._program.fit.task import Problem, Task
from distlearn._program.job import Batch
from distlearn._program.linear.check import LinearCheck
from distlearn._program.linear.coordinates import LinearCoordinates
from distlearn._program.linear.task import LinearTask
from distlearn._program.search.quadratic import solve_quadratic_path
from distlearn._utils.arrays import Array
from distlearn.backends._base import Backend, StopReason

LEAST_L1 = 1e-3  # The weakest lasso of a grid is this share of the strongest, as in scikit-learn.
# A ridge's grid reaches this many powers of ten above the columns' curvatures, and this many below.
ABOVE_CURVATURES, BELOW_CURVATURES = 2, 4


class Path(NamedTuple):
    x: Array  # a row for each strength, in the coordinates of the set-up
    reasons: Array  # why each fit stopped


@dataclass(frozen=True)
class _Prepared(Task):
    problem: Problem

    def prepare(self, batch: Batch[Any], backend: Backend) -> Steps[Problem]:
        yield from ()
        return self.problem


@dataclass(frozen=True)
class Fitter:
    """Rows that have been set up. A strength is a factor on the penalty of `task`."""

    task: LinearTask
    problem: Problem
    plan: Plan
    batch: Batch[Any]
    link: Link | None

    @property
    def coordinates(self) -> LinearCoordinates:
        assert isinstance(self.problem.coordinates, LinearCoordinates)
        return self.problem.coordinates

    def at(self, strength: float, start: Array | None = None) -> Problem:
        first, x0, _, check = self.problem
        assert isinstance(first, LinearCosts) and isinstance(check, LinearCheck)
        costs = self.task.scaled(strength).costs_like(check, self.batch.n_agents)
        if costs.n_agents == self.batch.n_agents:  # An old Hessian saves work, but costs rounds.
            costs.follow(first)
        x0 = x0 if start is None else np.tile(start, (len(x0), 1))
        return Problem(costs, x0, self.coordinates, check.with_costs(costs))

    def grid(self, n_values: int) -> Steps[Array]:
        """A lasso's starts where every coefficient is 0. No ridge does that, so its grid spans the
        columns' curvatures, with which it competes.
        """
        free, unit = self.at(0.0).costs, self.at(1.0).costs.regularizer
        shares = unit.ridge - free.regularizer.ridge if unit.l1 is None else unit.l1
        acts, n_agents = shares > 0, self.batch.n_agents
        with np.errstate(all="ignore"):
            _, gradient, diagonal = free.evaluate(0 * self.problem.x0, Curvature.DIAGONAL)

        @np.errstate(all="ignore")
        def space(summed: Array) -> Array:
            sizes = np.abs(summed) / n_agents / shares[acts]
            if not len(sizes := sizes[np.isfinite(sizes) & (sizes > 0)]):
                sizes = np.ones(1)
            if unit.l1 is not None:
                return np.geomspace(sizes.max(), LEAST_L1 * sizes.max(), n_values)
            # Whole powers also keep a column's exact variance from showing.
            low, high = np.log10([sizes.min(), sizes.max()]).round()
            return np.logspace(high + ABOVE_CURVATURES, low - BELOW_CURVATURES, n_values)

        return decide_array((diagonal if unit.l1 is None else gradient)[:, acts], space)

    def path(self, strengths: Array) -> Steps[Path]:
        """From the strongest penalty to the weakest, each fit starting from the last."""
        order, start = np.argsort(-strengths, kind="stable"), self.problem.x0[0]
        x = np.full((len(order), len(start)), np.nan)
        free, unit = self.at(0.0).costs, self.at(1.0).costs.regularizer
        assert isinstance(free, LinearCosts)
        x[order] = yield from solve_quadratic_path(
            free, unit, strengths[order], self.plan, self.batch.load
        )
        reasons = np.full(len(order), StopReason.CONVERGED.value)
        for place in order:
            if np.isnan(x[place, 0]):
                x[place], reasons[place] = yield from self._fit(strengths[place], start)
            if reasons[place] in (StopReason.CONVERGED, StopReason.MAX_ITER):
                start = x[place]
        return Path(x, reasons)

    def _fit(self, strength: float, start: Array) -> Steps[tuple[Array, int]]:
        """Its sums are exact, since only those can share messages, or keep a start that is near."""
        task, protocol = _Prepared(self.at(strength, start)), self.plan.protocol and Tree()
        job = FitJob(replace(self.plan, task=task, protocol=protocol), self.batch)
        yield from job.nested(self.link)
        state = job.state
        assert state and state.stop_reason and isinstance(state.coordinates, LinearCoordinates)
        with np.errstate(all="ignore"):  # A diverged x may overflow.
            x = state.coordinates.unwhitened(job.problem.check.canonical(state.x))
        if protocol is None:  # The agents' estimates differ.
            return (yield from total(x)) / self.batch.n_agents, state.stop_reason
        return x[0], state.stop_reason
