"""One agent's part in a fit, in its thread on a worker."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from random import Random
from typing import NamedTuple

from distlearn._engines.dask.actor import SiteContext
from distlearn._engines.dask.mailbox import Stopped
from distlearn._engines.edge_link import EdgeLink
from distlearn._engines.fault_schedule import FaultSchedule
from distlearn._engines.impairments import copies_of, impairments
from distlearn._network.graph import Network
from distlearn._network.survivors import Survivors
from distlearn._program.peer import Peer
from distlearn._program.program import Plan, Program, SolverState, run_in_rounds
from distlearn._program.task import Batch
from distlearn._rows.threads import shared_cores
from distlearn._utils.arrays import Array
from distlearn.backends._base import Iteration

BETWEEN_WAKES = 0.002  # seconds


class Entry(NamedTuple):
    """An agent's share of a row of the history."""

    rounds: int
    bytes: int
    objective: float
    user_x: Array | None  # None where all agents hold the same


class AgentResult(NamedTuple):
    outcome: SolverState
    rounds: int
    bytes: int
    entries: list[Entry]
    complete: bool


@dataclass
class Part:
    plan: Plan
    network: Network
    fault_schedule: FaultSchedule
    seed: int

    def __call__(self, context: SiteContext) -> AgentResult:
        agent, network = context.mailbox.agent, self.network
        matrices = 9 + len(network.predecessors(agent))
        try:
            with shared_cores(context.n_threads) as threads:
                batch = Batch(
                    [agent], [context.held], network.names, network.n_agents, matrices, threads
                )
                run = self._wake_and_receive if self.plan.asynchronous else self._in_rounds
                return run(context, batch)
        finally:
            context.held = None
            context.mailbox.disconnect()

    def _in_rounds(self, context: SiteContext, batch: Batch) -> AgentResult:
        mailbox, program, entries = context.mailbox, Program(self.plan, batch), list[Entry]()
        link = EdgeLink(self.network, mailbox.agent, mailbox.send, mailbox.receive)
        for iteration in run_in_rounds(program, link):
            mailbox.check()
            entries.append(_entry(program, iteration, link.rounds, link.bytes))
            context.iterations += 1
        mailbox.flush()
        return AgentResult(program.outcome, link.rounds, link.bytes, entries, complete=True)

    def _wake_and_receive(self, context: SiteContext, batch: Batch) -> AgentResult:
        """Neighbours may need a peer after it has finished, so only the client ends this."""
        mailbox, entries, wakes, n_bytes = context.mailbox, list[Entry](), 0, 0
        faults = impairments(self.fault_schedule, Random(self.seed + mailbox.agent))

        def note(peer: Peer, iteration: Iteration) -> None:
            entries.append(_entry(peer.program, iteration, wakes, n_bytes))
            context.iterations += 1

        peer = Peer(self.plan, batch, partial(Survivors, self.network), note)
        with suppress(Stopped):
            for wakes in self._wakes():  # noqa: B007
                for targets, packet, size in peer.wake():
                    n_bytes += size * len(targets)
                    for target in targets:
                        for _ in copies_of(faults, (mailbox.agent, target), 0.0):
                            mailbox.send(target, packet)
                context.finished = peer.finished
                mailbox.flush()  # so that no queue grows without bound
                for envelope in mailbox.collect(BETWEEN_WAKES):
                    peer.receive(envelope.sender, envelope.content)
            context.exhausted = True
        return AgentResult(peer.program.outcome, wakes, n_bytes, entries, peer.finished)

    def _wakes(self) -> Iterator[int]:
        """Real agents' speeds are unknown, so by default only total loss counts as stuck."""
        stuck = self.fault_schedule.patience() if self.fault_schedule.loss == 1 else None
        return iter(range(1, limit + 1)) if (limit := self.plan.max_rounds or stuck) else count(1)


def _entry(program: Program, iteration: Iteration, rounds: int, n_bytes: int) -> Entry:
    x, values, _ = iteration
    user_x = program.problem.coordinates.user_x(x)[0] if values is None else None
    return Entry(rounds, n_bytes, program.objective(x, values), user_x)
