"""One step of each asynchronous protocol, with no peer and no engine."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distlearn._network.graph import Network
from distlearn._network.protocols.push_sum import MAX_BALLOTS, PushSum
from distlearn._network.protocols.tree import Tree, TreeExchange
from distlearn._network.steps import Average, Total, Union
from tests.network.protocols.by_hand import Links, MeanRule, bad_links, neighbourhoods, networks

NUMBER = 7  # of the step


class Agent:
    """The least that an exchange needs: it drops old packets, and passes a decision on."""

    def __init__(self, exchange, neighbourhood):
        self.exchange, self.successors = exchange, neighbourhood.successors
        self.decision, self.clock, self.latest, self.sent = None, 0, {}, []

    def wake(self):
        self.clock += 1
        if self.decision:
            return [(self.successors, (self.clock, None, self.decision), 0)]
        messages = self.exchange.wake()
        self.decision = self.exchange.decision
        self.sent += [content for _, content, _ in messages if content is not None]
        assert sorted(to for targets, _, _ in messages for to in targets) == self.successors
        return [(targets, (self.clock, content, None), 0) for targets, content, _ in messages]

    def receive(self, sender, packet):
        clock, content, decision = packet
        if clock > self.latest.get(sender, 0) and not self.decision:
            self.latest[sender], self.decision = clock, decision
            if content is not None:
                self.exchange.receive(sender, content)


def start(network, exchange, step_of):
    return {
        each.agent: Agent(exchange(NUMBER, each, step_of(each.agent)), each)
        for each in neighbourhoods(network)
    }


def averaging(network, protocol, rule):
    """Agent i reports the i-th unit vector, so a mean shows how much each agent counted."""
    n = network.n_agents
    units = np.eye(n)
    return start(network, protocol.exchange, lambda i: Average(units[[i]], slice(0, n), rule))


def finish(links, agents):
    """The one decision that all agents end with."""
    links.run(agents, until=lambda: all(agent.decision for agent in agents.values()))
    first = agents[0].decision
    for agent in agents.values():
        assert agent.decision.step == NUMBER and agent.decision.labels == first.labels
        np.testing.assert_equal(agent.decision.fields, first.fields)
    return first


@given(networks(), bad_links)
def test_a_tree_counts_each_part_once_and_decides_once(network, links):
    units, sums = np.eye(network.n_agents), []

    def decide(summed):
        sums.append(summed)
        return (summed,)

    def step_of(i):
        return Union([{f"label {i}", "shared"}], Total(units[[i]], decide))

    decision = finish(links, start(network, TreeExchange, step_of))
    assert len(sums) == 1
    np.testing.assert_array_equal(decision.fields[0], np.ones(network.n_agents))
    assert decision.labels == (*(f"label {i}" for i in range(network.n_agents)), "shared")


@pytest.mark.parametrize(("protocol", "tolerance"), [(Tree(), 0), (PushSum(), 1e-2)])
@given(networks(fewest=2), bad_links, st.integers(0, 5))
def test_a_cut_holds_the_step_until_it_heals(protocol, tolerance, network, links, muted):
    n = network.n_agents
    agents, muted = averaging(network, protocol, MeanRule(tolerance)), muted % n
    links.muted = {muted}
    for _ in range(200):
        links.tick(agents)
    # The muted agent still hears the others, so it alone may have every part.
    assert not any(agent.decision for i, agent in agents.items() if i != muted)
    links.muted = set()
    (mean,) = finish(links, agents).fields
    # Agents vote at different times and with mass in flight, so their tolerance is not a bound.
    np.testing.assert_allclose(mean, 1 / n, rtol=0, atol=5 * tolerance)


class FickleRule(MeanRule):
    """It endorses by chance, so that many ballots compete. No two proposals are equal."""

    def __init__(self, rng):
        self.rng = rng

    def propose(self, mean):
        return (self.rng.random(1),)

    def endorses(self, decision, mean):
        return self.rng.random() < 0.7


@given(networks(fewest=2), bad_links)
def test_no_ballot_outranks_one_that_all_have_voted_for(network, links):
    agents = averaging(network, PushSum(), FickleRule(links.rng))
    finish(links, agents)
    voters = {}
    for i, agent in agents.items():
        ranks = [estimate.counters for estimate in agent.sent]
        assert ranks == sorted(ranks)
        for estimate in agent.sent:
            if int.from_bytes(estimate.flags, "little") >> i & 1:
                voters.setdefault(estimate.counters, set()).add(i)
    unanimous = [rank for rank, voted in voters.items() if len(voted) == len(agents)]
    assert unanimous == [max(agent.sent[-1].counters for agent in agents.values())]


@pytest.mark.parametrize("seed", range(3))
def test_agents_that_never_agree_abstain(seed):
    agents = averaging(Network(nx.cycle_graph(4, nx.DiGraph)), PushSum(), MeanRule(tolerance=-1))
    decision = finish(Links(seed, loss=0.3, doubling=0.3, delay=0.5), agents)
    assert decision.fields == (None,)
    assert {agent.sent[-1].counters[0] for agent in agents.values()} == {MAX_BALLOTS}


def test_a_long_cut_does_not_underflow_the_weights():
    agents = averaging(Network(nx.complete_graph(3)), PushSum(), MeanRule(1e-6))
    links = Links(0, loss=1, doubling=0, delay=0)
    for _ in range(3_000):  # A thousand wakes each would leave a weight of 3⁻¹⁰⁰⁰.
        links.tick(agents)
    links.loss = 0
    np.testing.assert_allclose(finish(links, agents).fields[0], 1 / 3, atol=1e-5)
