"""The simulator's shortcuts change nothing: agents that run alone get the same model and counts."""

from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import numpy as np
import pytest

from distlearn import DistributedHuberRegressor, DistributedLogisticRegression
from distlearn._engines.edge_link import EdgeLink
from distlearn._program.program import Program, run_in_rounds
from distlearn._program.task import Batch
from distlearn._rows.rows import Rows
from distlearn.backends import NRC
from tests.oracles import BACKENDS, classification, distance, regression


def both_ways(model, X, y):
    """The simulator's run, and each agent's outcome and link when it runs in a thread."""
    sites = np.argsort(np.argsort(y, kind="stable")) * 6 // len(y)
    plan, network, _, run = model.set_params(n_agents=7, random_state=1)._attempt(X, y, None, sites)
    edges = {link: SimpleQueue() for link in network.graph.to_directed().edges}

    def agent(i):
        own = sites == i
        shard = [Rows(X[own], np.arange(own.sum()), y[own], np.ones(own.sum()))]
        program = Program(plan, Batch([i], [shard], network.names, network.n_agents, 1))
        link = EdgeLink(
            network,
            i,
            send=lambda j, message: edges[i, j].put(message),
            receive=lambda j: edges[j, i].get(timeout=30),
        )
        list(run_in_rounds(program, link))
        return program.outcome, link

    with ThreadPoolExecutor(network.n_agents) as pool:
        outcomes, links = zip(*pool.map(agent, range(network.n_agents)), strict=True)
    assert all(queue.empty() for queue in edges.values())
    return run, outcomes, links


@pytest.mark.parametrize("backend", [*BACKENDS, NRC(averaging="tree")], ids=str)
@pytest.mark.parametrize(
    ("estimator", "data"),
    [
        (DistributedLogisticRegression, classification(n_classes=3)),
        (DistributedHuberRegressor, regression()),
    ],
    ids=["multinomial", "huber"],
)
class TestThreads:
    def test_same_model(self, estimator, data, backend):
        run, outcomes, _ = both_ways(estimator(backend=backend), *data)
        for outcome, expected in zip(
            outcomes, run.outcome.coordinates.user_x(run.outcome.x), strict=True
        ):
            assert outcome.stop_reason.name == "CONVERGED"
            assert distance(outcome.coordinates.user_x(outcome.x), expected) < 1e-7

    def test_same_rounds_and_bytes(self, estimator, data, backend):
        iterations = 25 if backend == "admm" else 6
        run, _, links = both_ways(estimator(backend=backend, tol=0, max_iter=iterations), *data)
        assert {link.rounds for link in links} == {run.rounds}
        assert sum(link.bytes for link in links) == run.bytes
