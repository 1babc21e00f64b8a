"""The sum of costs."""

import numpy as np

from distlearn._costs.base import Costs, Curvature, Evaluation
from distlearn._utils.arrays import Array


class Summed(Costs):
    """Several agents' costs, as if they were one agent's."""

    n_agents = 1

    def __init__(self, batches: list[Costs]) -> None:
        self._batches, first = batches, batches[0]
        self.size, self.resolution = first.size, first.resolution
        self.regularizer = first.regularizer  # Only its nonsmooth part is read, and it has none.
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
