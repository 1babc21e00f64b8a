"""A run's history, callbacks and progress. An observer may end a run, but never alter it."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from distlearn._costs.base import Costs
from distlearn._network.messages import Traffic
from distlearn._program.fit.results import AgentResult
from distlearn._program.fit.task import Coordinates
from distlearn._utils.arrays import Array
from distlearn.backends._base import StopReason


class Spent(NamedTuple):
    rounds: int = 0
    bytes: int = 0
    seconds: float = 0.0


class Snapshot(NamedTuple):
    rounds: int
    bytes: int
    seconds: float  # of the run itself, without the watching
    agent_x: Array  # in the user's terms; NaN for an agent that is lost
    objective: float  # at the agents' mean
    gradients: float  # evaluated by each agent, on average
    set_up: Spent  # the part of the first three that came before the backend started


# Its reply is whether to end the run.
Observer = Callable[[Snapshot], bool | None]


@dataclass
class RunResult:
    result: AgentResult  # of all agents; `x` is NaN for those that are lost
    rounds: int
    bytes: int
    history: pd.DataFrame
    lost: list[int]
    cut: str = ""  # a sentence, if random graphs had left the agents in parts at the end


class HistoryRecorder:
    def __init__(self, verbose: int = 0, observer: Observer | None = None) -> None:
        self._rows: list[tuple[int, int, float, float]] = []
        self._observer = observer
        self._bar = tqdm(unit=" iterations", desc="distlearn") if verbose else None
        self._started = time.perf_counter()
        self._n_gradients, self._set_up = 0, Spent()

    def end_set_up(self, traffic: Traffic) -> None:
        """A set-up that is repeated after a crash is part of the run."""
        if not self._rows:
            self._set_up = Spent(traffic.rounds, traffic.bytes, time.perf_counter() - self._started)

    def count_gradients(self, costs: Costs) -> None:
        self._n_gradients, costs.n_gradients = self._n_gradients + costs.n_gradients, 0

    def record(
        self, traffic: Traffic, x: Array, coordinates: Coordinates, objective: Callable[[], float]
    ) -> StopReason | None:
        rounds, n_bytes = traffic.rounds, traffic.bytes
        seconds = time.perf_counter() - self._started
        with self.off_the_clock(), np.errstate(all="ignore"):
            shared = x.strides[0] == 0  # one x, broadcast
            user_x = x if shared and not self._observer else coordinates.user_x(x)
            gradients = self._n_gradients / len(x)
            seen = Snapshot(rounds, n_bytes, seconds, user_x, objective(), gradients, self._set_up)
            self.add_row(rounds, n_bytes, seen.objective, 0.0 if shared else disagreement(user_x))
            enough = self._observer and self._observer(seen)
        return StopReason.MAX_ITER if enough else None

    @contextmanager
    def off_the_clock(self) -> Iterator[None]:
        paused = time.perf_counter()
        yield
        self._started += time.perf_counter() - paused

    def add_row(self, rounds: int, n_bytes: int, objective: float, apart: float) -> None:
        self._rows.append((rounds, n_bytes, objective, apart))
        if self._bar is not None:
            self._bar.set_postfix(rounds=rounds, objective=f"{objective:.8g}", refresh=False)
            self.show(len(self._rows))

    def show(self, iterations: int) -> None:
        if self._bar is not None:
            self._bar.update(max(iterations - self._bar.n, 0))

    def finish(self, result: AgentResult, traffic: Traffic, lost: Sequence[int] = ()) -> RunResult:
        columns = {"rounds": np.int64, "bytes": np.int64, "objective": float, "disagreement": float}
        history = {
            name: np.array([row[i] for row in self._rows], dtype)
            for i, (name, dtype) in enumerate(columns.items())
        }
        return RunResult(result, traffic.rounds, traffic.bytes, pd.DataFrame(history), list(lost))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def combine_results(results: Mapping[int, AgentResult], leader: int, n_agents: int) -> AgentResult:
    """The result of the agent that got furthest, with each agent's own x where it has one."""
    if (x := results[leader].x) is None:
        return replace(results[leader])
    x = x.repeat(n_agents, axis=0)
    for agent, result in results.items():
        if result.x is not None:
            x[agent] = result.x[0]
    return replace(results[leader], x=x)


def present(agent_x: Array) -> Array:
    """The rows of the agents that are not lost."""
    kept = ~np.isnan(agent_x.reshape(len(agent_x), -1)).all(axis=1)
    return agent_x if kept.all() or not kept.any() else agent_x[kept]


def mean_of_agents(agent_x: Array) -> Array:
    """Exactly the common value, where they agree."""
    if np.isfinite(first := agent_x[0]).all() and (agent_x == first).all():
        return first.copy()
    rows = present(agent_x)
    return rows[0] + (rows - rows[0]).mean(axis=0)


def disagreement(agent_x: Array) -> float:
    """The root mean square distance of the agents from their mean."""
    return float(np.sqrt(np.mean(np.sum((present(agent_x) - mean_of_agents(agent_x)) ** 2, 1))))
