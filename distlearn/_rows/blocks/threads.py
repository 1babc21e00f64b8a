"""Share the cores among blocks of rows, which pays better than sharing them within BLAS."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial
from itertools import chain
from queue import Empty, SimpleQueue
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
Counts = dict[str, int]  # threads, by the path of a BLAS library


class Threads:
    """Maps in order, so that sums do not depend on the number of threads."""

    def __init__(self, pool: ThreadPoolExecutor | None = None, size: int = 1) -> None:
        self._pool, self._size = pool, size

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        def quietly(item: Item) -> Result:
            with np.errstate(all="ignore"):  # callers look for overflow in the result
                return function(item)

        if self._pool is None:
            return map(quietly, items)
        if len(items) < 8:
            return iter(self.share(quietly, items))
        # Handing over a few at a time keeps this thread from waking, and taking the GIL, for each.
        size = min(len(items) // 8, 8)
        batches = [items[start : start + size] for start in range(0, len(items), size)]
        return chain.from_iterable(self._pool.map(lambda few: list(map(quietly, few)), batches))

    def share(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """For short tasks. The caller does all that no idle thread has begun, so that it never
        waits for one to wake, and may itself be a thread of the pool.
        """
        if self._pool is None or len(items) < 2:
            return list(map(function, items))
        left, done = SimpleQueue[int](), dict[int, Result]()
        for place in range(len(items)):
            left.put(place)

        def work() -> None:
            with np.errstate(all="ignore"), suppress(Empty):
                while True:
                    place = left.get_nowait()
                    done[place] = function(items[place])

        others = [self._pool.submit(work) for _ in range(min(self._size, len(items)) - 1)]
        work()
        for other in others:
            if not other.cancel():
                other.result()
        return [done[place] for place in range(len(items))]


class _Blas:
    """Lowers BLAS to one thread for a fit, and leaves the limits and their owner as it found them.

    A library's limit belongs either to each thread or to the process. From threadpoolctl 3.8, the
    thread that sets OpenBLAS's process-wide limit owns it while it lives, and other threads' calls
    do nothing. So a short-lived thread sets and restores that limit, for all fits that overlap.
    """

    def __init__(self) -> None:
        self._controller = ThreadpoolController().select(user_api="blas")
        self._lock, self._fits = threading.Lock(), 0
        self._shared: Counts = {}  # what the last of the overlapping fits will restore

    def counts(self) -> Counts:
        """The limits as the calling thread sees them."""
        return {each["filepath"]: each["num_threads"] or 1 for each in self._controller.info()}

    def limit(self, counts: Counts) -> None:
        for library, count in counts.items():
            self._controller.select(filepath=library).limit(limits=count)

    @contextmanager
    def on_one_thread(self) -> Iterator[int]:
        """Yield the number of threads that BLAS was allowed before."""
        own: Counts = {}
        with self._lock:
            self._fits += 1
        try:
            with self._lock:
                before = self.counts()
                self._shared = self._lower(self._limit_elsewhere) | self._shared
                allowed = min((before | self._shared).values(), default=1)
                # What is left is this thread's own limit, or one that some thread owns.
                own = self._lower(self.limit)
            yield allowed
        finally:
            with self._lock:
                self._fits -= 1
                self._restore(own, self.limit)
                if not self._fits:
                    shared, self._shared = self._shared, {}
                    self._restore(shared, self._limit_elsewhere)

    def _lower(self, limit: Callable[[Counts], None]) -> Counts:
        """Return the former counts of only those libraries that obeyed."""
        before = {library: count for library, count in self.counts().items() if count > 1}
        limit(dict.fromkeys(before, 1))
        after = self.counts()
        return {library: count for library, count in before.items() if after[library] == 1}

    def _restore(self, counts: Counts, limit: Callable[[Counts], None]) -> None:
        now = self.counts()  # a limit that the user has set in the meantime stays
        limit({library: count for library, count in counts.items() if now[library] == 1})

    def _limit_elsewhere(self, counts: Counts) -> None:
        if counts:
            _in_new_thread(partial(self.limit, counts))


def _in_new_thread(function: Callable[[], Result]) -> Result:
    # An executor would refuse the work once the main thread has ended, which a fit may outlive.
    results: list[Result] = []
    thread = threading.Thread(target=lambda: results.append(function()))
    thread.start()
    thread.join()
    return results[0]


_blas, _first_use = cache(_Blas), threading.Lock()


@contextmanager
def shared_cores(n_threads: int | None = None) -> Iterator[Threads]:
    """Use `n_threads`, or as many as BLAS had, which respects joblib's and the user's limits."""
    with _first_use:  # `cache` alone could give two first fits a `_Blas` each
        blas = _blas()
    with blas.on_one_thread() as allowed:
        pool = _pool(blas, n_threads or allowed)
        try:
            yield Threads(pool, n_threads or allowed)
        finally:
            if pool:
                pool.shutdown(cancel_futures=True)


def _pool(blas: _Blas, n_threads: int) -> ThreadPoolExecutor | None:
    # If another thread owns a higher limit, BLAS shares the cores, and a pool would crowd them.
    if n_threads == 1 or max(blas.counts().values(), default=1) > 1:
        return None
    # A new thread does not inherit a limit that belongs to each thread.
    unlimited = {library: 1 for library, count in _in_new_thread(blas.counts).items() if count > 1}
    return ThreadPoolExecutor(n_threads, initializer=blas.limit, initargs=(unlimited,))
