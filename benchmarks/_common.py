"""What the benchmarks share. Run them from the root of a clone, with `python -m`."""

import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

# On a busy machine only the processor time of one thread can be compared.
ONE_THREAD = "--one-thread" in sys.argv
clock = time.process_time if ONE_THREAD else time.perf_counter


def race(repeats, **contestants):
    """Each contestant's median seconds and last result, taking turns so that drift is shared."""
    seconds, results = {name: [] for name in contestants}, {}
    with threadpool_limits(1 if ONE_THREAD else None):
        for _ in range(repeats):
            for name, contestant in contestants.items():
                started = clock()
                results[name] = contestant()
                seconds[name].append(clock() - started)
    return {name: float(np.median(each)) for name, each in seconds.items()}, results


def require_agreement(error, bound):
    if not error < bound:
        raise SystemExit(f"The answers differ by {error:.1e}, so their times cannot be compared.")


def correlated_rows(n_rows, n_features, seed=0):
    """Correlation 0.5 between neighbouring columns, scales from 0.1 to 100, and true margins."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, n_features))
    places = np.arange(n_features)
    mixing = np.linalg.cholesky(0.5 ** np.abs(places - places[:, None])).T
    scales = np.logspace(-1, 2, n_features)
    for start in range(0, n_rows, 10_000):
        X[start : start + 10_000] = X[start : start + 10_000] @ mixing * scales
    coefficients = np.random.default_rng(0).standard_normal(n_features) / scales
    return X, X @ coefficients * (2 / np.sqrt(n_features)) - 0.5, rng


def classification(n_rows, n_features, seed=0):
    X, margins, rng = correlated_rows(n_rows, n_features, seed)
    return X, (margins > rng.logistic(size=n_rows)).astype(int)
