"""The papers' costs, graphs and data."""

from itertools import count

import networkx as nx
import numpy as np
from scipy.optimize import brentq

from distlearn import DistributedHuberRegressor, DistributedLogisticRegression
from distlearn.datasets import load_housing, load_spambase


class Exponentials:
    """c exp(a x) + d exp(−b x), summed over the entries of x."""

    def __init__(self, a, b, c, d):
        self.a, self.b, self.c, self.d = a, b, c, d
        self.minimiser = np.log(d * b / (c * a)) / (a + b)

    def value(self, x):
        return (self.c * np.exp(self.a * x) + self.d * np.exp(-self.b * x)).sum()

    def gradient(self, x):
        return self.c * self.a * np.exp(self.a * x) - self.d * self.b * np.exp(-self.b * x)

    def hessian(self, x):
        return self.c * self.a**2 * np.exp(self.a * x) + self.d * self.b**2 * np.exp(-self.b * x)


def exponential_costs(n_agents, seed=0):
    draws = np.random.default_rng(seed).uniform(0, [0.2, 0.2, 1, 1], (n_agents, 4))
    return [Exponentials(*row) for row in draws.tolist()]


def scalar_optimum(costs):
    return brentq(lambda x: sum(cost.gradient(x) for cost in costs), -100, 100, xtol=1e-14)


def ring_weights(n_agents):
    """A half for oneself, and a quarter for each neighbour."""
    return np.eye(n_agents) / 2 + nx.to_numpy_array(nx.cycle_graph(n_agents)) / 4


def geometric_graph(n_agents, radius):
    """The first seed's that is connected."""
    graphs = (nx.random_geometric_graph(n_agents, radius, seed=seed) for seed in count())
    return next(filter(nx.is_connected, graphs))


def spambase_problem(graph, **params):
    """The words make, address and all, with γ = 1."""
    X, y = load_spambase(return_X_y=True)
    model = DistributedLogisticRegression(C=1 / (2 * len(graph)), topology=graph, random_state=0)
    return model.set_params(**params), X[:, :3], y


def housing_problem(graph, n_features=4, n_rows=506, **params):
    """The first columns, with β = 50 and γ = 1."""
    X, y = load_housing(return_X_y=True)
    model = DistributedHuberRegressor(
        loss="smooth", beta=50, alpha=len(graph), topology=graph, random_state=0
    )
    return model.set_params(**params), X[:n_rows, :n_features], y[:n_rows]
