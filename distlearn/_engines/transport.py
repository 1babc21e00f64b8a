"""What carries the bytes of an agent that runs alone, and how such a carrier can fail."""

from typing import NamedTuple, Protocol


class Stopped(Exception):
    """The client has ended the job."""


class Unreachable(ConnectionError):
    """A neighbour or the client is cut off. Its message quotes no row."""


class Envelope(NamedTuple):
    sender: int
    number: int  # its place in that sender's order, as messages may overtake each other
    content: bytes


class Transport(Protocol):
    """Carries one agent's bytes to and from its neighbours, and keeps each edge in order."""

    def send(self, target: int, data: bytes) -> None: ...

    def receive(self, sender: int) -> bytes:
        """Wait for the next message from `sender`."""


class JobTransport(Transport, Protocol):
    """All that a whole job needs. Any call may raise `Stopped` or `Unreachable`."""

    def collect(self, wait: float) -> list[Envelope]:
        """All that has come, in any order. Wait this many seconds for the first."""

    def flush(self) -> None:
        """Wait until all that was sent has arrived."""

    def check(self) -> None:
        """Raise if the job cannot go on."""
