"""Schedulers and workers that are paused, busy, frozen or cut off. They run in this process."""

import asyncio
import threading
import time
from contextlib import contextmanager

import dask
import dask.array as da
import pytest
from distributed import Client
from distributed.core import Status

from distlearn import DistributedLogisticRegression
from distlearn._engines.dask.actor_pool import ActorPool
from tests.engines.dask.clusters import (
    TIMEOUT,
    assert_nothing_left,
    begin,
    count_agents,
    federate,
    short_timeout,
    start,
    wait_until,
)
from tests.oracles import classification, error, pooled_logistic

X, y = classification(200)


@pytest.fixture
def client():
    with start(2, processes=False, protocol="tcp") as client, short_timeout():
        yield client


def begin_fit(client, **parameters):
    return begin(DistributedLogisticRegression(**parameters).fit, federate(client, X, y, 2)[0])


def begin_endless_fit(client):
    finish = begin_fit(client, tol=0, max_iter=10**9)
    wait_until(lambda: count_agents(client) == 2)
    return finish


def fit_collection(client, rows):
    def fit():
        with client.as_current():
            return DistributedLogisticRegression().fit(rows, y)

    return begin(fit)()


def pause(client, *names):
    """As Dask's memory monitor does."""

    def there(dask_worker):
        if dask_worker.name in names:
            dask_worker.status = Status.paused

    client.run(there)
    wait_until(lambda: len(client.cluster.scheduler.running) == 2 - len(names))


@contextmanager
def frozen_scheduler(client):
    """This also freezes the workers, and a client that was made from the cluster."""
    frozen, thaw = threading.Event(), threading.Event()
    client.cluster.loop.add_callback(lambda: frozen.set() or thaw.wait())
    frozen.wait()
    try:
        yield
    finally:
        thaw.set()


@pytest.mark.parametrize("when", ["before", "during"])
def test_a_paused_worker_is_named(client, when):
    finish = begin_endless_fit(client) if when == "during" else None
    pause(client, 1)
    with pytest.raises(TimeoutError, match=r"^The Dask worker 1 .* paused .* memory[^\n]*$"):
        (finish or begin_fit(client))()
    assert_nothing_left(client)


def test_a_collection_avoids_a_paused_worker_until_all_are(client):
    def slowly(part):
        time.sleep(TIMEOUT)  # a task that is running is not stuck
        return part

    pause(client, 1)
    rows = da.from_array(X, chunks=(100, -1))
    model = fit_collection(client, rows.map_blocks(slowly, meta=X[:0]))
    assert error(model, pooled_logistic(X, y)) < 1e-6
    pause(client, 0, 1)
    with pytest.raises(TimeoutError, match=r"(?s)(worker [01] .* paused .*){2}"):
        fit_collection(client, rows + 1)


def test_a_task_that_no_worker_can_take(client):
    never = client.submit(lambda: X, resources={"GPU": 1})
    with pytest.raises(TimeoutError, match=r"No Dask worker .* resources"):
        fit_collection(client, da.from_delayed(dask.delayed(never), X.shape, X.dtype) + 1)


def test_a_busy_worker_is_waited_for_but_not_for_ever(client, monkeypatch):
    def occupy(seconds):
        task = client.submit(time.sleep, seconds, workers=[1], pure=False)
        wait_until(lambda: client.cluster.workers[1].state.executing)
        return task

    task = occupy(4.5 * TIMEOUT)
    assert error(begin_fit(client)(), pooled_logistic(X, y)) < 1e-6
    assert task.done()
    monkeypatch.setattr("distlearn._engines.dask.cluster.BUSY_LIMIT", 0.5)
    task = occupy(2 * TIMEOUT)
    with pytest.raises(TimeoutError, match=r"^The Dask worker 1 .* busy with other tasks[^\n]*$"):
        begin_fit(client)()


def test_more_agents_than_the_client_has_connections():
    with (
        start(2, processes=False, protocol="tcp") as owner,
        Client(owner.cluster, connection_limit=3, set_as_default=False) as client,
    ):
        assert error(begin_fit(client, n_agents=4)(), pooled_logistic(X, y)) < 1e-6


