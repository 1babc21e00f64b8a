"""Real clusters on loopback, and what the tests put on them."""

import threading
import time
from contextlib import contextmanager

import numpy as np
from distributed import Client, LocalCluster

from distlearn import Federation


@contextmanager
def start(n_workers, **options):
    with (
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def federate(client, X, y, n_sites=4):
    """A federation of the rows in order, and each row's site."""
    sites = np.arange(len(y)) * n_sites // len(y)
    loaders = {i: lambda rows=(X[sites == i], y[sites == i]): rows for i in range(n_sites)}
    return Federation(client, loaders), sites


def assert_nothing_left(client):
    def busy(dask_worker):
        threads = [each for each in threading.enumerate() if each.name.startswith("distlearn")]
        return len(threads) + len(dask_worker.state.actors)

    deadline = time.monotonic() + 20
    while any(client.run(busy).values()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
