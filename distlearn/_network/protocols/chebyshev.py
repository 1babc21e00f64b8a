"""Average consensus, accelerated by Chebyshev polynomials of the weight matrix.

Of all polynomials of one degree, Chebyshev's leave the least disagreement (Golub and Varga,
"Chebyshev semi-iterative methods, successive overrelaxation iterative methods, and second order
Richardson iterative methods"). The root of the spanning tree then decides on its own estimate.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Self

import numpy as np

from distlearn._network.graph import Network
from distlearn._network.link import Link
from distlearn._network.protocols.base import AveragingProtocol
from distlearn._network.steps import Average, Reply
from distlearn._utils.arrays import Array

# A stage leaves this share of the disagreement, over the root of the number of agents. That root
# turns a bound on the norm over all agents into one on each agent's error.
DISAGREEMENT_LEFT = 0.06
# The root weighs each agent within this share of equally, so its Hessian is that close to the mean.
ROOT_WEIGHT_ERROR = 0.2

Mix = Callable[[Array], Array]


@dataclass(frozen=True)
class Chebyshev(AveragingProtocol):
    in_rounds = True

    low: float  # bounds on the weights' eigenvalues, other than the 1
    high: float
    rounds: int

    @classmethod
    def for_network(cls, network: Network) -> Self:
        """The fewest rounds that leave little disagreement, and the root weighing all nearly alike.

        Positive weights at the root keep its average of curvatures positive definite.
        """
        n, root = network.n_agents, np.zeros(network.n_agents)
        root[network.tree.root] = 1
        iterates = cls(*network.spectrum, 0).iterates(network.symmetric_weights.dot, root)
        rounds = next(
            rounds
            for rounds, (shares, left) in enumerate(iterates)
            if (n == 1 or left <= DISAGREEMENT_LEFT / np.sqrt(n))
            and np.abs(n * shares - 1).max() <= ROOT_WEIGHT_ERROR
        )
        return cls(*network.spectrum, rounds)

    def average(self, link: Link, step: Average) -> Reply:
        estimates, at_root = link.mix_by(self, step.reports, step.tracked)
        reply = link.broadcast(None if at_root is None else step.rule.propose(at_root))
        return reply._replace(estimates=estimates)

    def apply(self, mix: Mix, values: Array) -> Array:
        return next(islice(self.iterates(mix, values), self.rounds, None))[0]

    def iterates(self, mix: Mix, values: Array) -> Iterator[tuple[Array, float]]:
        """The values after 0, 1, ... rounds, with a bound on the share of disagreement left."""
        middle = (self.high + self.low) / 2
        width = (self.high - self.low) / 2 / (1 - middle)
        yield values, 1.0
        before, omega, ratio, left = values, 1.0, width, width
        while True:
            relaxed = (mix(values) - middle * values) / (1 - middle)
            before, values = values, before + omega * (relaxed - before)
            yield values, left
            omega = 2 / (2 - width * ratio)
            ratio = width * omega / 2
            left *= ratio
