"""2,000,000 x 50 on two single-threaded Dask workers, beside dask-ml on the same cluster."""

import logging
import resource
import signal
import warnings
from functools import partial

import dask
import dask.array as da
import numpy as np
from dask_ml.linear_model import LogisticRegression
from distributed import wait

from benchmarks._common import classification, race, require_agreement
from distlearn import DistributedLogisticRegression
from tests.engines.dask.clusters import start
from tests.oracles import distance, error, pooled_logistic, terms

CHUNKS, CHUNK_ROWS, WIDTH = 20, 100_000, 50
SOLVERS = ["newton", "lbfgs", "proximal_grad", "gradient_descent", "admm"]


def peak_resident_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024  # Linux counts in KiB


def spread_rows(client):
    workers, features, labels = sorted(client.nthreads()), [], []
    for seed in range(CHUNKS):
        place = {"workers": [workers[seed % 2]]}
        chunk = client.submit(classification, CHUNK_ROWS, WIDTH, seed, **place)
        X, y = (client.submit(tuple.__getitem__, chunk, i, **place) for i in (0, 1))
        features.append(da.from_delayed(dask.delayed(X), (CHUNK_ROWS, WIDTH), float))
        labels.append(da.from_delayed(dask.delayed(y), (CHUNK_ROWS,), int))
    wait(rows := client.persist([da.concatenate(features), da.concatenate(labels)]))
    return rows


def race_dask_ml(X, y):
    """Each solver with its defaults. One that takes twice as long as the best so far is dropped."""

    def give_up(*_):
        raise KeyboardInterrupt

    seconds, models = {}, {}
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)  # it reports each dropped task
    signal.signal(signal.SIGALRM, give_up)
    for name in SOLVERS:
        signal.alarm(int(2 * min(seconds.values(), default=300)) + 1)
        try:
            with warnings.catch_warnings(action="ignore"):
                taken, fitted = race(
                    1, **{name: partial(LogisticRegression(solver=name).fit, X, y)}
                )
            seconds, models = seconds | taken, models | fitted
        except KeyboardInterrupt:
            if signal.alarm(0):  # the user's own Ctrl-C
                raise
            print(f"  dask-ml {name}: dropped at twice the time of its fastest solver")
        signal.alarm(0)
    return seconds, models


def cluster():
    print("Cluster: 2,000,000 x 50 on two single-threaded workers")
    with start(2, silence_logs=logging.CRITICAL) as client, client.as_current():
        X, y = spread_rows(client)
        seconds, models = race(3, ours=lambda: DistributedLogisticRegression().fit(X, y))
        ours, fitted = seconds["ours"], models["ours"]
        peak = max(client.run(peak_resident_bytes).values())
        seconds, models = race_dask_ml(X, y)
    chunks = [classification(CHUNK_ROWS, WIDTH, seed) for seed in range(CHUNKS)]
    pooled = pooled_logistic(*map(np.concatenate, zip(*chunks, strict=True)))
    require_agreement(error(fitted, pooled), 1e-6)
    print(f"  distlearn: {ours:.1f} s, error {error(fitted, pooled):.0e}")
    for name, model in models.items():
        gap = distance(terms(model), terms(pooled))
        print(f"  dask-ml {name}: {seconds[name]:.1f} s, error {gap:.0e}")
    print(f"  {min(seconds.values()) / ours:.1f} times as fast as dask-ml's fastest solver")
    held = fitted.agent_n_samples_.max() * WIDTH * 8
    print(f"  a worker's peak memory: {peak / 1e6:.0f} MB, holding {held / 1e6:.0f} MB of rows")


if __name__ == "__main__":  # the workers import this file
    cluster()
