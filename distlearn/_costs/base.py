"""What a backend may ask of the costs of a batch of agents."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from distlearn._costs.regularizer import Regularizer
from distlearn._utils.arrays import Array

# A user's formula may cancel large terms, so its value can be far less exact than its size
# suggests. Over a step shorter than this share of x, only its gradients are trusted.
USERS_RESOLUTION = 1e-5


class Curvature(Enum):
    """How much of the Hessian to work out."""

    NONE = auto()
    DIAGONAL = auto()
    PRODUCTS = auto()  # the diagonal, and whatever `Costs.hessians` will need
    FULL = auto()


class Evaluation(NamedTuple):
    """Each field has the agent on axis 0."""

    value: Array
    gradient: Array
    curvature: Array  # (agents, 0), (agents, size) or (agents, size, size)


class Hessians(ABC):
    """Each agent's Hessian at one point, on some entries of x, and without the ridge."""

    @abstractmethod
    def products(self, direction: Array) -> Array:
        """A row for each agent. All multiply by the same vector."""

    @abstractmethod
    def matrices(self) -> Array: ...

    def allow_single_precision(self) -> None:  # noqa: B027
        """Seven digits will do for `products`."""


class Work(NamedTuple):
    """What the time of a Hessian depends on. Each number adds up over the agents."""

    rows: float
    dense_rows: float
    sparse_chunks: float
    stored: float  # values of sparse rows
    stored_pairs: float  # of values within a row
    weight: float  # A standardised column has about this curvature and slope, in these units.
    penalty: float  # on the column that has the least


class Costs(ABC):
    """The smooth costs of a batch of agents. Row i of any result depends on agent i alone."""

    n_agents: int
    size: int
    regularizer: Regularizer
    n_margins = 1
    unit_ridge: Array | None = None  # the ridge that measures the length of the user's coefficients
    concave_in_parts = False  # an agent's own cost may curve down, even at the optimum
    strictly_convex = False  # a ridge makes the optimum unique, however flat it looks
    may_separate = False  # the infimum may lie at infinity
    has_curvature = True
    has_margins = False
    has_surrogate = False  # `try_point` gives another curvature than `evaluate`
    log_scale = False  # the last coordinate is the logarithm of a scale
    slope_unit = float("inf")  # a large gradient, if the costs have a natural unit for it
    resolution = 0.0  # over a relatively shorter step, a change of `value` is rounding
    n_gradients = 0  # one for each agent and evaluation, since the history last took the count

    @abstractmethod
    def evaluate(self, x: Array, curvature: Curvature = Curvature.NONE) -> Evaluation:
        """Evaluate each agent's cost at its own row of `x`."""

    def evaluate_uncounted(self, x: Array, curvature: Curvature = Curvature.NONE) -> Evaluation:
        """For an observer, or for an algorithm that does not ask for the gradient."""
        before, evaluation = self.n_gradients, self.evaluate(x, curvature)
        self.n_gradients = before
        return evaluation

    def try_point(self, x: Array, curvature: Curvature) -> Evaluation:
        """Like `evaluate`, but the curvature may be one that guides a descent better."""
        return self.evaluate(x, curvature)

    def settle(  # noqa: B027
        self, x: Array, curvature: Curvature = Curvature.NONE, rough: bool = False
    ) -> None:
        """Bring any hidden parameters to their best at x. `rough` is for `try_point`."""

    def keep_point(self) -> None:  # noqa: B027
        """Note that the descent moved to the point last tried."""

    def spare_diagonal(self) -> None:  # noqa: B027
        """The next `try_point` with `Curvature.PRODUCTS` may give an empty curvature."""

    def hessians(self, places: Array | None) -> Hessians:
        """At the point last tried with `Curvature.PRODUCTS`. None stands for all entries."""
        raise NotImplementedError

    def work(self) -> Array:
        """A row of `Work` for each agent."""
        return np.zeros((self.n_agents, len(Work._fields)))

    @property
    def penalised(self) -> Array:
        """Which entries of x are neither intercepts nor a scale."""
        return np.ones(self.size, bool)

    def flatness(self, x: Array, direction: Array) -> Array:
        """Per agent: curvature along `direction`, squared change of margins, saturated weight."""
        raise NotImplementedError("only costs over rows have margins")


class Summed(Costs):
    """Several agents' costs, as if they were one agent's."""

    n_agents = 1

    def __init__(self, batches: list[Costs]) -> None:
        self._batches, first = batches, batches[0]
        self.size, self.resolution = first.size, first.resolution
        self.regularizer = first.regularizer  # Only its nonsmooth part is read, and it has none.
        self.has_curvature, self.may_separate = first.has_curvature, first.may_separate

    def evaluate(self, x: Array, curvature: Curvature = Curvature.NONE) -> Evaluation:
        each = [
            costs.evaluate_uncounted(x.repeat(costs.n_agents, 0), curvature)
            for costs in self._batches
        ]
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
