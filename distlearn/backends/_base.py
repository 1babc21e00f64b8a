"""What the rest of the package asks of a backend, and what a backend is told."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import NamedTuple, TypeVar

import numpy as np
from sklearn.base import clone

from distlearn._costs.base import Costs, Curvature
from distlearn._network.link import Link
from distlearn._network.protocols.base import AveragingProtocol
from distlearn._network.steps import Reply, Step, Steps
from distlearn._utils.arrays import Array
from distlearn._utils.stored import Stored


class StopReason(IntEnum):
    CONVERGED = auto()
    MAX_ITER = auto()
    MAX_ROUNDS = auto()
    STALLED = auto()  # Rounding hides any further progress.
    AMBIGUOUS = auto()  # The optimum is unique, but too flat to locate.
    SEPARATED = auto()  # The optimum lies at infinity.
    DIVERGED = auto()
    UNVERIFIED = auto()  # The backend claimed an optimum, and the last check disagrees.
    NO_MINIMISER = auto()  # The user's costs keep falling as x grows without bound.
    DOMAIN_EDGE = auto()  # They keep falling up to where they become infinite.
    SCALE_UNRESOLVED = auto()  # The noise is real, but below the least scale that can be fitted.
    ENDED = auto()  # A recursion has no more iterations to make.
    EXTRA_UNBOUNDED = auto()  # The coefficients are optimal, but another parameter is infinite.


class Iteration(NamedTuple):
    """Yielded after each iteration. It is shown to the engine, and crosses no edge."""

    x: Array  # a row for each agent of the batch
    values: Array | None = None  # If all agents hold the same x, these add up to the cost there.
    stop_reason: StopReason | None = None


class IllConditioned(NamedTuple):
    """Yielded once, when the curvature at x is nearly singular. The columns may be the cause."""

    x: Array


# The last two are answered with an empty reply.
SolverSteps = Generator[Step | Iteration | IllConditioned, Reply, None]


class Coupled(ABC):
    """Costs that need a sum over all agents in the middle of an evaluation.

    All agents must then be at one point, and only the sum of their evaluations has a meaning.
    """

    @abstractmethod
    def agree(self, x: Array, curvature: Curvature, rough: bool) -> Steps[None]:
        """Make the sums for x. They serve until the next call."""


def make_ready(
    costs: Costs, x: Array, curvature: Curvature = Curvature.NONE, rough: bool = False
) -> Steps[None]:
    """All agents do this before they evaluate at a new point. `rough` is for `try_point`."""
    x = np.broadcast_to(x, (costs.n_agents, costs.size))
    if isinstance(costs, Coupled):
        yield from costs.agree(x, curvature, rough)
    else:
        costs.settle(x, curvature, rough)


class LocalProblem(NamedTuple):
    """What a batch of agents is handed to minimise the sum of all agents' costs."""

    costs: Costs
    x0: Array  # a row for each agent of the batch
    n_agents: int  # in the whole network
    tol: float
    exact_averages: bool
    link: Link | None  # None on an asynchronous network
    # The task's last check at a point. A backend that expects to stop there asks for it before
    # it evaluates there, so that it can share that pass and its rounds. It learns nothing from it.
    check_early: Callable[[Array], Steps[None]] | None = None
    largest_matrix: int = sys.maxsize  # the most coefficients whose Hessians fit in memory


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """What a backend is asked to serve."""

    directed: bool = False
    changing: bool = False  # Each round has a graph of its own.
    unknown: bool = False  # Each agent knows only its own links, and only in their round.
    faults: frozenset[str] | None = None  # the parameters of `Faults` that are in use
    remote: bool = False  # Agents are on real machines.
    rows: bool = True  # It is an estimator's fit, and not `minimize`.
    kinked: bool = False  # The loss is not twice differentiable.
    coupled: bool = False  # The costs are `Coupled`.
    l1: bool = False
    bounds: bool = False
    constraints: bool = False
    hessians: bool = True
    own_starts: bool = False  # Agents start from different points.

    @property
    def restriction(self) -> str | None:
        """The parameter that keeps x within a set, if one does."""
        return "bounds" if self.bounds else "constraints" if self.constraints else None

    @property
    def unreliable(self) -> str | None:
        """What stands in the way of synchronous two-way rounds."""
        if self.unknown:
            return "a graph that is drawn in every round"
        if self.faults is not None:
            return "faults"
        if self.directed:
            return "a directed graph"
        return "a changing graph" if self.changing else None


class Backend(Stored, ABC):
    _max_iter: int  # It is used when the caller gives none.
    _curvature: Curvature
    _standardises = True  # Otherwise it runs in the user's own coordinates.
    _stops_itself = True  # Otherwise the simulator ends it, by comparing with the optimum.
    _takes_own_starts = False  # Each agent may have an x0 of its own.
    _shares_x = False  # Its agents all evaluate at one point, after `make_ready`.
    _takes_bounds = False  # and constraints
    _reports_conditioning = False  # It yields `IllConditioned`, so nothing is summed for that.

    @property
    def _holds_matrices(self) -> bool:
        return self._curvature is Curvature.FULL

    @property
    def _may_hold_matrices(self) -> bool:
        """It can go without them, but takes them where they fit and no penalty is firm."""
        return False

    def _advice(self) -> str:
        """What to try when this backend has not converged."""
        return 'Or try backend="nrc", which is the most robust.'

    def _step_name(self) -> str | None:
        """The parameter that sets its step size, if it has one to tune."""
        return None

    def _validate(self) -> None:
        """Raise if a parameter is bad."""

    @abstractmethod
    def _refusal(self, conditions: Conditions) -> str | None:
        """What this backend cannot serve, as it would follow "cannot serve"."""

    def _protocol(self, conditions: Conditions) -> type[AveragingProtocol] | None:
        """What carries this backend's `Average` steps, if it has any."""
        return None

    def _asynchronous(self, conditions: Conditions) -> bool:
        """Whether its agents wake and receive, and do not keep rounds."""
        return False


class Stepwise(Backend):
    """A backend whose agents all go through the same steps."""

    @abstractmethod
    def _solve(self, local: LocalProblem) -> SolverSteps:
        """Yield steps, and an `Iteration` each time round, until it has no more to make."""


Kind = TypeVar("Kind", bound=Backend)


def copy_of(backend: Kind) -> Kind:
    """A run gets its own, so that it changes nothing of the caller's."""
    try:
        return clone(backend)
    except (AttributeError, RuntimeError) as error:
        raise ValueError(
            f"{type(backend).__name__} cannot be copied. As in scikit-learn, its __init__ must "
            "name each parameter, and store it unchanged under that name."
        ) from error
