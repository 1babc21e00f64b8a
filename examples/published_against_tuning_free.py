"""Published recursions, tuned, against the backends that need no tuning, on all of Spambase.

Usage: python examples/published_against_tuning_free.py [folder for the figures]
"""

from functools import partial

from _experiments import panels, report, save, tune, winner
from _reference import reference_graph

from distlearn import DistributedLogisticRegression, backends, compare_backends, published
from distlearn.datasets import load_spambase

ROUNDS, TUNING_ROUNDS = 2_000, 150
# These blow up late, so a step is judged on the whole run.
STEPS = {
    published.NRC: [1.0, 0.1, 1e-2, 1e-3, 3e-4],
    published.JC: [1e-3, 3e-4, 1e-4],
    published.GDC: [1e-4, 3e-5, 1e-5],
}

if __name__ == "__main__":
    model = DistributedLogisticRegression(topology=reference_graph(), random_state=0)
    compare = partial(compare_backends, model, *load_spambase(return_X_y=True), max_rounds=ROUNDS)
    rivals = {name: name for name in ("nrc", "jc", "gdc", "admm")}
    rivals["nrc over a tree"] = backends.NRC(averaging="tree")
    briefly = partial(compare, max_rounds=TUNING_ROUNDS)
    tuned = []
    for kind, steps in STEPS.items():
        early = briefly(backends={step: kind(step) for step in steps}).table["relative_mse"]
        report(f"Published {kind.__name__} after {TUNING_ROUNDS} rounds, by step", early)
        late = compare(backends={step: kind(step) for step in early[early < 10].index}).table
        report(f"After {ROUNDS:,} rounds, of those that had not blown up", late["relative_mse"])
        tuned.append(kind(float(winner(late))))
    tuned.append(tune(briefly, published.ADMM, 1e-2, 10, coarse=4, fine=2).backend)
    comparison = compare(backends=rivals | {f"published {each}": each for each in tuned})
    report(f"57 raw features, to a relative MSE of 1e-10 or {ROUNDS:,} rounds", comparison)
    figure, (upper, lower) = panels(2, 1, width=10, height=3.6)
    comparison.plot(ax=upper).set_xscale("log")
    comparison.plot(x="bytes", ax=lower)
    save(figure, "published_against_tuning_free")
