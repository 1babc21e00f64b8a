"""One agent on an asynchronous network: it carries its program's steps by waking and receiving."""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, NamedTuple

from distlearn._network.exchange import Exchange, Message
from distlearn._network.payload import payload_bytes
from distlearn._network.protocols.push_sum import PushSum
from distlearn._network.protocols.tree import TreeSum
from distlearn._network.steps import Average, Averaged, Total
from distlearn._network.survivors import Failures, Survivors
from distlearn._program.program import Plan, Program
from distlearn._program.task import Batch
from distlearn.backends._base import Iteration

HEADER_BYTES = 16


class Packet(NamedTuple):
    clock: int
    failures: Failures
    step: int
    opening: Any  # the decision that ended the step before, for a neighbour that is still in it
    content: Any


class Peer:
    """No step ends without every agent, so neighbours are never more than one step apart."""

    def __init__(
        self,
        plan: Plan,
        batch: Batch,
        survivors_of: Callable[[Failures], Survivors],
        on_iteration: Callable[["Peer", Iteration], None],
        script: Callable[[Program], Generator[Any, Any, None]] = Program.steps,
    ) -> None:
        self._plan, self._batch, self._survivors_of = plan, batch, survivors_of
        self._on_iteration, self._script = on_iteration, script
        self.agent, self._clock = batch.agents[0], 0
        self._latest: dict[int, int] = {}
        self._start(Failures())

    @property
    def finished(self) -> bool:
        return self._exchange is None

    def wake(self) -> list[Message]:
        """A peer that has finished goes on telling the others."""
        self._clock += 1
        messages = self._exchange.wake() if self._exchange else None
        if self._exchange and self._exchange.decided:
            self._advance(self._exchange.decision)
            messages = None
        return [
            Message(
                targets,
                Packet(self._clock, self.failures, self.step, self._opening, content),
                self._overhead + n_bytes,
            )
            for targets, content, n_bytes in messages
            or [Message(self._neighbourhood.successors, None, 0)]
        ]

    def receive(self, sender: int, packet: Packet) -> None:
        clock, failures, step, opening, content = packet
        if clock <= self._latest.get(sender, 0):  # doubled or overtaken
            return
        self._latest[sender] = clock
        if failures is not self.failures:
            self.learn(failures)
            if failures != self.failures:
                return
        if step > self.step:
            self._advance(opening)
        if step == self.step and content is not None and self._exchange:
            self._exchange.receive(sender, content)

    def learn(self, failures: Failures) -> None:
        """Start again if this is news: classes, weights and the penalty's shares all change."""
        if failures.size > self.failures.size:
            self._start(failures)

    def _start(self, failures: Failures) -> None:
        self.failures, self._neighbourhood = (
            failures,
            self._survivors_of(failures).neighbourhood(self.agent),
        )
        self.program = Program(
            self._plan, replace(self._batch, n_agents=self._neighbourhood.n_agents)
        )
        self._steps, self.step = self._script(self.program), -1
        self._exchange: Exchange | None = None
        self._advance(None)

    def _advance(self, decision: Any) -> None:
        reply = Averaged(decision) if isinstance(self._exchange, PushSum) else decision
        self.step, self._opening = self.step + 1, decision
        self._overhead = HEADER_BYTES + payload_bytes((decision, self.failures))
        try:
            while isinstance(step := self._steps.send(reply), Iteration):
                self._on_iteration(self, step)
                reply = None
        except StopIteration:
            self._exchange = None
            return
        assert isinstance(step, Total | Average)
        self._exchange = (
            TreeSum(self._neighbourhood, step)
            if isinstance(step, Total)
            else PushSum(self._neighbourhood, step)
        )
