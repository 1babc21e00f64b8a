"""Rounds to the answer against the loss rate: the default backend, and the best-tuned ra-NRC.

Usage: python examples/packet_loss.py [folder for the figure]
"""

from functools import partial

import pandas as pd
from _experiments import panels, save, tune

from distlearn import DistributedLogisticRegression, Faults, compare_backends
from distlearn.datasets import load_spambase
from distlearn.published import RANRC


def rounds_by_loss(X, y):
    rows = {}
    for percent in 0, 30, 60:
        model = DistributedLogisticRegression(faults=Faults(loss=percent / 100), random_state=0)
        # A relative MSE of 1e-12 is an error of 1e-6.
        compare = partial(compare_backends, model, X, y, max_rounds=600, target=1e-12)
        best = tune(compare, RANRC, 0.003, 1, coarse=5, fine=2).backend
        table = compare(backends={"nrc": "nrc", "ra-NRC": best}, max_rounds=3000).table
        rows[percent] = {**table["rounds"], "its best step": best.step}
    return pd.DataFrame(rows).T.rename_axis("% lost")


X, y = load_spambase(return_X_y=True)
problems = {"the papers' 3 features": X[:, :3], "the last 6 features": X[:, -6:]}
figure, axes = panels(1, 2, sharey=True)
for ax, (name, features) in zip(axes, problems.items(), strict=True):
    table = rounds_by_loss(features, y)
    print(f"Spambase, {name}\n{table.to_string()}")
    ax.plot(table["nrc"], "o-", label='"nrc": no tuning')
    ax.plot(table["ra-NRC"], "s-", label="published ra-NRC, best step at each rate")
    ax.set(title=f"Spambase, {name}, 10 agents", xlabel="Packets lost, %")
    ax.grid(alpha=0.3)
axes[0].set(ylabel="Rounds to an error of 1e-6", ylim=(0, None))
axes[0].legend(frameon=False)
save(figure, "packet_loss")
