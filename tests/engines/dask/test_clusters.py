"""Workers that die, TLS, and what crosses the connections."""

import os
import signal
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Security

from distlearn import DistributedLogisticRegression, Federation
from distlearn.backends import NRC
from tests.engines.dask.clusters import (
    assert_nothing_left,
    begin,
    count_agents,
    federate,
    start,
    wait_until,
)
from tests.oracles import classification, error, pooled_logistic

X, y = classification(400)


def test_a_frozen_or_killed_worker_is_named():
    def fit_with_signal(worker, number):
        endless = DistributedLogisticRegression(tol=0, max_iter=10**9)
        finish = begin(endless.fit, federation)
        wait_until(lambda: count_agents(client) == 2)
        os.kill(processes[worker], number)
        finish()

    with start(2) as client:
        federation, _ = federate(client, X, y, 2)
        processes = dict(client.run(lambda dask_worker: (dask_worker.name, os.getpid())).values())
        DistributedLogisticRegression().fit(federation)
        try:
            with (
                dask.config.set({"distributed.comm.timeouts.connect": "3s"}),
                pytest.raises(TimeoutError, match=r"worker 1 .* silent for 3 s"),
            ):
                fit_with_signal(1, signal.SIGSTOP)
        finally:
            os.kill(processes[1], signal.SIGCONT)
        assert_nothing_left(client)
        with pytest.raises(ConnectionError, match=r"worker 0 .* was lost"):
            fit_with_signal(0, signal.SIGKILL)
        client.wait_for_workers(2)
        assert_nothing_left(client)
        assert error(DistributedLogisticRegression().fit(federation), pooled_logistic(X, y)) < 1e-6


def test_over_tls():
    with start(2, processes=False, security=Security.temporary(), protocol="tls") as client:
        assert all(address.startswith("tls://") for address in client.nthreads())
        model = DistributedLogisticRegression().fit(federate(client, X, y, 2)[0])
    assert error(model, pooled_logistic(X, y)) < 1e-6


def count_bytes_received():
    """From now on, count all that this process's Dask connections read. Return the count."""
    from distributed.comm import tcp

    if not hasattr(tcp, "bytes_read"):
        tcp.bytes_read, decode = 0, tcp.from_frames

        async def counting(frames, **options):
            message = await decode(frames, **options)
            # Liveness checks grow with the time taken, which is not what is being measured.
            about_time = isinstance(message, dict) and (
                message.get("op") in ("heartbeat_worker", "identity")
                or message.get("type") == "Scheduler"
                or message.get("function") == "heartbeat"
                or (message.get("op") == "proxy" and message["msg"].get("function") == "heartbeat")
            )
            tcp.bytes_read += 0 if about_time else sum(memoryview(f).nbytes for f in frames)
            return message

        tcp.from_frames = counting
    return tcp.bytes_read


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_rows_stay_put(client, monkeypatch):
    from distributed.comm import tcp

    monkeypatch.setattr(tcp, "from_frames", tcp.from_frames)

    def traffic(n_rows):
        def counts():  # the scheduler and the client share this process
            return np.array([count_bytes_received(), *client.run(count_bytes_received).values()])

        before = counts()
        loaders = {i: lambda i=i: classification(n_rows, 40, seed=i) for i in range(4)}
        federation = Federation(client, loaders)
        model = DistributedLogisticRegression(backend=NRC(averaging="chebyshev"), topology="ring")
        federation.score(model.set_params(tol=0, max_iter=5).fit(federation))
        return counts() - before

    traffic(500)
    few, many = traffic(500), traffic(50_000)
    assert few.min() > 50_000  # the counter does see the messages
    assert (many - few).max() < 25_000  # half a byte for each row of one site


def test_without_a_client_the_error_says_how_to_start_one():
    with pytest.raises(ValueError, match=r"client = Client\(\)"):
        DistributedLogisticRegression().fit(da.from_array(X), da.from_array(y))


def test_importing_loads_no_extra():
    program = "import distlearn, sys; print({'dask', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"
