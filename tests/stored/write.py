"""Store one model of each kind in today's format. Run it once, when the format number rises."""

import pickle
from pathlib import Path

import networkx as nx
import numpy as np
from sklearn.datasets import load_diabetes, load_iris

from distlearn import DistributedHuberRegressor, DistributedLogisticRegression, Faults
from distlearn._estimators.storage import FORMAT
from distlearn.backends import JC

if __name__ == "__main__":
    iris, diabetes = load_iris(), load_diabetes()
    logistic = DistributedLogisticRegression(backend=JC(memory=7), faults=Faults(loss=0.1))
    huber = DistributedHuberRegressor(topology="ring")
    cases = {
        "logistic": (logistic, iris.data, iris.target_names[iris.target], "predict_proba"),
        "huber": (huber, diabetes.data, diabetes.target, "predict"),
    }
    for name, (model, X, y, method) in cases.items():
        model.set_params(cov_type="HC0", random_state=0)
        model.fit(X, y, sites=np.array(list("abc"))[np.arange(len(y)) % 3])
        stored = {
            "model": model,
            "X": X[::30],
            "method": method,
            "predictions": getattr(model, method)(X[::30]),
            "std_err": model.summary()["std_err"].to_numpy(),
            "edges": nx.to_dict_of_lists(model.graph_),
        }
        with Path(__file__).with_name(f"{name}-format-{FORMAT}.pickle").open("xb") as file:
            pickle.dump(stored, file, protocol=4)
