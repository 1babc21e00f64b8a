"""The client's calls to Dask, each with a time limit and an error that names its cause."""

import asyncio
import contextvars
import pkgutil
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from concurrent.futures import Future, wait
from functools import partial
from typing import TypedDict, TypeVar

import dask
from dask.utils import parse_timedelta
from distributed import Client
from distributed import Future as DaskFuture

from distlearn._engines.dask.progress import Progress, progress_of

HEARTBEAT = 0.5  # seconds between checks on the workers
REPLY_LIMIT = 4  # timeouts for a call that does no work, but may carry data
BUSY_LIMIT = 20  # timeouts for what a healthy but loaded machine may be slow to do
SETTING = "Dask's distributed.comm.timeouts.connect"

Value = TypeVar("Value")


class WorkerInfo(TypedDict):
    """What is read here of the scheduler's record of a worker."""

    name: Hashable
    status: str
    last_seen: float


class Stopwatch:
    """Skips long gaps between readings, so that a stall here is not blamed on another machine."""

    def __init__(self) -> None:
        self._last, self._seconds = time.monotonic(), 0.0

    def read(self) -> float:
        now = time.monotonic()
        self._seconds += min(now - self._last, 2 * HEARTBEAT)
        self._last = now
        return self._seconds


def in_background(function: Callable[[], Value]) -> Future[Value]:
    """Most of the client's methods take no timeout. A daemon thread can be left waiting on one."""
    outcome, context = Future[Value](), contextvars.copy_context()

    def run() -> None:
        try:
            outcome.set_result(context.run(function))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="dask-call", daemon=True).start()
    return outcome


