"""The graph behind the project's figures."""

import networkx as nx


def reference_graph() -> nx.Graph:
    """30 agents whose Metropolis weights have ρ = 0.9337; the journal paper's have 0.9338."""
    return nx.random_geometric_graph(30, 0.3, seed=34)
