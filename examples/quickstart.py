"""Fit Spambase and Housing across 30 agents, and compare with scikit-learn on the pooled rows."""

import numpy as np
from sklearn.linear_model import HuberRegressor, LogisticRegression
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from distlearn import DistributedHuberRegressor, DistributedLogisticRegression
from distlearn.datasets import load_housing, load_spambase


def report(title, model, pooled, X, y, metric):
    folds = KFold(5, shuffle=True, random_state=0)  # Spambase's rows are sorted by label
    pipeline = make_pipeline(StandardScaler(), model)
    scores = cross_val_score(pipeline, X, y, cv=folds, scoring=metric)
    pipeline.fit(X, y)
    make_pipeline(StandardScaler(), pooled).fit(X, y)
    distance = np.linalg.norm(model.coef_ - pooled.coef_) / np.linalg.norm(pooled.coef_)
    print(f"{title}: {len(X)} rows at {len(model.graph_)} agents")
    print(f"  cross-validated {metric}: {scores.mean():.3f} +/- {scores.std():.3f}")
    print(f"  converged: {model.converged_}, in {model.n_rounds_} rounds of neighbour exchange")
    print(f"  relative distance to scikit-learn's pooled fit: {distance:.0e}")


X, y = load_spambase(return_X_y=True)
report(
    "Spambase, logistic regression",
    DistributedLogisticRegression(n_agents=30, partition="sorted", random_state=0),
    LogisticRegression(solver="newton-cholesky", tol=1e-12),
    X,
    y,
    "accuracy",
)

X, y = load_housing(return_X_y=True, as_frame=True)
report(
    "Housing, Huber regression",
    DistributedHuberRegressor(n_agents=30, topology="ring", random_state=0),
    HuberRegressor(tol=1e-12, max_iter=1000),
    X.drop(columns="B"),  # derived from race: see load_housing().DESCR
    y,
    "r2",
)
print("  (that is how far short of the optimum HuberRegressor stops)")
