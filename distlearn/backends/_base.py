"""What the rest of the package asks of a backend, and what a backend is told."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

from distlearn._costs.base import Costs, Curvature
from distlearn._network.link import Link
from distlearn._utils.arrays import Array
from distlearn._utils.stored import Stored


class StopReason(Enum):
    CONVERGED = auto()
    MAX_ITER = auto()
    MAX_ROUNDS = auto()
    STALLED = auto()  # rounding hides any further progress
    AMBIGUOUS = auto()  # the optimum is unique, but too flat to locate
    SEPARATED = auto()
    DIVERGED = auto()
    UNVERIFIED = auto()  # the backend claimed an optimum, and the last check disagrees
    NO_MINIMISER = auto()  # the cost keeps falling as x grows without bound
    DOMAIN_EDGE = auto()  # the cost keeps falling up to where it becomes infinite


class Iteration(NamedTuple):
    """Yielded after each iteration. It is shown to the engine, and crosses no edge."""

    x: Array  # a row for each agent of the batch
    values: Array | None = None  # the agents' costs, if all hold the same x
    stop_reason: StopReason | None = None


class IllConditioned(NamedTuple):
    """Yielded once, when the curvature at x is nearly singular. The columns may be the cause."""

    x: Array


class LocalProblem(NamedTuple):
    """What a batch of agents is handed to minimise the sum of all agents' costs."""

    costs: Costs
    x0: Array  # a row for each agent of the batch
    n_agents: int  # in the whole network
    tol: float
    averaging: str | None
    link: Link | None  # None on an asynchronous network


@dataclass(frozen=True)
class Conditions:
    """What a backend is asked to serve."""

    directed: bool = False
    faults: frozenset[str] | None = None  # the parameters of `Faults` that are in use
    remote: bool = False  # agents are on real machines
    rows: bool = True  # an estimator, rather than `minimize`
    kinked: bool = False  # the loss is not twice differentiable
    l1: bool = False
    hessians: bool = True
    own_starts: bool = False  # agents start from different points


class Backend(Stored, ABC):
    _max_iter: int  # used when the caller gives none
    _curvature: Curvature
    _reports_conditioning = False  # it yields `IllConditioned`, so nothing need be summed for that
    _tuning_free = True  # otherwise it runs in the user's coordinates, and the engine ends it

    @property
    def _holds_matrices(self) -> bool:
        return self._curvature is Curvature.FULL

    def _advice(self) -> str:
        """What to try when this backend has not converged."""
        return 'Or try backend="nrc", which is the most robust.'

    def _validate(self) -> None:
        """Raise if a parameter is bad."""

    @abstractmethod
    def _refusal(self, conditions: Conditions) -> str | None:
        """What this backend cannot serve, as it would follow "cannot serve"."""

    def _averaging(self, conditions: Conditions) -> str | None:
        """The protocol that carries this backend's `Average` steps, if it has any."""
        return None

    def _asynchronous(self, conditions: Conditions) -> bool:
        return self._averaging(conditions) == "push-sum"

    @abstractmethod
    def _solve(self, local: LocalProblem) -> Generator[Any, Any, None]:
        """Yield `Total` and `Average` steps and an `Iteration` each time round, for ever."""


def unreliable(conditions: Conditions) -> str | None:
    """What stands in the way of synchronous two-way rounds."""
    if conditions.faults is not None:
        return "faults"
    return "a directed graph" if conditions.directed else None
