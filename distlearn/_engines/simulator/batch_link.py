"""The simulator's link: all agents are one batch, so a round is one sparse product."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from distlearn._network.graph import Network
from distlearn._network.link import Link
from distlearn._network.payload import payload_bytes
from distlearn._network.protocols.chebyshev import MAX_DENSE_AGENTS, Chebyshev
from distlearn._utils.arrays import Array


class BatchLink(Link):
    def __init__(self, network: Network) -> None:
        super().__init__(network, np.arange(network.n_agents))

    def mix(self, weights: sparse.csr_array, values: Array) -> Array:
        self._count_rounds(1, values)
        return (weights @ values.reshape(len(values), -1)).reshape(values.shape)

    def reduce(self, parts: Any) -> Any:
        tree = self.network.tree
        self.rounds += tree.height
        if isinstance(parts, np.ndarray):
            self.bytes += (len(parts) - 1) * parts[0].nbytes
            return parts.sum(axis=0)
        totals = list(parts)
        for agent in np.argsort(-tree.depth, kind="stable")[:-1]:
            self.bytes += payload_bytes(totals[agent])
            totals[tree.parent[agent]] = totals[tree.parent[agent]] + totals[agent]
            totals[agent] = None
        return totals[tree.root]

    def broadcast(self, message: Any) -> Any:
        self.rounds += self.network.tree.height
        self.bytes += (self.network.n_agents - 1) * payload_bytes(message)
        return message

    def _consensus(self, plan: Chebyshev, values: Array, wanted: slice) -> tuple[Array, Any]:
        """Count every number that is sent, but work out only those that will be read."""
        self._count_rounds(plan.rounds, values)
        if self.network.n_agents <= MAX_DENSE_AGENTS:
            estimates = self._all_rounds @ values[:, wanted]
        else:
            estimates = plan.run(self.network.symmetric_weights.dot, values[:, wanted].copy())
        return estimates, self._root_shares @ values

    @cached_property
    def _all_rounds(self) -> Array:
        weights = self.network.symmetric_weights
        return self.plan.run(weights.dot, np.eye(self.network.n_agents))

    @cached_property
    def _root_shares(self) -> Array:
        at_root = (self.agents == self.network.tree.root).astype(float)
        return self.plan.run(self.network.symmetric_weights.dot, at_root)

    def _count_rounds(self, rounds: int, values: Array) -> None:
        self.rounds += rounds
        self.bytes += rounds * self.network.links.nnz * values[0].nbytes
