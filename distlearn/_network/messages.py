"""The closed list of what may cross an edge. Each message names the step that it belongs to."""

from msgspec import Struct

from distlearn._network.codec import Codec
from distlearn._network.steps import Fields
from distlearn._utils.arrays import Array


class Message(Struct, tag=True, frozen=True, array_like=True):
    """It is never changed once sent, and nor are its arrays."""

    step: int


class Mix(Message, frozen=True):
    """An agent's values in one round of consensus."""

    values: Array


class PartialSum(Message, frozen=True):
    """The sum of a subtree's parts, and the union of its labels, on the way to the root."""

    values: Array | None
    labels: tuple[str, ...] = ()


class Decision(Message, frozen=True):
    """What ended a step, on the way to every agent."""

    fields: Fields
    labels: tuple[str, ...] = ()


class Estimate(Message, frozen=True):
    """An asynchronous protocol's state. The protocol says what each field holds."""

    arrays: Fields
    counters: tuple[int, ...]
    flags: bytes


class Failures(Struct, frozen=True, array_like=True):
    """Crashed agents, and links that are down for good. Of two, the larger is the later."""

    agents: frozenset[int] = frozenset()
    links: frozenset[tuple[int, int]] = frozenset()

    @property
    def size(self) -> int:
        return len(self.agents) + len(self.links)


class Packet(Message, frozen=True):
    """What a peer sends each time it wakes."""

    clock: int
    failures: Failures
    opening: Decision | None  # It ended the step before, for a neighbour that is still in that.
    content: PartialSum | Estimate | None


MESSAGE_CODEC = Codec[Message](Mix, PartialSum, Decision, Estimate, Packet)
