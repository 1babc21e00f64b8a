"""Simulate a peer for each agent, and play the failure detector."""

from collections import defaultdict
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from distlearn._engines.fault_schedule import Hazards
from distlearn._engines.history import Watcher
from distlearn._engines.simulator.events import Events
from distlearn._network.graph import Network
from distlearn._network.survivors import Losses, Survivors
from distlearn._program.peer import Peer
from distlearn._program.program import Outcome, Plan, Program
from distlearn._program.task import Batch
from distlearn.backends._base import Ending, Iteration

# Silence alone cannot tell a crash from a cut, so the engine tells the neighbours, this late.
DETECTION_ROUNDS = 20


class Swarm:
    def __init__(
        self,
        plan: Plan,
        network: Network,
        everyone: Batch,
        hazards: Hazards,
        events: Events,
        watcher: Watcher,
        script: Callable[[Program], Generator[Any, Any, None]] = Program.steps,
    ) -> None:
        self._plan, self._network, self._hazards = plan, network, hazards
        self._events, self._watcher = events, watcher
        self._survivors_of = cache(partial(Survivors, network))
        self._seen: dict[tuple[int, int], dict[int, tuple[Iteration, float]]] = defaultdict(dict)
        self._announced = Losses()
        self._ending: Ending | None = None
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
        return sorted(self._losses().agents)

    def run(self) -> Outcome:
        events, patience = self._events, self._hazards.patience()
        progress, waited = None, 0
        while not self._finished() and self._ending is None:
            if (now := max((peer.losses.size, peer.step) for peer in self.peers)) != progress:
                progress, waited = now, 0
            waited += not self._hazards.waiting_at(events.rounds)
            limit = self._plan.max_rounds
            if waited > patience if limit is None else events.rounds >= limit:
                self._ending = Ending.MAX_ROUNDS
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
        losses = self._hazards.losses_by(self._events.rounds - 1)
        return losses == self._announced and all(
            peer.losses == losses for peer in self.peers if peer.agent not in losses.agents
        )

    def _suffer(self, moment: int) -> None:
        losses = self._hazards.losses_by(moment)
        self._events.crashed = losses.agents
        if self._hazards.losses_by(moment - DETECTION_ROUNDS).size > self._announced.size:
            self._survivors_of(losses)  # raises if they are no longer connected
            self._announced = losses
            witnesses = {end for link in losses.links for end in link}
            for agent in losses.agents:
                witnesses.update(self._network.successors(agent), self._network.predecessors(agent))
            for agent in sorted(witnesses - losses.agents):
                self.peers[agent].learn(losses)

    def _on_iteration(self, peer: Peer, iteration: Iteration) -> None:
        """An iteration enters the history when its last agent has made it."""
        key = peer.losses.size, peer.program.outcome.n_iter
        seen = self._seen[key]
        seen[peer.agent] = iteration, peer.program.objective(iteration.x, iteration.values)
        if len(seen) == peer.program.batch.n_agents:
            del self._seen[key]
            x = np.full((self._network.n_agents, iteration.x.shape[1]), np.nan)
            x[list(seen)] = [each.x[0] for each, _ in seen.values()]
            self._ending = self._ending or self._watcher.record(
                self._events.rounds,
                self._events.bytes,
                x,
                peer.program.problem.readout,
                lambda: sum(share for _, share in seen.values()),
            )

    def _losses(self) -> Losses:
        return max((peer.losses for peer in self.peers), key=lambda losses: losses.size)

    def _outcome(self) -> Outcome:
        losses = self._losses()
        current = [peer for peer in self.peers if peer.losses == losses]
        leader = max(current, key=lambda peer: peer.step).program.outcome
        outcome = replace(leader, ending=leader.ending if self._finished() else self._ending)
        if leader.x is not None:
            outcome.x = leader.x.repeat(self._network.n_agents, axis=0)
            for peer in current:
                if peer.program.outcome.x is not None:
                    outcome.x[peer.agent] = peer.program.outcome.x[0]
            outcome.x[sorted(losses.agents)] = np.nan
        return outcome
