"""The stored form of an estimator: plain containers and arrays, under a format version.

Fitted graphs and tables are taken apart, so that a pickle outlives changes in networkx and pandas.
"""

from typing import Any

import networkx as nx
import pandas as pd

FORMAT = 1
FORMAT_KEY = "_distlearn_format"


def to_stored(attributes: dict[str, Any]) -> dict[str, Any]:
    state = {**attributes, FORMAT_KEY: FORMAT}
    if "graph_" in state:
        graph = state["graph_"]
        state["graph_"] = graph.is_directed(), list(graph.nodes(data=True)), list(graph.edges)
        state["history_"] = {name: each.to_numpy() for name, each in state["history_"].items()}
    return state


def from_stored(stored: dict[str, Any]) -> dict[str, Any]:
    state = dict(stored)
    if (version := state.pop(FORMAT_KEY)) > FORMAT:
        raise ValueError(
            f"This model was stored in format {version}, and this release of distlearn reads "
            f"formats up to {FORMAT}. Upgrade distlearn."
        )
    if "graph_" in state:
        directed, nodes, edges = state["graph_"]
        state["graph_"] = nx.DiGraph() if directed else nx.Graph()
        state["graph_"].add_nodes_from(nodes)
        state["graph_"].add_edges_from(edges)
        state["history_"] = pd.DataFrame(state["history_"])
    return state
