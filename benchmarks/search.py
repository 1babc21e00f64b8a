"""Searches over a penalty, each beside its peer. Name sections to run only those."""

import sys
import warnings
from functools import partial

import numpy as np
from distributed import Client
from glum import GeneralizedLinearRegressorCV
from sklearn.linear_model import Lasso, LassoCV, LogisticRegressionCV
from sklearn.preprocessing import scale

from benchmarks._common import classification, correlated_rows, race, require_agreement
from benchmarks._patients import FORMULA, patients
from benchmarks.sites import study
from distlearn import (
    DistributedGLMCV,
    DistributedLogisticRegression,
    DistributedLogisticRegressionCV,
    Federation,
)
from distlearn.datasets import load_spambase
from tests.oracles import distance
from tests.sites.studies import InThreads

REPEATS = 1 if "--once" in sys.argv else 3


def beside(title, X, y, ours, exact, **peers):
    """The peers that follow `exact` run at their own tolerances, and may stop far short."""
    models = {"ours": ours, "exact": exact, **peers}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds, _ = race(
            REPEATS, **{name: partial(each.fit, X, y) for name, each in models.items()}
        )
    require_agreement(distance(ours.coef_, exact.coef_), 1e-6)
    print(f"  {title}: {seconds['ours']:.2f} s")
    for name in "exact", *peers:
        ratio, gap = seconds["ours"] / seconds[name], distance(models[name].coef_, ours.coef_)
        print(f"    {ratio:.2f} times the {name} peer, whose coefficients differ by {gap:.0e}")


def logistic():
    print("10 values of C by 5 folds, beside LogisticRegressionCV")
    (X, y), (tall, labels) = load_spambase(return_X_y=True), classification(20_000, 50)
    peer = partial(LogisticRegressionCV, scoring="neg_log_loss")
    for title, rows in {
        "Spambase": (X, y),
        "Spambase, standardised": (scale(X), y),
        "20,000 x 50, standardised": (scale(tall), labels),
    }.items():
        exact = peer(solver="newton-cholesky", tol=1e-8)
        beside(title, *rows, DistributedLogisticRegressionCV(), exact, default=peer())


def lasso():
    print("A lasso at 100 values by 5 folds, beside LassoCV and glum")
    for shape in (20_000, 50), (2_000, 200), (100, 300):
        X, margins, rng = correlated_rows(*shape)
        rows = scale(X), margins + rng.normal(size=len(X))
        glum = GeneralizedLinearRegressorCV(l1_ratio=1, cv=5, min_alpha_ratio=1e-3)
        ours, exact = DistributedGLMCV(l1_ratio=1), LassoCV(tol=1e-10, max_iter=100_000)
        beside("{:,} x {}".format(*shape), *rows, ours, exact, default=LassoCV(), glum=glum)


def wide_lasso():
    """The exact peer would take many minutes, so it fits only the chosen value."""
    print("A wide lasso at 100 values by 5 folds, beside LassoCV")
    for shape in (100, 1_000), (200, 5_000), (1_000, 2_000):
        X, _, rng = correlated_rows(*shape)
        X = scale(X)
        y = X[:, :10] @ np.linspace(0.2, 1, 10) + rng.normal(size=len(X))
        ours, peer = DistributedGLMCV(l1_ratio=1), LassoCV()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds, _ = race(REPEATS, ours=partial(ours.fit, X, y), peer=partial(peer.fit, X, y))
        exact = Lasso(ours.alpha_, tol=1e-12, max_iter=1_000_000).fit(X, y)
        require_agreement(distance(ours.coef_, exact.coef_), 1e-6)
        ratio = seconds["ours"] / seconds["peer"]
        print(
            "  {:,} x {:,}: {:.2f} s, {:.2f} times the peer".format(*shape, seconds["ours"], ratio)
        )


def beside_one_fit(title, federation):
    search = DistributedLogisticRegressionCV(formula=FORMULA, Cs=np.logspace(-2, 2, 5))
    fit = DistributedLogisticRegression(formula=FORMULA, C=search.fit(federation).C_)
    seconds, _ = race(3, fit=partial(fit.fit, federation), search=partial(search.fit, federation))
    require_agreement(distance(search.coef_, fit.coef_), 1e-6)
    print(
        f"5 values by 5 folds {title}: {seconds['search']:.1f} s, "
        f"{seconds['search'] / seconds['fit']:.1f} times one fit; "
        f"{search.n_rounds_} rounds beside {fit.n_rounds_}"
    )


def sites():
    with study(patients(), run=InThreads, delay=0.05) as (_, federation):
        beside_one_fit("at four sites, 50 ms a hop", federation)


def dask():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=4, threads_per_worker=1, **loopback) as client:
        loaders = {i: lambda t=t: t for i, t in enumerate(patients())}
        beside_one_fit("on four Dask workers", Federation(client, loaders))


if __name__ == "__main__":
    SECTIONS = {each.__name__: each for each in (logistic, lasso, wide_lasso, sites, dask)}
    for name in [each for each in sys.argv[1:] if not each.startswith("--")] or SECTIONS:
        SECTIONS[name]()
