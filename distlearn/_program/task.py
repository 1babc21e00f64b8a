"""What is to be fitted. A task is configuration: every agent has it, and it holds no rows."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from distlearn._costs.base import Costs
from distlearn._costs.functions import FunctionCosts
from distlearn._program.check import Check
from distlearn._program.cost_check import CostCheck
from distlearn._rows.threads import Threads
from distlearn._utils.arrays import Array
from distlearn._utils.checks import InputError
from distlearn.backends._base import Backend

MEMORY_LIMIT = 4 * 2**30  # bytes of curvature matrices in one process
VECTOR_MEMORY_LIMIT = 16 * 2**30  # bytes of gradients and other vectors in one process
VECTORS_A_MATRIX = 4  # A backend holds about this many vectors for each matrix that NRC would.


class Load(NamedTuple):
    """What one process's memory depends on, beside the model."""

    n_agents: int
    matrices_held: int


@dataclass(frozen=True)
class Batch:
    """Some agents and what they hold."""

    agents: Sequence[int]
    data: Sequence[Any]  # a shard or a cost for each
    names: Sequence[Hashable]  # of every agent, by number
    n_agents: int  # that take part
    matrices_held: int  # how many curvature matrices this process will hold at once
    threads: Threads = field(default_factory=Threads)

    @property
    def load(self) -> Load:
        return Load(self.n_agents, self.matrices_held)


class Coordinates:
    """Turns the solver's x into the user's terms. It holds no rows, and may leave the agent."""

    unit = 1.0  # of the objective
    warnings: tuple[str, ...] = ()

    def user_x(self, x: Array) -> Array:
        return x

    def agreed_x(self, x: Array) -> Array:
        """In the coordinates of the set-up, which the solver may since have left."""
        return x


class Problem(NamedTuple):
    costs: Costs
    x0: Array
    coordinates: Coordinates
    check: Check


class Task(ABC):
    @abstractmethod
    def prepare(self, batch: Batch, backend: Backend) -> Generator[Any, Any, Problem]:
        """Agree on the set-up, by `Total` steps, and build the batch's costs."""

    def conclude(self, batch: Batch, problem: Problem, x: Array) -> Generator[Any, Any, Any]:
        """Work out whatever else is wanted once the solver has ended."""
        yield from ()


@dataclass(frozen=True)
class CostTask(Task):
    """Minimise the sum of the user's own costs."""

    x0: Array  # a row for each agent
    has_curvature: bool

    def prepare(self, batch: Batch, backend: Backend) -> Generator[Any, Any, Problem]:
        yield from ()
        size, names = self.x0.shape[1], [batch.names[agent] for agent in batch.agents]
        check_memory(size, batch.load, backend)
        costs = FunctionCosts(batch.data, names, size, self.has_curvature)
        x0 = self.x0[list(batch.agents)]
        return Problem(costs, x0, Coordinates(), CostCheck(costs, x0, batch.n_agents))


def check_memory(
    size: int, load: Load, backend: Backend, covariance: bool = False, n_classes: int = 0
) -> None:
    matrices = 8 * size**2 * load.matrices_held
    vectors = 8 * size * load.matrices_held * VECTORS_A_MATRIX
    user, what, remedy = type(backend).__name__, "curvatures", "Use"
    if matrices > MEMORY_LIMIT and backend._holds_matrices:
        needed, limit = matrices, MEMORY_LIMIT
        if vectors <= VECTOR_MEMORY_LIMIT:
            remedy = 'Use backend="jc", which needs no matrices, or use'
    elif matrices > MEMORY_LIMIT and covariance:
        needed, limit, user, remedy = (
            matrices,
            MEMORY_LIMIT,
            "cov_type",
            "Set cov_type=None, or use",
        )
    elif vectors > VECTOR_MEMORY_LIMIT:
        needed, limit, what = vectors, VECTOR_MEMORY_LIMIT, "gradients"
    else:
        return
    classes = f" (y has {n_classes:,} classes)" if n_classes > 2 else ""
    raise InputError(
        f"{user} would need {needed / 2**30:,.1f} GiB for the {what} of {size:,} coefficients"
        f"{classes} at {load.n_agents:,} agents; the limit is {limit // 2**30} GiB. {remedy} fewer "
        f"agents{', classes' if classes else ''} or features."
    )
