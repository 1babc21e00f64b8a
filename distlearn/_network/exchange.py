"""An agent's part in one step on an asynchronous network. It has no clock, socket or thread."""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

from distlearn._network.messages import Decision, Estimate, PartialSum

Sent = TypeVar("Sent", covariant=True)
Content = PartialSum | Estimate


class Neighbourhood(NamedTuple):
    """What an agent needs to know of the graph."""

    agent: int
    n_agents: int
    successors: list[int]
    predecessors: list[int]
    parent: int | None
    children: list[int]


class Outgoing(NamedTuple, Generic[Sent]):
    targets: list[int]
    content: Sent
    n_bytes: int  # for each target


class Exchange(ABC):
    """Whatever it sends may be lost, doubled or late, so each message restates all before it."""

    decision: Decision | None = None  # set once this agent has ended the step

    @abstractmethod
    def wake(self) -> list[Outgoing[Content | None]]:
        """One message for each successor."""

    @abstractmethod
    def receive(self, sender: int, content: Content) -> None:
        """Take in a message newer than any other that has come from `sender`."""
