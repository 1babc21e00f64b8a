"""An exact sum over bad links: repeat the subtree's total to the parent until the step ends."""

from typing import Any

from distlearn._network.exchange import Exchange, Message, Neighbourhood
from distlearn._network.payload import payload_bytes
from distlearn._network.steps import Total


class TreeSum(Exchange):
    def __init__(self, neighbourhood: Neighbourhood, step: Total) -> None:
        self._neighbourhood, self._step = neighbourhood, step
        self._heard: dict[int, Any] = {}
        self._messages = [Message(neighbourhood.successors, None, 0)]
        self._complete = False

    def wake(self) -> list[Message]:
        neighbourhood = self._neighbourhood
        if not self._complete and len(self._heard) == len(neighbourhood.children):
            self._complete = True
            total = sum(
                (self._heard[child] for child in neighbourhood.children), self._step.parts[0]
            )
            if neighbourhood.parent is None:
                self.decided, self.decision = True, self._step.decide(total)
            else:
                others = [
                    agent for agent in neighbourhood.successors if agent != neighbourhood.parent
                ]
                upward = Message([neighbourhood.parent], total, payload_bytes(total))
                self._messages = [upward, Message(others, None, 0)]
        return self._messages

    def receive(self, sender: int, content: Any) -> None:
        if content is not None:
            self._heard[sender] = content
