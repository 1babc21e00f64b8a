"""What unfinished tasks are waiting for. This runs on the scheduler, as only it knows."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

from distributed import Scheduler


class Progress(NamedTuple):
    n_left: int  # unfinished tasks, with those that they need
    running: bool  # whether a worker is running one of them
    awaited: list[str]  # working workers that will run one when they are free
    paused: list[str]  # paused workers that could otherwise run one

    @property
    def stuck(self) -> bool:
        """With none left, the scheduler is still reading the graph, and has yet to list them."""
        return self.n_left > 0 and not self.awaited


def progress_of(keys: Iterable[Hashable], dask_scheduler: Scheduler) -> Progress:
    tasks, workers = dask_scheduler.tasks, set(dask_scheduler.workers.values())
    left = {tasks[key] for key in keys if key in tasks and tasks[key].state != "memory"}
    unvisited, running, queued = list(left), False, False
    assigned, wanted = set(), set()
    while unvisited:
        task = unvisited.pop()
        needed = set(task.waiting_on or ()) - left
        left |= needed
        unvisited += needed
        if worker := task.processing_on:
            assigned.add(worker)
            running |= task in worker.executing
        elif task.state == "no-worker":
            allowed = task.worker_restrictions
            wanted |= {
                each for each in workers if not allowed or {each.address, each.name} & allowed
            }
        queued |= task.state == "queued"
    if queued:  # any worker may take a queued task
        assigned = workers
    return Progress(
        len(left),
        running,
        sorted(each.address for each in assigned if each.status.name == "running"),
        sorted(each.address for each in assigned | wanted if each.status.name == "paused"),
    )
