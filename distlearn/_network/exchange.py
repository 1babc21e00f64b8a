"""An agent's part in one step on an asynchronous network: no clock, socket or thread in it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple


class Neighbourhood(NamedTuple):
    """What an agent needs to know of the graph."""

    agent: int
    n_agents: int
    successors: list[int]
    predecessors: list[int]
    parent: int | None
    children: list[int]


class Message(NamedTuple):
    targets: list[int]
    content: Any  # never changed once sent
    n_bytes: int  # for each target


class Exchange(ABC):
    """Whatever it sends may be lost, doubled or late, so each message restates all before it."""

    decided = False
    decision: Any = None

    @abstractmethod
    def wake(self) -> list[Message]:
        """One message for each successor."""

    @abstractmethod
    def receive(self, sender: int, content: Any) -> None:
        """Take in a message newer than any other that has come from `sender`."""
