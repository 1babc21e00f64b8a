"""Share the cores among blocks of rows, which pays better than sharing them within BLAS."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import chain
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


class Threads:
    """Maps in order, so that sums do not depend on the number of threads."""

    def __init__(self, pool: ThreadPoolExecutor | None = None) -> None:
        self._pool = pool

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        def quietly(item: Item) -> Result:
            with np.errstate(all="ignore"):  # callers look for overflow in the result
                return function(item)

        if self._pool is None or len(items) < 8:
            return map(quietly, items)
        # Handing over a few at a time keeps this thread from waking, and taking the GIL, for each.
        size = min(len(items) // 8, 8)
        batches = [items[start : start + size] for start in range(0, len(items), size)]
        return chain.from_iterable(self._pool.map(lambda few: list(map(quietly, few)), batches))


class _Blas:
    """BLAS's thread count belongs to the process, so fits that overlap share one limit."""

    def __init__(self) -> None:
        self._controller = ThreadpoolController().select(user_api="blas")
        self._lock, self._fits, self._allowed = threading.Lock(), 0, 1
        self._limit: Any = None

    @contextmanager
    def on_one_thread(self) -> Iterator[int]:
        """Yield the number of threads that BLAS was allowed before."""
        with self._lock:
            if not self._fits:
                counts = (library["num_threads"] for library in self._controller.info())
                self._allowed = min(counts, default=1)
                self._limit = self._controller.limit(limits=1)
            self._fits += 1
        try:
            yield self._allowed
        finally:
            with self._lock:
                self._fits -= 1
                if not self._fits:
                    self._limit.restore_original_limits()


_blas = cache(_Blas)


@contextmanager
def shared_cores(n_threads: int | None = None) -> Iterator[Threads]:
    """Use `n_threads`, or as many as BLAS had, which respects joblib's and the user's limits."""
    with _blas().on_one_thread() as allowed:
        n_threads = n_threads or allowed
        pool = ThreadPoolExecutor(n_threads) if n_threads > 1 else None
        try:
            yield Threads(pool)
        finally:
            if pool:
                pool.shutdown(cancel_futures=True)
