"""The link of an agent that runs alone: every message goes singly, along one edge."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from distlearn._network.graph import Network
from distlearn._network.link import Link
from distlearn._network.payload import payload_bytes
from distlearn._utils.arrays import Array


class EdgeLink(Link):
    """`send(neighbour, message)` and the blocking `receive(neighbour)` keep each edge in order."""

    def __init__(
        self,
        network: Network,
        agent: int,
        send: Callable[[int, Any], None],
        receive: Callable[[int], Any],
    ) -> None:
        super().__init__(network, np.array([agent]))
        self._agent, self._deliver, self._receive = agent, send, receive
        self._parent = int(network.tree.parent[agent])
        self._children = network.tree.children(agent)

    def mix(self, weights: sparse.csr_array, values: Array) -> Array:
        self.rounds += 1
        self._send(self.network.successors(self._agent), values.copy())
        heard = {other: self._receive(other) for other in self.network.predecessors(self._agent)}
        heard[self._agent] = values
        row = slice(*weights.indptr[self._agent : self._agent + 2])
        terms = zip(weights.data[row], weights.indices[row], strict=True)
        return sum((weight * heard[other] for weight, other in terms), np.zeros(values.shape))

    def reduce(self, parts: Any) -> Any:
        self.rounds += self.network.tree.height
        total = sum((self._receive(child) for child in self._children), parts[0])
        if self._parent < 0:
            return total
        self._send([self._parent], total)
        return None

    def broadcast(self, message: Any) -> Any:
        self.rounds += self.network.tree.height
        if self._parent >= 0:
            message = self._receive(self._parent)
        self._send(self._children, message)
        return message

    def _send(self, targets: list[int], message: Any) -> None:
        self.bytes += len(targets) * payload_bytes(message)
        for target in targets:
            self._deliver(target, message)
