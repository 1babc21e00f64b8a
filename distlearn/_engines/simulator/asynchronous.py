"""Simulate a peer for each agent, and play the failure detector."""

from collections import defaultdict
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from distlearn._engines.fault_schedule import FaultSchedule
from distlearn._engines.history import HistoryRecorder
from distlearn._engines.simulator.events import Events
from distlearn._network.graph import Network
from distlearn._network.survivors import Failures, Survivors
from distlearn._program.peer import Peer
from distlearn._program.program import Plan, Program, SolverState
from distlearn._program.task import Batch
from distlearn.backends._base import Iteration, StopReason

# Silence alone cannot tell a crash from a cut, so the engine tells the neighbours, this late.
DETECTION_ROUNDS = 20


class AsyncSimulator:
    def __init__(
        self,
        plan: Plan,
        network: Network,
        everyone: Batch,
        fault_schedule: FaultSchedule,
        events: Events,
        recorder: HistoryRecorder,
        script: Callable[[Program], Generator[Any, Any, None]] = Program.steps,
    ) -> None:
        self._plan, self._network, self._fault_schedule = plan, network, fault_schedule
        self._events, self._recorder = events, recorder
        self._survivors_of = cache(partial(Survivors, network))
        self._seen: dict[tuple[int, int], dict[int, tuple[Iteration, float]]] = defaultdict(dict)
        self._announced = Failures()
        self._stop_reason: StopReason | None = None
        self.peers = [
            Peer(
                plan,
                replace(everyone, agents=[agent], data=[data]),
                self._survivors_of,
                self._on_iteration,
                script,
            )
            for agent, data in enumerate(everyone.data)
        ]
        events.agents = self.peers

    @property
    def lost(self) -> list[int]:
        return sorted(self._failures().agents)

    def run(self) -> SolverState:
        events, patience = self._events, self._fault_schedule.patience()
        progress, waited = None, 0
        while not self._finished() and self._stop_reason is None:
            if (now := max((peer.failures.size, peer.step) for peer in self.peers)) != progress:
                progress, waited = now, 0
            waited += not self._fault_schedule.waiting_at(events.rounds)
            limit = self._plan.max_rounds
            if waited > patience if limit is None else events.rounds >= limit:
                self._stop_reason = StopReason.MAX_ROUNDS
                break
            self._suffer(events.rounds)
            for agent in events.random_wakers():
                events.tick()
                if agent not in events.crashed:
                    events.send(agent, self.peers[agent].wake())
        return self._outcome()

    def _finished(self) -> bool:
        """A loss that has happened but is not yet known will restart the fit."""
        if not all(peer.finished for peer in self.peers if peer.agent not in self._events.crashed):
            return False
        failures = self._fault_schedule.failures_by(self._events.rounds - 1)
        return failures == self._announced and all(
            peer.failures == failures for peer in self.peers if peer.agent not in failures.agents
        )

    def _suffer(self, moment: int) -> None:
        failures = self._fault_schedule.failures_by(moment)
        self._events.crashed = failures.agents
        if self._fault_schedule.failures_by(moment - DETECTION_ROUNDS).size > self._announced.size:
            self._survivors_of(failures)  # raises if they are no longer connected
            self._announced = failures
            witnesses = {end for link in failures.links for end in link}
            for agent in failures.agents:
                witnesses.update(self._network.successors(agent), self._network.predecessors(agent))
            for agent in sorted(witnesses - failures.agents):
                self.peers[agent].learn(failures)

    def _on_iteration(self, peer: Peer, iteration: Iteration) -> None:
        """An iteration enters the history when its last agent has made it."""
        key = peer.failures.size, peer.program.outcome.n_iter
        seen = self._seen[key]
        seen[peer.agent] = iteration, peer.program.objective(iteration.x, iteration.values)
        if len(seen) == peer.program.batch.n_agents:
            del self._seen[key]
            x = np.full((self._network.n_agents, iteration.x.shape[1]), np.nan)
            x[list(seen)] = [each.x[0] for each, _ in seen.values()]
            self._stop_reason = self._stop_reason or self._recorder.record(
                self._events.rounds,
                self._events.bytes,
                x,
                peer.program.problem.coordinates,
                lambda: sum(share for _, share in seen.values()),
            )

    def _failures(self) -> Failures:
        return max((peer.failures for peer in self.peers), key=lambda failures: failures.size)

    def _outcome(self) -> SolverState:
        failures = self._failures()
        current = [peer for peer in self.peers if peer.failures == failures]
        leader = max(current, key=lambda peer: peer.step).program.outcome
        outcome = replace(
            leader, stop_reason=leader.stop_reason if self._finished() else self._stop_reason
        )
        if leader.x is not None:
            outcome.x = leader.x.repeat(self._network.n_agents, axis=0)
            for peer in current:
                if peer.program.outcome.x is not None:
                    outcome.x[peer.agent] = peer.program.outcome.x[0]
            outcome.x[sorted(failures.agents)] = np.nan
        return outcome
