"""One agent's part in a fit, in its thread on a worker."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from random import Random
from typing import NamedTuple

from distlearn._engines.dask.actor import SiteContext
from distlearn._engines.dask.mailbox import Stopped
from distlearn._engines.edge_link import EdgeLink
from distlearn._engines.fault_schedule import FaultSchedule
from distlearn._engines.impairments import copies_of, impairments
from distlearn._network.graph import Network
from distlearn._network.messages import MESSAGE_CODEC, Packet
from distlearn._network.survivors import Survivors
from distlearn._network.traffic import Traffic
from distlearn._program.fit import FitJob, Plan
from distlearn._program.job import Batch, run_in_rounds
from distlearn._program.peer import Peer
from distlearn._program.results import AgentResult
from distlearn._rows.rows import Shard
from distlearn._rows.threads import shared_cores
from distlearn._utils.arrays import Array
from distlearn.backends._base import Iteration

BETWEEN_WAKES = 0.002  # seconds


class HistoryEntry(NamedTuple):
    """An agent's share of a row of the history."""

    rounds: int
    bytes: int
    objective: float
    user_x: Array | None  # None where all agents hold the same


class FitReport(NamedTuple):
    result: AgentResult
    traffic: Traffic
    entries: list[HistoryEntry]
    complete: bool


@dataclass
class Part:
    plan: Plan
    network: Network
    fault_schedule: FaultSchedule
    seed: int

    def __call__(self, context: SiteContext) -> FitReport:
        agent, network = context.mailbox.agent, self.network
        try:
            with shared_cores(context.n_threads) as threads:
                batch = Batch(
                    agents=[agent],
                    data=[context.held],
                    names=network.names,
                    n_agents=network.n_agents,
                    matrices_held=9 + len(network.predecessors(agent)),
                    threads=threads,
                )
                run = self._wake_and_receive if self.plan.asynchronous else self._in_rounds
                return run(context, batch)
        finally:
            context.held = None
            context.mailbox.disconnect()

    def _in_rounds(self, context: SiteContext, batch: Batch[Shard]) -> FitReport:
        mailbox, job, entries = context.mailbox, FitJob(self.plan, batch), list[HistoryEntry]()
        link = EdgeLink(self.network, mailbox.agent, mailbox)
        for iteration in run_in_rounds(job, link):
            mailbox.check()
            entries.append(_entry(job, iteration, link.traffic))
            context.iterations += 1
        mailbox.flush()
        return FitReport(job.result(), link.traffic, entries, complete=True)

    def _wake_and_receive(self, context: SiteContext, batch: Batch[Shard]) -> FitReport:
        """Neighbours may need a peer after it has finished, so only the client ends this."""
        mailbox, entries, traffic = context.mailbox, list[HistoryEntry](), Traffic()
        faults = impairments(self.fault_schedule, Random(self.seed + mailbox.agent))
        # Real agents' speeds are unknown, so by default only total loss counts as stuck.
        stuck = self.fault_schedule.patience() if self.fault_schedule.loss == 1 else None

        def note(peer: Peer[FitJob], iteration: Iteration) -> None:
            entries.append(_entry(peer.job, iteration, traffic))
            context.iterations += 1

        survivors_of = partial(Survivors, self.network)
        peer = Peer(mailbox.agent, lambda _: FitJob(self.plan, batch), survivors_of, note)
        with suppress(Stopped):
            while not traffic.would_pass(self.plan.max_rounds or stuck):
                traffic.rounds += 1
                for targets, packet, size in peer.wake():
                    traffic.count(size, len(targets))
                    data = MESSAGE_CODEC.encode(packet)
                    for target in targets:
                        for _ in copies_of(faults, (mailbox.agent, target), 0.0):
                            mailbox.send(target, data)
                context.finished = peer.finished
                mailbox.flush()  # so that no queue grows without bound
                for envelope in mailbox.collect(BETWEEN_WAKES):
                    received = MESSAGE_CODEC.decode(envelope.content)
                    assert isinstance(received, Packet)
                    peer.receive(envelope.sender, received)
            context.exhausted = True
        return FitReport(peer.job.result(), traffic, entries, peer.finished)


def _entry(job: FitJob, iteration: Iteration, traffic: Traffic) -> HistoryEntry:
    x, values, _ = iteration
    user_x = job.problem.coordinates.user_x(x)[0] if values is None else None
    return HistoryEntry(traffic.rounds, traffic.bytes, job.objective(x, values), user_x)
