"""The client's side of a job: start actors, run jobs on them, and clean up."""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import wait
from contextlib import suppress
from functools import partial
from typing import Any

from distributed import Client

from distlearn._engines.dask.actor import AgentActor, SiteContext, Status
from distlearn._engines.dask.cluster import (
    BUSY_LIMIT,
    HEARTBEAT,
    REPLY_LIMIT,
    Cluster,
    Stopwatch,
    in_background,
)
from distlearn._engines.dask.packing import Unreadable, pack, unpack
from distlearn._engines.failures import STOPPED, Failure, combine
from distlearn._network.graph import Network
from distlearn._utils.checks import list_names

CALLS_AT_ONCE = 64  # each holds a connection, and the client and the scheduler have 512
PRIORITY = 100  # these tasks are brief, so they go ahead of a busy worker's queue
LAST_REPORTS = 10  # seconds at most that an error is held back, as other sites may fail too

_current_client_lock = threading.Lock()  # `as_current` also changes Dask's global configuration


class ActorPool:
    def __init__(self, client: Client) -> None:
        self.client, self._cluster = client, Cluster(client)
        self.refresh()
        self.hosts: dict[Hashable, str] = {}  # each agent's worker
        self.on_heartbeat: Callable[[Hashable, int, bool, bool], None] = lambda *_: None
        self._actors: dict[Hashable, Any] = {}
        self._futures: list[Any] = []
        self._stopping = False

    def refresh(self) -> None:
        self.names = {address: each["name"] for address, each in self._cluster.workers().items()}

    def address_of(self, name: Hashable) -> str | None:
        found = (at for at, known in self.names.items() if name == at or str(name) == str(known))
        return next(found, None)

    def persist(self, collections: Sequence[Any]) -> list[Any]:
        """Start computing Dask collections. Planning one may itself run tasks, so it gets long."""
        self._cluster.import_on(self.names)
        persist = partial(self.client.persist, list(collections))
        return list(self._cluster.call(persist, "plan how to compute the rows", limit=BUSY_LIMIT))

    def holders(self, futures: Sequence[Any]) -> list[str]:
        """The address of a worker that holds each finished future. `names` then has them all."""
        held = self._cluster.call(partial(self.client.who_has, list(futures)), "locate the rows")
        self.refresh()
        found = [self.names.keys() & held.get(future.key, ()) for future in futures]
        if not all(found):
            raise ConnectionError("A Dask worker that held some of the rows was lost. Try again.")
        return [min(addresses) for addresses in found]

    def submit(self, function: Callable[..., Any], *args: Any, worker: str, **more: Any) -> Any:
        self._cluster.import_on([worker])
        options = {"workers": [worker], "pure": False, "priority": PRIORITY, **more}
        submit = partial(self.client.submit, function, *args, **options)
        self._futures.append(self._cluster.call(submit, "accept a task"))
        return self._futures[-1]

    def results(self, futures: Sequence[Any], workers: Iterable[str]) -> list[Any]:
        addresses = set(workers)
        self.settle(futures, addresses)
        return self._gather(futures, addresses)

    def settle(self, futures: Sequence[Any], workers: Iterable[str]) -> None:
        """Wait for tasks, which would wait for ever if they needed a worker that has gone."""
        self._cluster.settle(futures, set(workers))

    def start(self, source: dict[Hashable, tuple[str, Any]]) -> None:
        """Start an agent of each name, on the given worker, holding the given thing.

        That is a function, or data in which each future is replaced by its value.
        """
        self.hosts.update({name: worker for name, (worker, _) in source.items()})
        workers, futures = set(self.hosts.values()), []
        self._cluster.import_on(workers)
        for name, (worker, held) in source.items():
            inputs: list[Any] = []
            what = f"The loader or data of site {list_names([name])}"
            packed = pack(held, what, None if callable(held) else inputs)
            arguments = packed, inputs, self._cluster.timeout
            futures.append(self.submit(AgentActor, *arguments, worker=worker, actor=True))
        self.settle(futures, workers)
        # A handle talks through whichever client is current when it arrives.
        with _current_client_lock, self.client.as_current():
            self._actors.update(zip(source, self._gather(futures, workers), strict=True))

    def connect(self, network: Network) -> None:
        """Give each agent the handles of its neighbours, and of no others."""
        labels = [list_names([name]) for name in network.names]

        def introduce(name: Hashable, actor: Any) -> Any:
            agent = network.numbers[name]
            peers = {j: self._actors[network.names[j]] for j in network.successors(agent)}
            return actor.connect(agent, peers, labels)

        self._call_all(introduce)

    def work(
        self, job: Callable[[SiteContext], Any], heartbeat: float = HEARTBEAT
    ) -> dict[Hashable, Any]:
        """Run a job at every agent. Return each one's result, or raise for all that failed."""
        packed = pack(job, "The model or scorer")
        # With many agents each call is shorter, so that all still have a turn in every pulse.
        turn = heartbeat * CALLS_AT_ONCE / max(len(self._actors), CALLS_AT_ONCE)
        started, results = set[Hashable](), dict[Hashable, Any]()
        failures, first_failure = dict[Hashable, Failure](), float("inf")

        def ask(name: Hashable, actor: Any) -> Any:
            if name in started:
                return actor.heartbeat(turn, self._stopping)
            started.add(name)
            return actor.start(packed, turn)

        def ended(name: Hashable, reply: Status) -> bool:
            nonlocal first_failure
            self.on_heartbeat(name, reply.iterations, reply.finished, reply.exhausted)
            if isinstance(reply.outcome, Failure):
                failures[name], first_failure = reply.outcome, min(first_failure, time.monotonic())
                self.stop()
            elif reply.outcome is not None:
                results[name] = reply.outcome
            return reply.outcome is not None

        patience, remark = min(self._cluster.timeout, LAST_REPORTS), ""
        try:
            self._call_all(ask, ended, lambda: time.monotonic() > first_failure + patience)
            if _cut_off(failures):  # the cause may be a worker that has just died
                time.sleep(HEARTBEAT)
                self._cluster.check(self.hosts.values())
        except OSError as error:
            if not failures or _cut_off(failures):
                raise
            remark = str(error)
        if not failures:
            return {name: _read_result(name, results[name]) for name in self._actors}
        slow = [name for name in self._actors if name not in results and name not in failures]
        if slow and not remark:
            remark = f"Still at work, with no error so far: {list_names(slow)}."
        raise combine({name: failures[name] for name in self._actors if name in failures}, remark)

    def stop(self) -> None:
        """Have the agents stop waiting for messages. They hear of it at their next pulse."""
        self._stopping = True

    def close(self) -> None:
        """Have Dask drop the actors, which stops them."""
        self._actors.clear()
        cancel = partial(self.client.cancel, self._futures, force=True)
        if sys.exception():  # that error must be neither replaced nor kept waiting
            wait([in_background(cancel)], 2 * HEARTBEAT)
        else:
            with suppress(ConnectionError):  # Dask drops all that a lost client held
                self._cluster.call(cancel, "release the workers")

    def _gather(self, futures: Sequence[Any], workers: set[str]) -> list[Any]:
        gather = partial(self.client.gather, list(futures))
        return self._cluster.call(gather, "return the tasks' results", workers)

    def _call_all(
        self,
        ask: Callable[[Hashable, Any], Any],
        ended: Callable[[Hashable, Any], bool] = lambda *_: True,
        give_up: Callable[[], bool] = lambda: False,
    ) -> None:
        """Call each actor, a few at a time, again and again until its reply is the last."""
        queue, calls = deque(self._actors), dict[Hashable, tuple[Any, Stopwatch]]()
        waited, last_check, timeout = Stopwatch(), 0.0, self._cluster.timeout
        while (queue or calls) and not give_up():
            while queue and len(calls) < CALLS_AT_ONCE:
                name = queue.popleft()
                calls[name] = self._reach(name, partial(ask, name, self._actors[name])), Stopwatch()
            time.sleep(min(0.001 + (now := waited.read()) / 50, 0.02))
            for name, (call, unanswered) in list(calls.items()):
                # Dask never completes a call that fails in any way but a broken connection.
                if call.done() or unanswered.read() > REPLY_LIMIT * timeout:
                    del calls[name]
                    result = partial(call.result, timeout if call.done() else HEARTBEAT)
                    if not ended(name, self._reach(name, result)):
                        queue.append(name)
            if now - last_check > HEARTBEAT:
                last_check = now
                self._cluster.check(self.hosts.values())

    def _reach(self, name: Hashable, step: Callable[[], Any]) -> Any:
        """Take a step of a call to an actor. If it fails, find out what has gone."""
        try:
            return step()
        except (OSError, RuntimeError) as error:
            time.sleep(HEARTBEAT)  # the scheduler may not have noticed yet
            self._cluster.check(self.hosts.values())
            raise self._cluster.fault(unreachable=[self.hosts[name]]) from error


def _cut_off(failures: dict[Hashable, Failure]) -> bool:
    """Whether lost connections are all that went wrong."""
    return {each.kind for each in failures.values() if each != STOPPED} == {ConnectionError}


def _read_result(name: Hashable, packed: bytes) -> Any:
    try:
        return unpack(packed, f"the result from site {list_names([name])}")
    except Unreadable as error:
        raise RuntimeError(f"At the client: {error}") from error.__cause__
