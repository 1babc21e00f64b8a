"""All that a batch of agents sees of the others on a reliable network."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

from scipy import sparse

from distlearn._network.graph import Network
from distlearn._network.protocols.chebyshev import Chebyshev, chebyshev_plan
from distlearn._network.steps import Average, Averaged, Total
from distlearn._utils.arrays import Array


class Link(ABC):
    """Every agent makes the same calls in the same order. Arrays have the agent on axis 0."""

    def __init__(self, network: Network, agents: Array) -> None:
        self.network, self.agents = network, agents
        self.rounds = 0  # the same at every agent
        self.bytes = 0  # sent by this batch

    @abstractmethod
    def mix(self, weights: sparse.csr_array, values: Array) -> Array:
        """One round: send `values` to each neighbour, and return own rows of `weights @ values`."""

    @abstractmethod
    def reduce(self, parts: Any) -> Any:
        """Add up the tree. The root gets the total, and the others None."""

    @abstractmethod
    def broadcast(self, message: Any) -> Any:
        """Send the root's message down the tree."""

    def total(self, step: Total) -> Any:
        return self._decide_at_root(step.decide, self.reduce(step.parts))

    def average(self, step: Average) -> Averaged:
        estimates, at_root = self._consensus(self.plan, step.reports, step.tracked)
        return Averaged(self._decide_at_root(step.judge.propose, at_root), estimates)

    @property
    def plan(self) -> Chebyshev:
        return chebyshev_plan(self.network)

    def _consensus(self, plan: Chebyshev, values: Array, wanted: slice) -> tuple[Array, Any]:
        """Each agent's `wanted` columns of the result, and the root's whole row if it is here."""
        means = plan.run(partial(self.mix, self.network.symmetric_weights), values)
        at_root = means[self.agents == self.network.tree.root]
        return means[:, wanted], at_root[0] if len(at_root) else None

    def _decide_at_root(self, decide: Callable[[Any], Any], known: Any) -> Any:
        return self.broadcast(None if known is None else decide(known))
