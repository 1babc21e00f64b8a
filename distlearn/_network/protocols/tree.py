"""An exact sum over bad links: repeat the subtree's total to the parent until the step ends."""

from typing import Any

from distlearn._network.exchange import Exchange, Message, Place
from distlearn._network.payload import payload_bytes
from distlearn._network.steps import Total


class TreeSum(Exchange):
    def __init__(self, place: Place, step: Total) -> None:
        self._place, self._step = place, step
        self._heard: dict[int, Any] = {}
        self._messages = [Message(place.successors, None, 0)]
        self._complete = False

    def wake(self) -> list[Message]:
        place = self._place
        if not self._complete and len(self._heard) == len(place.children):
            self._complete = True
            total = sum((self._heard[child] for child in place.children), self._step.parts[0])
            if place.parent is None:
                self.decided, self.decision = True, self._step.decide(total)
            else:
                others = [agent for agent in place.successors if agent != place.parent]
                upward = Message([place.parent], total, payload_bytes(total))
                self._messages = [upward, Message(others, None, 0)]
        return self._messages

    def receive(self, sender: int, content: Any) -> None:
        if content is not None:
            self._heard[sender] = content
