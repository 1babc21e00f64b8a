"""Rounds to the answer against the loss rate: the default backend, and the best-tuned ra-NRC.

Usage: python examples/packet_loss.py [folder for the figure]
"""

from functools import partial

import pandas as pd
from _experiments import panels, save, tune

from distlearn import DistributedLogisticRegression, Faults, compare_backends
from distlearn.datasets import load_spambase
from distlearn.published import RANRC

X, y = load_spambase(return_X_y=True)
rows = {}
for loss in 0.0, 0.2, 0.4, 0.6:
    model = DistributedLogisticRegression(faults=Faults(loss=loss), random_state=0)
    # The papers' three features, and a relative MSE of 1e-12: an error of 1e-6.
    compare = partial(compare_backends, model, X[:, :3], y, max_rounds=600, target=1e-12)
    best = tune(compare, RANRC, 0.01, 1, coarse=5, fine=2).backend
    table = compare(backends={"nrc": "nrc", "ra-NRC": best}, max_rounds=5000).table
    rows[loss] = {**table["rounds"], "its best step": best.step}
table = pd.DataFrame(rows).T.rename_axis("loss")
print(table.to_string())

figure, ax = panels(1, 1, width=6.5)
ax.plot(100 * table.index, table["nrc"], "o-", label='"nrc": no tuning')
ax.plot(100 * table.index, table["ra-NRC"], "s-", label="published ra-NRC, best step at each rate")
ax.set(xlabel="Packets lost, %", ylabel="Rounds to an error of 1e-6", ylim=(0, None))
ax.set_title("Spambase, 3 features, 10 agents")
ax.grid(alpha=0.3)
ax.legend(frameon=False)
save(figure, "packet_loss")
