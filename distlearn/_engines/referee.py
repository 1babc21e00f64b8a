"""Ends the runs of recursions that have no stopping rule of their own. Nothing here is counted."""

import networkx as nx
import numpy as np

from distlearn._costs.base import Array, Costs, Curvature, Evaluation
from distlearn._engines.batch_link import BatchLink
from distlearn._network.graph import Network
from distlearn.backends import GDC, NRC
from distlearn.backends._base import Ending, Iteration, Session
from distlearn.backends._model import relative_size


class Referee:
    def __init__(self, batches: list[Costs], x0: Array, tol: float) -> None:
        self._tol, self._costs = tol, _Summed(batches)
        self._optimum = _optimum(self._costs, x0) if tol > 0 else None
        self._diagonal = np.ones(len(x0))
        if self._optimum is not None and self._costs.has_curvature:
            diagonal = self._costs.evaluate(self._optimum[None], Curvature.DIAGONAL).curvature[0]
            self._diagonal = np.abs(diagonal) + 1e-200

    def ending(self, agent_x: Array) -> Ending | None:
        if not np.abs(agent_x).max() < 1e150:  # beyond this, squares overflow
            return Ending.DIVERGED
        if self._optimum is None:
            return None
        sizes = (relative_size(x - self._optimum, self._optimum, self._diagonal) for x in agent_x)
        return Ending.CONVERGED if all(size <= self._tol for size in sizes) else None


class _Summed(Costs):
    """All agents' costs, as if they were one agent's."""

    n_agents = 1

    def __init__(self, batches: list[Costs]) -> None:
        self._batches, first = batches, batches[0]
        self.size, self.resolution = first.size, first.resolution
        self.has_curvature, self.may_separate = first.has_curvature, first.may_separate

    def evaluate(self, x: Array, curvature: Curvature = Curvature.NONE) -> Evaluation:
        each = [costs.evaluate(x.repeat(costs.n_agents, 0), curvature) for costs in self._batches]
        return Evaluation(*(_total(list(field)) for field in zip(*each, strict=True)))

    def flatness(self, x: Array, direction: Array) -> Array:
        return _total(
            [
                costs.flatness(x.repeat(costs.n_agents, 0), direction.repeat(costs.n_agents, 0))
                for costs in self._batches
            ]
        )


def _total(batches: list[Array]) -> Array:
    return np.concatenate(batches).sum(axis=0, keepdims=True)


def _optimum(costs: Costs, x0: Array) -> Array | None:
    """A tight one-agent fit, or None if the costs have no minimiser that it can find."""
    backend = NRC() if costs.has_curvature and costs.size <= 2_000 else GDC()
    link = BatchLink(Network(nx.empty_graph(1)))
    steps, reply = backend._solve(Session(costs, x0[None], 1, 1e-13, "tree", link)), None
    for _ in range(3 * backend._max_iter):
        step = steps.send(reply)
        if isinstance(step, Iteration) and step.ending:
            return step.x[0] if step.ending is Ending.CONVERGED else None
        reply = None if isinstance(step, Iteration) else link.total(step)
    return None
