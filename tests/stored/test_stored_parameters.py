"""Parameters are stored under a version, and hold no object of networkx or pandas."""

import copy
import pickle
from collections import OrderedDict

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.base import clone

from distlearn import DistributedHuberRegressor, Faults, backends, published

pytestmark = pytest.mark.filterwarnings("error")
PARAMETERS = [backends.JC(memory=7), published.RANRC(0.3, floor=0.5), Faults(loss=0.1)]


def reopened(value):
    stored = pickle.dumps(value)
    assert b"networkx" not in stored
    assert b"pandas" not in stored
    return pickle.loads(stored)


def as_topology(value):
    return reopened(DistributedHuberRegressor(topology=value)).topology


@pytest.mark.parametrize("value", [backends.ADMM(), *PARAMETERS], ids=repr)
def test_a_later_format_is_refused(value, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(type(value), "_format", value._format + 1)
        stored = pickle.dumps(value)
    with pytest.raises(ValueError, match=f"{type(value).__name__} was stored.*Upgrade distlearn"):
        pickle.loads(stored)


@pytest.mark.parametrize("value", PARAMETERS, ids=repr)
def test_a_new_parameter_gets_its_default(value, monkeypatch):
    stored = pickle.dumps(value)
    monkeypatch.setattr(type(value), "__init__", lambda self, *, added="default": None)
    assert vars(pickle.loads(stored)) == {**vars(value), "added": "default"}


@pytest.mark.parametrize("value", PARAMETERS, ids=repr)
@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, clone, reopened])
def test_copies(value, duplicate):
    assert vars(duplicate(value)) == vars(value)


class Region(nx.DiGraph):
    def __init__(self, capital=None):
        super().__init__()
        self.capital = capital


def contents(graph):
    edges = graph.edges(keys=True, data=True) if graph.is_multigraph() else graph.edges(data=True)
    return type(graph), graph.graph, list(graph.nodes(data=True)), list(edges)


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph, Region])
def test_a_graph_keeps_its_class_order_and_attributes(kind):
    graph = kind()
    assert contents(as_topology(graph)) == contents(graph)
    graph.add_nodes_from(["z", (1, 2), (3, {"opened": pd.Timestamp("2020-02-02")}), "alone"])
    graph.add_edges_from([(3, "z", {"km": 2}), ("z", (1, 2)), (3, "z", {"km": 5}), (3, 3)])
    graph.name = "clinics"
    before = copy.deepcopy(contents(graph))
    assert contents(as_topology(graph)) == contents(graph) == before
    view = graph.subgraph(["z", 3])
    assert contents(as_topology(view)) == contents(view)
    deep = copy.deepcopy(DistributedHuberRegressor(topology=graph)).topology
    deep.nodes[3].clear()
    assert contents(graph) == before


def test_a_subclass_of_a_graph_keeps_its_own_attributes():
    assert as_topology(Region("z")).capital == "z"


def test_a_graph_that_holds_itself():
    graph = nx.path_graph(3)
    graph.graph["whole"] = graph
    model = pickle.loads(pickle.dumps(DistributedHuberRegressor(topology=graph)))
    assert list(model.topology.graph["whole"].edges) == list(graph.edges)


def test_views_in_faults():
    graph = nx.path_graph(3)
    faults = reopened(Faults(outages=[(graph.edges, 0, 5), (graph.edges(2), 1, None)]))
    assert faults.outages == [([(0, 1), (1, 2)], 0, 5), ([(2, 1)], 1, None)]


LABELS = [
    pd.RangeIndex(2, 8, 2, name="site"),
    pd.Index(["b", "a", "c"]),
    pd.Index(["b", 1, (2, 3)], dtype=object),
    pd.Index([1, None, 3], dtype="Int64"),
    pd.CategoricalIndex(list("bac"), list("cbad"), ordered=True),
    pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["town", "ward"]),
    pd.to_datetime(["2020-01-01", "2020-07-01", "2021-01-05"]).tz_localize("Europe/Rome"),
    pd.to_timedelta([1, 2, 5], "s"),
    pd.period_range("2020-01", periods=3, freq="M"),
    pd.interval_range(0, 3),
]


@pytest.mark.parametrize("labels", LABELS, ids=lambda labels: str(labels.dtype))
def test_tables_and_labels(labels):
    frame = pd.DataFrame(np.eye(3), labels, labels)
    assert_frame_equal(as_topology(frame), frame)
    series = pd.Series([1, 2, 3], labels, "Float64", "rate")
    assert_series_equal(as_topology(series), series)
    crashes = OrderedDict.fromkeys(labels, 3)
    restored = reopened(Faults(crashes=crashes)).crashes
    assert (type(restored), restored) == (OrderedDict, crashes)


def test_a_fitted_model_whose_sites_are_intervals():
    X = np.random.default_rng(0).normal(size=(60, 2))
    model = DistributedHuberRegressor().fit(X[:, :1], X[:, 1], sites=pd.qcut(X[:, 0], 3))
    restored = reopened(model)
    assert contents(restored.graph_) == contents(model.graph_)
    assert_frame_equal(restored.history_, model.history_)
