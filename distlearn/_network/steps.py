"""The two things that agents do together. A program yields these, and a protocol carries them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from distlearn._utils.arrays import Array


class Total(NamedTuple):
    """Add up one part from each agent, exactly. Every agent is sent `decide(total)`."""

    parts: Array | Sequence[Any]  # one for each agent of the batch; anything with +
    decide: Callable[[Any], Any] = lambda total: total


class DecisionRule(Protocol):
    """Pure functions of an estimate of the mean report, which any agent can apply."""

    def propose(self, mean: Array) -> Any:
        """The decision that follows from `mean`."""

    def endorses(self, decision: Any, mean: Array) -> bool:
        """Whether another agent's decision is close to what follows from `mean`."""

    def abstain(self) -> Any:
        """The decision for when the estimates will not settle."""


class Average(NamedTuple):
    """Average the reports roughly. The reply is `Averaged`."""

    reports: Array
    tracked: slice  # the columns whose mean tends to 0, and must be known ever more exactly
    judge: DecisionRule


class Averaged(NamedTuple):
    decision: Any
    # Each agent's own estimate of the tracked columns, if these add up to the true total.
    estimates: Array | None = None
