import networkx as nx
import numpy as np
import pytest

from distlearn._estimators.topology import build_network
from distlearn._network.graph import Network
from distlearn._network.protocols.chebyshev import Chebyshev
from distlearn._network.topologies import TOPOLOGIES


@pytest.mark.parametrize("n", [1, 2, 3, 7, 40, 320])
@pytest.mark.parametrize("name", TOPOLOGIES)
def test_named_graphs_average(name, n):
    network = build_network(name, n, None, np.random.default_rng(n))
    assert nx.is_connected(network.graph)
    assert nx.number_of_selfloops(network.graph) == 0
    values = np.random.default_rng(0).standard_normal((n, 3))
    means = Chebyshev.for_network(network).apply(network.weights.dot, values)
    np.testing.assert_allclose(means.sum(axis=0), values.sum(axis=0), atol=1e-9)
    left = np.linalg.norm(means - values.mean(axis=0))
    assert left <= 0.06 / np.sqrt(n) * np.linalg.norm(values - values.mean(axis=0)) + 1e-12


def test_reference_graph_mixes_like_the_papers(reference_graph):
    eigenvalues = np.linalg.eigvalsh(Network(reference_graph).weights.toarray())
    assert eigenvalues[-2] == pytest.approx(0.9338, abs=0.005)


@pytest.mark.parametrize(
    "graph", [nx.path_graph(21), nx.grid_2d_graph(5, 7), nx.lollipop_graph(6, 9)]
)
def test_tree_is_rooted_at_the_centre(graph):
    network = Network(graph)
    assert network.tree.height == nx.radius(graph)
    for child, parent in enumerate(network.tree.parent):
        assert parent < 0 or graph.has_edge(network.names[child], network.names[parent])
