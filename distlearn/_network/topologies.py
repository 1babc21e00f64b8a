"""The named graphs, on nodes 0 to n - 1. Each is connected for every n and seed."""

from collections.abc import Callable, Iterable
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from distlearn._utils.arrays import Array

MAX_COMPLETE_AGENTS = 2_000  # Such a graph already has two million edges.
# Random points connect once each has about log n neighbours. The first radius gives this multiple
# of that, since points near the border have fewer. It grows slowly, so that the graph stays sparse.
DEGREE_FACTOR, RADIUS_GROWTH = 2.5, 1.1

Edges = Iterable[tuple[int, int]]
Layout = tuple[Edges, Array | None]  # with the nodes' places in the plane, if they have any


def geometric(n: int, rng: np.random.Generator) -> Layout:
    """Random points in the unit square, linked within a radius that grows until all connect."""
    points, radius = rng.random((n, 2)), np.sqrt(DEGREE_FACTOR * np.log(n + 1) / (np.pi * n))
    finder = KDTree(points)
    while True:
        pairs = finder.query_pairs(radius, output_type="ndarray")
        links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (n, n))
        if csgraph.connected_components(links, directed=False)[0] == 1:
            return sorted(map(tuple, pairs.tolist())), points
        radius *= RADIUS_GROWTH


def ring(n: int, rng: np.random.Generator) -> Layout:
    return _cycle(list(range(n))), None


def complete(n: int, rng: np.random.Generator) -> Layout:
    if n > MAX_COMPLETE_AGENTS:
        raise ValueError(
            f"A complete graph of {n:,} agents has {n * (n - 1) // 2:,} edges; the limit is "
            f"{MAX_COMPLETE_AGENTS:,} agents. Use topology='expander', which mixes nearly as fast."
        )
    return combinations(range(n), 2), None


def star(n: int, rng: np.random.Generator) -> Layout:
    return ((0, leaf) for leaf in range(1, n)), None


def expander(n: int, rng: np.random.Generator) -> Layout:
    """Three random cycles through all nodes: degree 6 at most, and a gap that n does not close."""
    return [edge for _ in range(3) for edge in _cycle(rng.permutation(n).tolist())], None


def _cycle(order: list[int]) -> Edges:
    return [(i, j) for i, j in zip(order, order[1:] + order[:1], strict=True) if i != j]


TOPOLOGIES: dict[str, Callable[[int, np.random.Generator], Layout]] = {
    "geometric": geometric,
    "ring": ring,
    "complete": complete,
    "star": star,
    "expander": expander,
}
