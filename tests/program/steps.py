"""Carry a generator's steps among simulated agents."""

import networkx as nx

from distlearn._engines.simulator.batch_link import BatchLink
from distlearn._network.graph import Network
from distlearn._network.steps import resume


def carry(steps, n_agents):
    """What the generator returns, and how many steps it took."""
    link, reply, count = BatchLink(Network(nx.path_graph(n_agents))), None, 0
    while True:
        try:
            reply, count = link.agree(resume(steps, reply)), count + 1
        except StopIteration as end:
            return end.value, count
