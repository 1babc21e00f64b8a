"""A fit puts BLAS on one thread, and leaves the user's limits as it found them."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.datasets import load_iris
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from distlearn import DistributedLogisticRegression
from distlearn._rows.blocks import threads
from distlearn._rows.blocks.threads import shared_cores

BLAS = ThreadpoolController().select(user_api="blas")
pytestmark = pytest.mark.skipif(
    {each.get("threading_layer") for each in BLAS.info()} != {"pthreads"},
    reason="These tests need a BLAS whose limit belongs to the process.",
)


def counts(_=None):
    return {each["num_threads"] for each in BLAS.info()}


def limited(n):
    with threadpool_limits(n, "blas"):
        return counts()


@contextmanager
def other_thread():
    """Call functions in one thread, which lives until the block ends."""
    with ThreadPoolExecutor(1) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


@pytest.fixture(autouse=True)
def three_threads_and_no_owner():
    with other_thread() as call:
        limit = call(threadpool_limits, 3, "blas")
    assert counts() == {3}
    yield
    with other_thread() as call:
        call(limit.restore_original_limits)


def fit():
    DistributedLogisticRegression(n_agents=2).fit(*load_iris(return_X_y=True))


def test_limits_work_in_every_thread_after_a_fit():
    with other_thread() as call:
        fit()
        assert call(limited, 2) == {2}
        call(fit)
        assert limited(2) == {2}
        assert counts() == {3}


@pytest.mark.parametrize("first_to_end", [0, 1])
def test_overlapping_fits_share_one_limit(first_to_end):
    with other_thread() as one, other_thread() as two:
        fits = [(one, ExitStack()), (two, ExitStack())]
        for call, stack in fits:
            call(stack.enter_context, shared_cores())
        for (call, stack), expected in zip(fits[:: 1 - 2 * first_to_end], [1, 3], strict=True):
            call(stack.close)
            assert counts() == {expected}
        assert limited(2) == {2}


def test_a_fit_inside_the_users_limit():
    with threadpool_limits(2, "blas"):
        with shared_cores() as pool:
            assert all(each == {1} for each in pool.map(counts, range(16)))
            assert threading.get_ident() not in pool.map(lambda _: threading.get_ident(), range(16))
        assert counts() == {2}
    assert counts() == {3}


@pytest.mark.parametrize("n", [1, 2])
def test_a_limit_that_ends_during_a_fit_does_not_come_back(n):
    with other_thread() as call, ExitStack() as fit:
        with threadpool_limits(n, "blas"):
            stack = ExitStack()
            fit.callback(call, stack.close)
            call(stack.enter_context, shared_cores(2))
        fit.close()
        assert counts() == {3}


def test_a_limit_works_during_a_fit():
    with other_thread() as call, shared_cores():
        assert call(limited, 2) == {2}
    assert counts() == {3}


def test_no_pool_runs_on_a_threaded_blas():
    def work():
        with shared_cores(2) as pool:
            seen = pool.map(lambda _: (threading.get_ident(), max(counts())), range(16))
            return {count for thread, count in seen if thread != threading.get_ident()}

    with threadpool_limits(2, "blas"), other_thread() as call:
        assert call(work) <= {1}
        assert counts() == {2}


def test_a_failed_fit_restores_the_limit():
    with pytest.raises(ZeroDivisionError), shared_cores() as pool:
        list(pool.map(lambda each: 1 / each, range(16)))
    assert counts() == {3}


class LimitForEachThread(threading.local):
    """A controller of a library such as MKL, whose limit a new thread does not inherit."""

    count = 4

    def select(self, **_):
        return SimpleNamespace(info=self.info, select=self.select, limit=self.limit)

    def info(self):
        return [{"filepath": "mkl", "num_threads": self.count}]

    def limit(self, limits):
        self.count = limits


@pytest.mark.parametrize("own", [1, 2])
def test_a_limit_that_belongs_to_each_thread(own, monkeypatch):
    library = LimitForEachThread()
    monkeypatch.setattr(threads, "ThreadpoolController", lambda: library)
    monkeypatch.setattr(threads, "_blas", threads._Blas)
    library.count = own
    with shared_cores(2) as pool:
        assert {library.count, *pool.map(lambda _: library.count, range(16))} == {1}
    assert library.count == own


def test_threadpoolctl_sees_numpys_blas():
    """Before 3.5 it misses the OpenBLAS in NumPy's wheels, and so cannot limit it."""
    if "openblas" not in np.show_config("dicts")["Build Dependencies"]["blas"]["name"]:
        pytest.skip("NumPy uses another BLAS.")
    assert any(each["internal_api"] == "openblas" for each in threadpool_info())


def test_shared_tasks_keep_their_order_even_within_the_pool():
    with shared_cores(2) as threads:
        inner = threads.map(lambda i: threads.share(lambda j: i * j, range(5)), range(20))
        assert list(inner) == [[i * j for j in range(5)] for i in range(20)]
        with pytest.raises(ZeroDivisionError):
            threads.share(lambda j: 1 / j, range(-9, 9))
