"""Average consensus, accelerated by Chebyshev polynomials of the weight matrix."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal

from distlearn._network.graph import Network
from distlearn._utils.arrays import Array

DISAGREEMENT_LEFT = 0.06  # divided by the root of the number of agents
ROOT_WEIGHT_ERROR = 0.2
MAX_DENSE_AGENTS = 300

Mix = Callable[[Array], Array]


@dataclass(frozen=True)
class Chebyshev:
    """A plan that follows from the graph alone, so every agent has the same one."""

    low: float  # bounds on the weights' eigenvalues, other than the 1
    high: float
    rounds: int = 0

    def run(self, mix: Mix, values: Array) -> Array:
        """Apply `rounds` rounds of `mix`, which multiplies by the weights."""
        return next(islice(self.iterates(mix, values), self.rounds, None))[0]

    def iterates(self, mix: Mix, values: Array) -> Iterator[tuple[Array, float]]:
        """The values after 0, 1, ... rounds, with a bound on the share of disagreement left."""
        middle = (self.high + self.low) / 2
        width = (self.high - self.low) / 2 / (1 - middle)
        yield values, 1.0
        before, push, ratio, left = values, 1.0, width, width
        while True:
            relaxed = (mix(values) - middle * values) / (1 - middle)
            before, values = values, before + push * (relaxed - before)
            yield values, left
            push = 2 / (2 - width * ratio)
            ratio = width * push / 2
            left *= ratio


_plans: WeakKeyDictionary[Network, Chebyshev] = WeakKeyDictionary()


def chebyshev_plan(network: Network) -> Chebyshev:
    """The fewest rounds that leave little disagreement, and the root weighing all nearly alike.

    Positive weights at the root keep its average of curvatures positive definite.
    """
    if network not in _plans:
        weights, n = network.symmetric_weights, network.n_agents
        plan, root = Chebyshev(*_spectrum(weights)), np.zeros(n)
        root[network.tree.root] = 1
        rounds = next(
            rounds
            for rounds, (shares, left) in enumerate(plan.iterates(weights.dot, root))
            if (n == 1 or left <= DISAGREEMENT_LEFT / np.sqrt(n))
            and np.abs(n * shares - 1).max() <= ROOT_WEIGHT_ERROR
        )
        _plans[network] = Chebyshev(plan.low, plan.high, rounds)
    return _plans[network]


def _spectrum(weights: sparse.csr_array) -> tuple[float, float]:
    n = weights.shape[0]
    if n == 1:
        return 0.0, 0.0
    if n <= MAX_DENSE_AGENTS:
        values = np.linalg.eigvalsh(weights.toarray())
        return float(values[0]), float(values[-2])
    low, high = _lanczos_extremes(weights)
    return max(low - 0.02, -1.0), high + 0.02 * (1 - high)  # Lanczos approaches from inside


def _lanczos_extremes(weights: sparse.csr_array) -> tuple[float, float]:
    """SciPy's `eigsh` restarts, which on a long ring takes minutes; two digits are enough here."""
    n = weights.shape[0]
    vector = np.random.default_rng(0).standard_normal(n)
    vector -= vector.mean()
    before, vector, length = np.zeros(n), vector / np.linalg.norm(vector), 0.0
    diagonal, beside, last_gap, next_check = [], list[float](), np.inf, 32
    while True:
        image = weights @ vector - length * before
        diagonal.append(vector @ image)
        image -= diagonal[-1] * vector + image.mean()
        length = float(np.linalg.norm(image))
        if len(diagonal) == next_check or length < 1e-10:
            values = eigvalsh_tridiagonal(np.array(diagonal), np.array(beside))
            gap = 1 - values[-1]
            if length < 1e-10 or gap > 0.98 * last_gap or len(diagonal) > 2 * n:
                return float(values[0]), float(values[-1])
            last_gap, next_check = gap, 2 * next_check
        beside.append(length)
        before, vector = vector, image / length
