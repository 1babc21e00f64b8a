"""The client's side of a job: start actors, wait without ever hanging, and clean up."""

import threading
import time
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from distributed import Client

from distlearn._engines.remote.actor import AgentActor, Desk, Failure
from distlearn._engines.remote.cluster import BUSY_LIMIT, PULSE, Cluster
from distlearn._network.graph import Network, list_names

_current_client_lock = threading.Lock()  # `as_current` also changes Dask's global configuration


class Crew:
    def __init__(self, client: Client) -> None:
        self.client, self._cluster = client, Cluster(client)
        self.timeout = self._cluster.timeout
        self.refresh()
        self.hosts: dict[Hashable, str] = {}  # each agent's worker
        self.on_pulse: Callable[[Hashable, int, bool, bool], None] = lambda *_: None
        self._actors: dict[Hashable, Any] = {}
        self._futures: list[Any] = []
        self._pulses: dict[Hashable, Any] = {}
        self._beats: dict[str, tuple[float, float]] = {}

    def refresh(self) -> None:
        self.names = {address: each["name"] for address, each in self._workers().items()}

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
        submit = partial(self.client.submit, function, *args, workers=[worker], pure=False, **more)
        self._futures.append(self._cluster.call(submit, "accept a task"))
        return self._futures[-1]

    def results(self, futures: Sequence[Any], workers: Iterable[str]) -> list[Any]:
        addresses = set(workers)
        self.settle(futures, addresses)
        return self._gather(futures, addresses)

    def settle(self, futures: Sequence[Any], workers: Iterable[str]) -> None:
        """Wait for tasks, which would wait for ever if they needed a worker that has gone."""
        self._cluster.settle(futures, set(workers))

    def _gather(self, futures: Sequence[Any], workers: set[str]) -> list[Any]:
        gather = partial(self.client.gather, list(futures))
        return self._cluster.call(gather, "return the tasks' results", workers)

    def hire(self, holdings: dict[Hashable, tuple[str, Any]]) -> None:
        """Start an agent of each name, on the given worker, holding the given thing."""
        self.hosts.update({name: worker for name, (worker, _) in holdings.items()})
        futures = [
            self.submit(AgentActor, held, self.timeout, worker=worker, actor=True)
            for worker, held in holdings.values()
        ]
        self.settle(futures, self.hosts.values())
        # A handle talks through whichever client is current when it arrives.
        with _current_client_lock, self.client.as_current():
            self._actors.update(zip(holdings, self.client.gather(futures), strict=True))

    def connect(self, network: Network) -> None:
        """Give each agent the handles of its neighbours, and of no others."""

        def introduce(name: Hashable, actor: Any) -> Any:
            agent = network.numbers[name]
            peers = {j: self._actors[network.names[j]] for j in network.successors(agent)}
            return actor.connect(agent, peers, network.names)

        self._call(introduce)

    def work(self, job: Callable[[Desk], Any], pulse: float = PULSE) -> dict[Hashable, Any]:
        return self._call(lambda name, actor: actor.work(job), pulse)

    def stop(self) -> list[Any]:
        calls = []
        for actor in self._actors.values():
            with suppress(RuntimeError):  # its worker is lost
                calls.append(actor.stop())
        return calls

    def close(self) -> None:
        try:
            calls, deadline = self.stop(), time.monotonic() + 2
            while not all(call.done() for call in calls) and time.monotonic() < deadline:
                time.sleep(0.002)
        finally:
            self._actors.clear()
            self.client.cancel(self._futures, force=True)  # or the actors would linger

    def _call(
        self, start: Callable[[Hashable, Any], Any], pulse: float = PULSE
    ) -> dict[Hashable, Any]:
        pending, results = dict[Hashable, Any](), dict[Hashable, Any]()

        def all_done() -> bool:
            for name in [name for name, call in pending.items() if call.done()]:
                results[name] = self._unwrap(name, pending.pop(name).result)
            return not pending

        for name, actor in self._actors.items():
            pending[name] = self._unwrap(name, lambda: start(name, actor))  # noqa: B023
        self._wait(all_done, set(self.hosts.values()), pulse)
        return {name: results[name] for name in self._actors}

    def _unwrap(self, name: Hashable, get: Callable[[], Any]) -> Any:
        try:
            result = get()
        except (OSError, RuntimeError) as error:
            raise ConnectionError(self._lost(self.hosts[name], "was lost")) from error
        if isinstance(result, Failure):
            if result.kind is ConnectionError:  # the cause may be a worker that has just died
                time.sleep(PULSE)
                self._check_workers(set(self.hosts.values()))
            raise result.kind(f"At site {list_names([name])}: {result.message}")
        return result

    def _wait(self, done: Callable[[], bool], workers: set[str], pulse: float) -> None:
        started = last_pulse = time.monotonic()
        while not done():
            if (now := time.monotonic()) - last_pulse > pulse:
                last_pulse = now
                self._check_workers(workers)
                self._take_pulses()
            time.sleep(min(0.001 + (now - started) / 50, 0.02))

    def _take_pulses(self) -> None:
        for name, actor in self._actors.items():
            if (call := self._pulses.get(name)) is None or call.done():
                if call is not None:
                    self.on_pulse(name, *self._unwrap(name, call.result))
                self._pulses[name] = self._unwrap(name, lambda: actor.pulse())  # noqa: B023

    def _check_workers(self, addresses: set[str]) -> None:
        workers, now = self._workers(), time.monotonic()
        for address in addresses:
            if address not in workers:
                raise ConnectionError(self._lost(address, "was lost"))
            beat = workers[address]["last_seen"]  # by the scheduler's clock, so watch for change
            if address not in self._beats or self._beats[address][0] != beat:
                self._beats[address] = beat, now
            elif now - self._beats[address][1] > self.timeout:
                raise TimeoutError(self._lost(address, f"has been silent for {self.timeout:g} s"))

    def _lost(self, address: str, fate: str) -> str:
        return (
            f"The Dask worker {self.names.get(address, address)!r} ({address}) {fate}, so the job "
            "was stopped. Restart it, or go on without it, and try again."
        )

    def _workers(self) -> dict[str, Any]:
        return self._cluster.workers()
