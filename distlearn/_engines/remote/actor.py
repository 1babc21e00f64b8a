"""What lives on a worker during a job: one agent's rows, its mailbox, and a thread."""

import asyncio
import logging
import time
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from distributed import get_worker

from distlearn._checks import InputError
from distlearn._engines.remote.mailbox import Letter, Mailbox, Stopped, Unreachable


class Failure(NamedTuple):
    """An exception as a value. Raised, it would carry its chain of causes off the site."""

    kind: type[Exception]
    message: str


class Desk:
    """What a job sees of its actor."""

    def __init__(self, held: Any, timeout: float) -> None:
        self.held, self.mailbox = held, Mailbox(timeout)
        self.n_threads = get_worker().state.nthreads
        self.iterations = 0
        self.finished = False  # its part is done, but its neighbours may still need it
        self.exhausted = False  # it has run out of rounds


class AgentActor:
    """Every method is async: synchronous ones share one thread per worker, and deadlock."""

    def __init__(self, held: Any, timeout: float) -> None:
        self._desk = Desk(held, timeout)  # Dask cannot move or drop rows that an actor holds

    async def post(self, letter: Letter) -> None:
        self._desk.mailbox.inbox.put(letter)

    async def connect(self, agent: int, peers: dict[int, Any], names: Sequence[Hashable]) -> None:
        # Looking the methods up here binds the handles to this worker, bypassing the scheduler.
        self._desk.mailbox.connect(agent, {j: peer.post for j, peer in peers.items()}, names)

    async def pulse(self) -> tuple[int, bool, bool]:
        desk = self._desk
        desk.mailbox.client_heard = time.monotonic()
        return desk.iterations, desk.finished, desk.exhausted

    async def stop(self) -> None:
        self._desk.mailbox.stopped.set()

    async def work(self, job: Callable[[Desk], Any]) -> Any:
        pool = ThreadPoolExecutor(1, "distlearn-agent")  # takes no task slot, and frees the loop
        try:
            return await asyncio.wrap_future(pool.submit(self._guarded, job))
        finally:
            pool.shutdown(wait=False)

    def _guarded(self, job: Callable[[Desk], Any]) -> Any:
        try:
            return job(self._desk)
        except Stopped:
            return Failure(RuntimeError, "It was stopped, or heard nothing from the client.")
        except (InputError, Unreachable) as error:  # these quote no rows, though their causes may
            if error.__cause__:
                logging.getLogger("distlearn").exception("A job failed on this worker.")
            kind = ValueError if isinstance(error, InputError) else ConnectionError
            return Failure(kind, str(error))
        except BaseException as error:
            logging.getLogger("distlearn").exception("A job failed on this worker.")
            detail = f" ({error.strerror})" if isinstance(error, OSError) and error.strerror else ""
            return Failure(
                RuntimeError,
                f"Its code raised {type(error).__name__}{detail}. The message could quote rows, so "
                "it stays there: see that worker's standard error.",
            )