def test_agents_take_turns_when_there_are_many(client, monkeypatch):
    monkeypatch.setattr("distlearn._engines.dask.actor_pool.CALLS_AT_ONCE", 2)
    assert error(begin_fit(client, n_agents=5)(), pooled_logistic(X, y)) < 1e-6


def test_a_cached_list_of_only_some_workers_is_not_trusted(client, monkeypatch):
    cached = dict(client.scheduler_info(n_workers=1))
    monkeypatch.setattr(client, "scheduler_info", lambda *_, **__: cached)
    assert error(begin_fit(client)(), pooled_logistic(X, y)) < 1e-6


def test_a_scheduler_that_freezes_in_a_fit(client):
    with Client(client.scheduler.address, set_as_default=False) as own_loop:
        finish = begin_endless_fit(own_loop)
        with frozen_scheduler(client), pytest.raises(TimeoutError, match="scheduler has not answ"):
            finish()
        assert_nothing_left(client)


def test_every_call_on_a_frozen_scheduler_ends(client):
    actor_pool = ActorPool(client)
    worker = actor_pool.address_of(0)
    actor_pool.start({0: (worker, [])})
    future = actor_pool.submit(abs, -1, worker=worker)
    actor_pool.settle([future], [worker])
    calls = [
        (ActorPool, client),
        (actor_pool.holders, [future]),
        (actor_pool.results, [future], [worker]),
        (actor_pool.persist, [da.ones(3)]),
        (actor_pool.start, {1: (worker, [])}),
        (actor_pool.close,),
    ]
    with frozen_scheduler(client):
        for finish in [begin(*call) for call in calls]:
            with pytest.raises(TimeoutError, match="scheduler has not answered"):
                finish()


def test_a_call_ends_even_if_the_scheduler_answers_others(client, monkeypatch):
    monkeypatch.setattr("distlearn._engines.dask.cluster.BUSY_LIMIT", 0.5)
    monkeypatch.setattr(client, "run", lambda *_, **__: time.sleep(20))
    with pytest.raises(TimeoutError, match="did not import distlearn on the workers within"):
        begin_fit(client)()


@pytest.mark.parametrize("what", ["client", "scheduler"])
def test_a_closed_client_or_scheduler(client, what):
    cluster = client.cluster
    client.close()  # or it would try to reconnect for 30 s
    with Client(cluster, set_as_default=False) as client:
        finish = begin_endless_fit(client)
        if what == "client":
            client.close()
        else:
            cluster.sync(cluster.scheduler.close)
        for each in finish, begin_fit(client):
            with pytest.raises(ConnectionError, match=r"client is closed|scheduler was lost"):
                each()
    cluster.close()  # while the timeout is short, as this tries to reach the scheduler


def block(monkeypatch, server, address, refuse):
    """Have a Dask server's new connections to an address be refused, or go unanswered."""
    connect = server.rpc.connect

    async def blocked(to, *args, **kwargs):
        if to == address:
            await asyncio.sleep(0 if refuse else 60)
            raise ConnectionRefusedError
        return await connect(to, *args, **kwargs)

    monkeypatch.setattr(server.rpc, "connect", blocked)


def test_a_blocked_link_between_neighbours(client, monkeypatch):
    workers = client.cluster.workers
    block(monkeypatch, workers[0], workers[1].address, refuse=False)
    with pytest.raises(ConnectionError, match=r"^At site 0: It cannot reach its neighbour 1\.$"):
        begin_fit(client)()
    assert_nothing_left(client)


@pytest.mark.parametrize("when", ["before", "during"])
def test_a_worker_that_the_scheduler_cannot_reach(client, monkeypatch, when):
    monkeypatch.setattr("distlearn._engines.dask.actor_pool.REPLY_LIMIT", 1)
    finish, cluster = begin_endless_fit(client) if when == "during" else None, client.cluster
    block(monkeypatch, cluster.scheduler, cluster.workers[1].address, refuse=when == "before")
    with pytest.raises(ConnectionError, match=r"worker 1 .* cannot be reached"):
        (finish or begin_fit(client))()
