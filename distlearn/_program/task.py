"""What is to be fitted. A task is configuration: every agent has it, and it holds no rows."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from distlearn._checks import InputError
from distlearn._costs.base import Array, Costs
from distlearn._costs.functions import FunctionCosts
from distlearn._costs.threads import Threads
from distlearn.backends._base import Backend

MEMORY_LIMIT = 4 * 2**30  # bytes of curvature matrices in one process


@dataclass(frozen=True)
class Batch:
    """Some agents and what they hold."""

    agents: Sequence[int]
    data: Sequence[Any]  # a shard or a cost for each
    names: Sequence[Hashable]  # of every agent, by number
    n_agents: int  # that take part
    matrices_held: int  # how many curvature matrices this process will hold at once
    threads: Threads = field(default_factory=Threads)


class Readout:
    """Turns the solver's x into the user's terms. It holds no rows, and may leave the agent."""

    unit = 1.0  # of the objective
    warnings: tuple[str, ...] = ()

    def user_x(self, x: Array) -> Array:
        return x


class Problem(NamedTuple):
    costs: Costs
    x0: Array
    readout: Readout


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
        check_memory(size, batch, backend)
        costs = FunctionCosts(batch.data, names, size, self.has_curvature)
        return Problem(costs, self.x0[list(batch.agents)], Readout())


def check_memory(size: int, batch: Batch, backend: Backend, covariance: bool = False) -> None:
    needed = 8 * size**2 * batch.matrices_held
    if needed <= MEMORY_LIMIT or not (backend._holds_matrices or covariance):
        return
    user, remedy = "cov_type", "Set cov_type=None"
    if backend._holds_matrices:
        user, remedy = type(backend).__name__, 'Use backend="jc", which needs no matrices'
    raise InputError(
        f"{user} would need {needed / 2**30:,.1f} GiB for the curvatures of {size:,} coefficients "
        f"at {batch.n_agents:,} agents; the limit is {MEMORY_LIMIT // 2**30} GiB. {remedy}, "
        "or use fewer agents or features."
    )
