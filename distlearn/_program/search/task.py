"""A search is a fit whose set-up also chooses the penalty. The refit is then an ordinary fit."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distlearn._network.link import Link
from distlearn._network.steps import Steps, decide_array, side_by_side, total
from distlearn._program.fit.job import Plan
from distlearn._program.fit.memory import WORKING_MATRICES
from distlearn._program.fit.results import Covariance, Searched
from distlearn._program.fit.task import Problem, Task
from distlearn._program.job import Batch
from distlearn._program.linear.task import LinearTask
from distlearn._program.search.path import Fitter
from distlearn._program.search.scoring import HeldOut
from distlearn._rows.rows import Shard
from distlearn._utils.arrays import Array
from distlearn._utils.checks import InputError
from distlearn.backends._base import Backend, StopReason

MAX_VALUES = 1_000
# Splits that advance together each hold a design, so they are at most this many, of this many
# values in all. Beyond that, the rows cost far more time than the rounds.
MAX_TOGETHER, MAX_VALUES_TOGETHER = 10, 2**25
# Until a grid is known, the columns are scaled for this strength, which is next to no penalty.
FAINT = 1e-8


@dataclass(frozen=True)
class Search:
    """What is asked, as plain data."""

    strengths: tuple[float, ...] | int  # factors on the task's penalty, or how many to choose
    metric: str | None  # None is the deviance.
    n_splits: int


class Splits(ABC):
    """Which of a batch's rows each split fits and scores, and any rules that hold for them."""

    @abstractmethod
    def cut(self, batch: Batch[Shard], split: int, held_out: bool) -> list[Shard]: ...

    def guarded(self, task: LinearTask, split: int | None) -> Task:
        """The task for a split's training rows, or with None for all rows."""
        return task

    def admit_held_out(self, batch: Batch[Shard], split: int) -> Steps[int | None]:
        """The people for whom a mean loss on these rows is rounded, if it is."""
        yield from ()
        return None

    def admitted(self) -> Steps[None]:
        """Every split has passed the rules."""
        yield from ()


@dataclass(frozen=True)
class GivenSplits(Splits):
    """For rows in memory: the places of each split's training rows and held-out rows."""

    places: list[tuple[Array, Array]]
    n_rows: int

    def cut(self, batch: Batch[Shard], split: int, held_out: bool) -> list[Shard]:
        repeats = np.bincount(self.places[split][held_out], minlength=self.n_rows)
        cuts = ([rows.where(repeats[rows.index] > 0) for rows in shard] for shard in batch.data)
        return [[replace(e, weights=e.weights * repeats[e.index]) for e in cut] for cut in cuts]


@dataclass(frozen=True)
class SearchTask(Task):
    task: LinearTask  # with the penalty at a strength of 1
    search: Search
    splits: Splits
    shows_path: bool = True  # The fits of all rows may be shown, at every strength.

    def prepare(self, batch: Batch[Shard], backend: Backend) -> Steps[Problem]:
        raise NotImplementedError("A search needs the whole plan.")

    def begin(self, plan: Plan, batch: Batch[Shard], link: Link | None) -> Steps[Problem]:
        given, splits, n_splits = self.search.strengths, self.splits, self.search.n_splits
        strengths = np.array([FAINT] if isinstance(given, int) else given, float)

        def set_up(batch: Batch[Shard], split: int | None) -> Steps[Fitter]:
            task = self.task
            if split is not None:
                task = replace(task, some_folds=True, warm_start=None)
                batch = batch.holding(splits.cut(batch, split, held_out=False))
            weakest = task.scaled(min(strengths[strengths > 0].tolist(), default=0.0))
            problem = yield from splits.guarded(weakest, split).prepare(batch, plan.backend)
            return Fitter(task, problem, plan, batch, link)

        whole = yield from set_up(batch, None)
        if isinstance(given, int):
            strengths = yield from whole.grid(given)
        n_together = yield from _count_together(batch, whole.problem.costs.size)
        if n_together > 1:
            each = WORKING_MATRICES + batch.n_agents - 1
            batch = replace(batch, matrices_held=each * (min(n_together, n_splits) + 1))
        classes, scores, reasons = whole.coordinates.encoding.classes, [], []

        def score(fitter: Fitter, x: Array, split: int, people: int | None) -> Steps[Array]:
            shards, last = splits.cut(batch, split, True), x[strengths.argmin()]
            rows = HeldOut(fitter, last, shards, len(classes.values) if classes else 0, people)
            return rows.scores(x, self.search.metric)

        for first in range(0, n_splits, n_together):
            some = range(first, min(first + n_together, n_splits))
            people = yield from side_by_side([splits.admit_held_out(batch, k) for k in some])
            fitters = yield from side_by_side([set_up(batch, k) for k in some])
            if last := some.stop == n_splits:
                yield from splits.admitted()
            everyone = fitters + [whole] * (last and self.shows_path)
            paths = yield from side_by_side([each.path(strengths) for each in everyone])
            scored = zip(fitters, (path.x for path in paths), some, people, strict=False)
            scores += yield from side_by_side([score(*each) for each in scored])
            reasons += [path.reasons for path in paths]
        diverged = np.array(reasons[:n_splits]) == StopReason.DIVERGED
        shown, table = np.where(diverged, np.nan, np.swapaxes(scores, 0, 1))
        best = int((yield from decide_array(np.zeros(len(batch.data)), lambda _: _choose(table))))
        if best < 0:
            raise InputError(
                "No value has a score on every fold, as when a fold has only one class for the "
                "AUC. Use fewer folds, or another scoring."
            )
        start = coefficients = None
        if self.shows_path:
            with np.errstate(all="ignore"):
                coefficients = whole.coordinates.user_x(paths[-1].x)
            start = paths[-1].x[best] if paths[-1].reasons[best] == StopReason.CONVERGED else None
        problem = whole.at(strengths[best], start)
        searched = Searched(np.array(reasons), strengths, shown, best, coefficients)
        problem.check.findings.search = searched
        return problem

    def conclude(self, batch: Batch[Any], problem: Problem, x: Array) -> Steps[Covariance | None]:
        return self.task.conclude(batch, problem, x)


def _count_together(batch: Batch[Shard], size: int) -> Steps[int]:
    """Where all agents are one batch, rounds cost no time, and one split at a time saves memory."""
    if len(batch.agents) == batch.n_agents:
        return 1
    n_rows = yield from total(np.array([sum(map(len, shard)) for shard in batch.data]))
    n_values = max(size * max(int(n_rows), size), 1)
    return int(np.clip(MAX_VALUES_TOGETHER // n_values, 1, MAX_TOGETHER))


def _choose(scores: Array) -> int:
    """The first of the best means, which are summed in `GridSearchCV`'s order; or -1."""
    with np.errstate(all="ignore"):
        means = scores.T.copy().mean(axis=1)
    return int(np.nanargmax(means)) if np.isfinite(means).any() else -1
