"""Push-sum with ra-NRC's running totals, ended by a unanimous vote.

Each agent sends all the mass that it has ever pushed in this step, so one packet that arrives
makes up for all that were lost. A cut in the graph blocks the vote, so no step ends on half the
data.
"""

from typing import Any, NamedTuple

import numpy as np

from distlearn._network.exchange import Exchange, Message, Neighbourhood
from distlearn._network.payload import payload_bytes
from distlearn._network.steps import Average
from distlearn._utils.arrays import Array

RESERVE = 1e-2  # of weight that is never pushed, or a long cut would underflow it
SETTLED = 0.15
WAKES_BETWEEN_FORCED_VOTES = 8
MAX_BALLOTS = 100  # then the agents stop estimating, and the judge's `abstain` stands


class Ballot(NamedTuple):
    rank: tuple[int, int]  # its number and its proposer; the higher replaces the lower
    decision: Any
    n_bytes: int


class PushSum(Exchange):
    def __init__(self, neighbourhood: Neighbourhood, step: Average) -> None:
        self._neighbourhood, self._judge = neighbourhood, step.judge
        self._mass = np.concatenate([[1.0], step.reports[0]])
        self._tracked = slice(step.tracked.start + 1, step.tracked.stop + 1)
        self._pushed = np.zeros(len(self._mass))
        self._counted: dict[int, Array] = {}
        self._share = 1 / (1 + len(neighbourhood.successors))
        self._own_vote, self._all_votes = 1 << neighbourhood.agent, neighbourhood.n_agents
        self._last_estimate: Array | float = np.inf
        self._wakes_waited = 0
        self._open(Ballot((0, -1), None, 16))

    def wake(self) -> list[Message]:
        if not self._votes & self._own_vote:
            self._vote()
        if self._votes.bit_count() == self._all_votes:
            self.decided, self.decision = True, self._ballot.decision
        elif self._mass[0] > RESERVE:
            self._mass *= self._share
            self._pushed = self._pushed + self._mass
        n_bytes = self._pushed.nbytes + self._ballot.n_bytes + (self._all_votes + 7) // 8
        return [
            Message(
                self._neighbourhood.successors, (self._pushed, self._ballot, self._votes), n_bytes
            )
        ]

    def receive(self, sender: int, content: Any) -> None:
        pushed, ballot, votes = content
        counted = self._counted.get(sender)
        if pushed is not counted:
            self._mass += pushed if counted is None else pushed - counted
            self._counted[sender] = pushed
        if ballot.rank > self._ballot.rank:
            self._open(ballot)
        if ballot.rank == self._ballot.rank:
            self._votes |= votes
            self._heard.add(sender)

    def _vote(self) -> None:
        """Endorse a ballot that is close to what I would decide, or replace it."""
        ballot = self._ballot
        # Having heard from every side since the ballot opened, no older mass is stuck on my links.
        informed = len(self._heard) == len(self._neighbourhood.predecessors)
        if ballot.rank[0] >= MAX_BALLOTS:
            self._votes |= self._own_vote
        elif self._has_settled() and informed:
            mean = self._mass[1:] / self._mass[0]
            if ballot.decision is not None and self._judge.endorses(ballot.decision, mean):
                self._votes |= self._own_vote
                return
            number = ballot.rank[0] + 1
            decision = self._judge.propose(mean) if number < MAX_BALLOTS else self._judge.abstain()
            self._open(
                Ballot((number, self._neighbourhood.agent), decision, 16 + payload_bytes(decision))
            )

    def _has_settled(self) -> bool:
        """Deciding costs far more than mixing, so wait while the estimate still moves."""
        estimate = self._mass[self._tracked] / self._mass[0]
        moved = np.abs(estimate - self._last_estimate).max()
        self._last_estimate, self._wakes_waited = estimate, self._wakes_waited + 1
        patient = self._wakes_waited >= WAKES_BETWEEN_FORCED_VOTES
        return patient or moved <= SETTLED * np.abs(estimate).max()

    def _open(self, ballot: Ballot) -> None:
        self._ballot, self._votes, self._heard = ballot, 0, set[int]()
        self._wakes_waited = 0
