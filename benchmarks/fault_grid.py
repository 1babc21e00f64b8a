"""Rounds to the pooled model for each data set, graph, fault and split."""

from itertools import count, product

import networkx as nx
import pandas as pd

from benchmarks._common import require_agreement
from distlearn import DistributedHuberRegressor, DistributedLogisticRegression, Faults
from distlearn.backends import NRC
from distlearn.datasets import load_housing, load_spambase
from examples._reference import reference_graph
from tests.oracles import error, pooled_gradient, pooled_logistic

spambase, housing = load_spambase(return_X_y=True), load_housing(return_X_y=True)
# scikit-learn stops short on raw Housing, so the gradient vouches for this reference.
pooled_huber = DistributedHuberRegressor(n_agents=1).fit(*housing)
require_agreement(pooled_gradient(pooled_huber, *housing), 1e-10)
PROBLEMS = {
    "Spambase": (DistributedLogisticRegression, spambase, pooled_logistic(*spambase)),
    "Housing": (DistributedHuberRegressor, housing, pooled_huber),
}
digraphs = (nx.gnp_random_graph(20, 0.15, seed, directed=True) for seed in count())
GRAPHS = {
    "reference": reference_graph(),
    "one-way ring": nx.cycle_graph(15, nx.DiGraph),
    "digraph": next(filter(nx.is_strongly_connected, digraphs)),
}


def faults_on(graph):
    half = len(graph) // 2
    cut = [(i, j) for i, j in graph.edges if (i < half) != (j < half)]
    return {
        "no loss": Faults(),
        "30% loss": Faults(loss=0.3),
        "60% loss": Faults(loss=0.6),
        "30% loss in bursts of 10": Faults(loss=0.3, burst=10),
        "delay of 3 rounds": Faults(delay=3),
        "30% duplicates": Faults(duplicate=0.3),
        "an agent 20 times slower": Faults(wake_rates={0: 0.05}),
        "cut in two for 3,000 rounds": Faults(outages=[(cut, 100, 3099)]),
    }


records = []
for (data, (estimator, rows, pooled)), (name, graph) in product(PROBLEMS.items(), GRAPHS.items()):
    cases = product(faults_on(graph).items(), ["iid", "sorted"], ["push-sum", "tree"])
    for (fault, faults), partition, averaging in cases:
        model = estimator(topology=graph, faults=faults, partition=partition, random_state=0)
        model.set_params(backend=NRC(averaging=averaging)).fit(*rows)
        require_agreement(error(model, pooled) if model.converged_ else float("inf"), 1e-6)
        records.append((averaging, fault, data, name, model.n_rounds_, error(model, pooled)))
table = pd.DataFrame(records, columns=["averaging", "fault", "data", "graph", "rounds", "error"])
print("Rounds, the larger of a shuffled and a sorted split")
rounds = table.pivot_table("rounds", ["averaging", "fault"], ["data", "graph"], "max", sort=False)
print(rounds.to_string())
print(f"{len(table)} fits, all converged; the largest error is {table['error'].max():.0e}")