class Cluster:
    def __init__(self, client: Client) -> None:
        self.client = client
        self.timeout = float(parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")))
        self._names: dict[str, Hashable] = {}  # of lost workers too
        self._states: dict[tuple[str, str], tuple[object, Stopwatch]] = {}
        self._imported: set[str] = set()
        self._scheduler_imported = False

    def workers(self) -> dict[str, WorkerInfo]:
        """Ask the scheduler. `scheduler_info` may answer from a cache that lists only a few."""
        self._check_client()
        answer = in_background(
            lambda: self.client.sync(self.client.scheduler.identity, n_workers=-1)
        )
        silence = Stopwatch()
        while not wait([answer], HEARTBEAT / 5).done:
            self._check_client()
            if silence.read() > self.timeout:
                raise TimeoutError(
                    f"The Dask scheduler has not answered for {self.timeout:g} s, so the job was "
                    "stopped. It is frozen, overloaded or cut off. Restart it, or raise "
                    f"{SETTING}."
                )
        if error := answer.exception():
            self._check_client()
            raise ConnectionError(
                "The Dask scheduler was lost, so the job was stopped. Restart it, and connect a "
                "new Client."
            ) from error
        workers = answer.result()["workers"]
        self._names.update({address: each["name"] for address, each in workers.items()})
        return workers

    def check(self, addresses: Collection[str], may_pause: bool = False) -> None:
        """Raise if the scheduler, or any of these workers, cannot go on with the job."""
        workers, faults = self.workers(), defaultdict(list)
        for at in sorted(set(addresses)):
            if at not in workers:
                faults["lost"].append(at)
                continue
            paused = workers[at]["status"] == "paused"
            if self._unchanged(at, "status", paused) and paused and not may_pause:
                faults["paused"].append(at)
            if self._unchanged(at, "last_seen", workers[at]["last_seen"]):
                faults["silent"].append(at)
        if faults:
            raise self.fault(**faults)

    def fault(self, **addresses: Iterable[str]) -> OSError:
        """The error for workers that have met the fates which the keywords name."""
        seconds = self.timeout
        fates = {
            "lost": "was lost, so the job was stopped. Restart it, or go on without it, and try "
            "again.",
            "unreachable": "was lost, or cannot be reached, so the job was stopped. Check that it "
            "runs and that its port is open to the scheduler.",
            "silent": f"has been silent for {seconds:g} s, so the job was stopped. It is frozen, "
            f"cut off, or in code that holds Python's global lock. Restart it, or raise {SETTING}.",
            "paused": f"has been paused for {seconds:g} s, as Dask does when a worker is short of "
            "memory, so the job was stopped. Free its memory, or raise its memory limit.",
            "busy": f"has not started the job's tasks in {BUSY_LIMIT * seconds:g} s. It is busy "
            "with other tasks, or cannot fetch their inputs. Try again when it is free, or raise "
            f"{SETTING}.",
        }
        kind = ConnectionError if addresses.keys() & {"lost", "unreachable"} else TimeoutError
        return kind(
            "\n".join(
                f"The Dask worker {self._label(at)} {fates[fate]}"
                for fate in addresses
                for at in addresses[fate]
            )
        )

    def call(
        self,
        function: Callable[[], Value],
        purpose: str,
        workers: Collection[str] = (),
        limit: float = REPLY_LIMIT,
    ) -> Value:
        """Call a method of the client, which needs these workers, within `limit` timeouts."""
        answer, waited = in_background(function), Stopwatch()
        while not wait([answer], HEARTBEAT).done:
            self.check(workers, may_pause=True)
            if waited.read() > limit * self.timeout:
                raise TimeoutError(
                    f"Dask did not {purpose} within {limit * self.timeout:g} s, though its "
                    f"scheduler answers. Check the workers, or raise {SETTING}."
                )
        if answer.exception():  # Dask's own error seldom says that something has gone
            self.check(workers, may_pause=True)
        return answer.result()

    def import_on(self, workers: Iterable[str]) -> None:
        """Import distlearn in a thread there, and on the scheduler.

        Dask would import it while it unpickles a task. That blocks the heartbeats, so that a
        slow machine looks frozen.
        """
        arguments = asyncio.to_thread, pkgutil.resolve_name, f"{__package__}.actor:__name__"
        if not self._scheduler_imported:
            run = partial(self.client.run_on_scheduler, *arguments)
            try:
                self.call(run, "import distlearn on the scheduler", limit=BUSY_LIMIT)
            except ImportError as error:
                raise RuntimeError(_cannot_import("scheduler", error)) from error
            self._scheduler_imported = True
        if not (cold := sorted(set(workers) - self._imported)):
            return
        run = partial(self.client.run, *arguments, workers=cold, on_error="return")
        answers = self.call(run, "import distlearn on the workers", cold, BUSY_LIMIT)
        if errors := {at: each for at, each in answers.items() if isinstance(each, Exception)}:
            self.check(cold, may_pause=True)
            if unreachable := [at for at, error in errors.items() if isinstance(error, OSError)]:
                raise self.fault(unreachable=unreachable)
            raise RuntimeError(
                "\n".join(_cannot_import(f"worker {self._label(at)}", errors[at]) for at in errors)
            )
        self._imported.update(cold)

    def settle(self, futures: Sequence[DaskFuture], workers: Collection[str]) -> None:
        """Wait for tasks for as long as they, or the tasks that they need, are being run."""
        waited, idle, last_check, last_look, n_left = Stopwatch(), Stopwatch(), 0.0, 0.0, 0
        while not self._finished(futures, workers):
            now, idle_for = waited.read(), idle.read()
            if now - last_check > HEARTBEAT:
                last_check = now
                self.check(workers, may_pause=True)  # the scheduler may avoid a paused one
            if now - last_look > self.timeout / 4:  # seldom, as it walks the graph of tasks
                last_look, progress = now, self._progress(futures)
                if progress.running or progress.n_left != n_left:
                    idle, n_left = Stopwatch(), progress.n_left
                elif idle_for > self.timeout * (1 if progress.stuck else BUSY_LIMIT):
                    raise self._stalled(progress)
            time.sleep(min(0.001 + now / 50, 0.02))

    def _finished(self, futures: Sequence[DaskFuture], workers: Collection[str]) -> bool:
        for future in futures:
            if future.status in ("error", "cancelled"):
                self.call(future.result, "report a task's error", workers)
        return all(future.status == "finished" for future in futures)

    def _progress(self, futures: Sequence[DaskFuture]) -> Progress:
        self.import_on([])
        ask = partial(self.client.run_on_scheduler, progress_of, [each.key for each in futures])
        return Progress(*self.call(ask, "report on the job's tasks"))

    def _stalled(self, progress: Progress) -> OSError:
        if progress.awaited:
            return self.fault(busy=progress.awaited)
        if not progress.stuck:
            return TimeoutError(
                f"The Dask scheduler has not taken up the job's tasks in "
                f"{BUSY_LIMIT * self.timeout:g} s. Use fewer partitions, or raise {SETTING}."
            )
        if progress.paused:
            return self.fault(paused=progress.paused)
        return TimeoutError(
            f"No Dask worker has been able to take the job's tasks for {self.timeout:g} s. The "
            "cluster has no worker, or none with the name or resources that the tasks ask for. "
            "Start one, and wait for it with client.wait_for_workers."
        )

    def _unchanged(self, address: str, field: str, value: object) -> bool:
        """Whether it has had this value for a timeout. The scheduler's clock may differ."""
        if (known := self._states.get((address, field))) is None or known[0] != value:
            known = self._states[address, field] = value, Stopwatch()
        return known[1].read() > self.timeout

    def _check_client(self) -> None:
        if self.client.status != "running":
            raise ConnectionError(
                "The Dask client is closed, or has lost its scheduler, so the job was stopped. "
                "Connect a new Client, and pass that."
            )

    def _label(self, address: str) -> str:
        return f"{self._names.get(address, address)!r} ({address})"


def _cannot_import(who: str, error: Exception) -> str:
    cause = type(error).__name__
    if isinstance(error, ModuleNotFoundError):
        cause = f"it lacks the module {error.name!r}"
    return f"The Dask {who} cannot import distlearn: {cause}. Install the same versions everywhere."
