"""An agent's messages to and from its neighbours' actors."""

import queue
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from distlearn._network.graph import list_names

PAUSE = 0.05  # seconds between looks at whether to give up


class Stopped(Exception):
    """The client has ended the job, or has gone."""


class Unreachable(ConnectionError):
    pass


class Letter(NamedTuple):
    sender: int
    number: int  # calls may overtake each other
    content: Any


class Mailbox:
    def __init__(self, timeout: float) -> None:
        self.timeout, self.stopped = timeout, threading.Event()
        self.client_heard = time.monotonic()
        self.inbox: queue.SimpleQueue[Letter] = queue.SimpleQueue()
        self._early: dict[tuple[int, int], Any] = {}
        self._sent, self._read = Counter[int](), Counter[int]()
        self._unconfirmed: deque[tuple[int, float, Any]] = deque()

    def connect(
        self, agent: int, posts: dict[int, Callable[[Letter], Any]], names: Sequence[Hashable]
    ) -> None:
        self.agent, self._posts, self._names = agent, posts, names

    def send(self, target: int, content: Any) -> None:
        receipt = self._posts[target](Letter(self.agent, self._sent[target], content))
        self._sent[target] += 1
        self._unconfirmed.append((target, time.monotonic(), receipt))

    def receive(self, sender: int) -> Any:
        """Wait for the next message from `sender`."""
        wanted = sender, self._read[sender]
        while wanted not in self._early:
            for letter in self.collect(PAUSE):
                self._early[letter.sender, letter.number] = letter.content
        self._read[sender] += 1
        return self._early.pop(wanted)

    def collect(self, wait: float) -> list[Letter]:
        """All that has come, waiting a while for the first."""
        self.check()
        try:
            letters = [self.inbox.get(timeout=wait)]
        except queue.Empty:
            return []
        return letters + [self.inbox.get() for _ in range(self.inbox.qsize())]

    def flush(self) -> None:
        """Wait until all that was sent has arrived."""
        while self._unconfirmed:
            self.check()
            time.sleep(0.0005)

    def check(self) -> None:
        now = time.monotonic()
        if self.stopped.is_set() or now - self.client_heard > 4 * self.timeout:
            raise Stopped
        while self._unconfirmed:
            target, sent, receipt = self._unconfirmed[0]
            try:
                if not receipt.done() and now - sent < 2 * self.timeout:
                    return
                receipt.result(timeout=1 if not receipt.done() else None)
            except Exception:
                name = list_names([self._names[target]])
                raise Unreachable(f"It cannot reach its neighbour {name}.") from None
            self._unconfirmed.popleft()

    def disconnect(self) -> None:
        self._posts = {}
