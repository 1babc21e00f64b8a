"""What lives on a worker during a job: one agent's rows, its mailbox, and a thread."""

import asyncio
import threading
import time
import weakref
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import cloudpickle
from distributed import get_worker

from distlearn._engines.dask.mailbox import Envelope, Mailbox
from distlearn._engines.dask.packing import unpack
from distlearn._engines.failures import Failure, describe


class Status(NamedTuple):
    iterations: int
    finished: bool
    exhausted: bool
    outcome: bytes | Failure | None  # None while the job runs


class SiteContext:
    """What a job sees of its actor."""

    def __init__(self, packed: bytes, values: list[Any], timeout: float) -> None:
        self.held: Any = None
        self.mailbox = Mailbox(timeout)
        self.n_threads = get_worker().state.nthreads
        self.iterations = 0
        self.finished = False  # its part is done, but its neighbours may still need it
        self.exhausted = False  # it has run out of rounds
        self._unopened: tuple[bytes, list[Any]] | None = packed, values

    def run(self, job: bytes, outcome: Future[bytes | Failure]) -> None:
        """All of the user's code runs in here, even its unpickling, so no exception escapes."""
        try:
            if self._unopened:
                packed, values = self._unopened
                self.held, self._unopened = unpack(packed, "its loader or data", values), None
            result = unpack(job, "the model or scorer")(self)
            outcome.set_result(cloudpickle.dumps(result))
        except BaseException as error:
            outcome.set_result(describe(error))


class AgentActor:
    """Every method is async: synchronous ones share one thread per worker, and deadlock.

    No call lasts longer than a pulse, because each holds one of the client's few connections.
    """

    def __init__(self, packed: bytes, values: list[Any], timeout: float) -> None:
        self._context = SiteContext(
            packed, values, timeout
        )  # Dask cannot move or drop what an actor holds
        # Dask drops an actor when its client cancels it or disconnects, which ends its job.
        weakref.finalize(self, self._context.mailbox.stopped.set)

    async def post(self, envelope: Envelope) -> None:
        self._context.mailbox.inbox.put(envelope)

    async def connect(self, agent: int, peers: dict[int, Any], names: Sequence[str]) -> None:
        # Looking the methods up here binds the handles to this worker, bypassing the scheduler.
        self._context.mailbox.connect(agent, {j: peer.post for j, peer in peers.items()}, names)

    async def start(self, job: bytes, wait: float) -> Status:
        self._context.mailbox.client_heard = time.monotonic()  # it may have waited long for others
        outcome = Future[bytes | Failure]()
        self._outcome = asyncio.wrap_future(outcome)
        # A thread of its own takes no task slot, and frees the event loop.
        threading.Thread(
            target=self._context.run, args=(job, outcome), name="distlearn-agent", daemon=True
        ).start()
        return await self.heartbeat(wait, stop=False)

    async def heartbeat(self, wait: float, stop: bool) -> Status:
        """Answer when the job ends, or after `wait` seconds."""
        context = self._context
        context.mailbox.client_heard = time.monotonic()
        if stop:
            context.mailbox.stopped.set()
        done, _ = await asyncio.wait([self._outcome], timeout=wait)
        outcome = self._outcome.result() if done else None
        return Status(context.iterations, context.finished, context.exhausted, outcome)
