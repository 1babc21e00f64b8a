"""The set-up's sums, against NumPy on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from distlearn._network.steps import alone, together, total, union
from distlearn._program.linear.targets import summarise_locations
from distlearn._program.sums.labels import dtype_token, label_token, read_classes
from distlearn._program.sums.moments import agree_on_moments
from distlearn._program.sums.quantiles import Sample, bracket_quantiles
from distlearn._rows.blocks.design import Design
from distlearn._rows.blocks.threads import Threads
from distlearn._rows.rows import Rows
from tests.program.steps import carry

RNG = np.random.default_rng(0)
NOISE = RNG.standard_normal(1000)


def shards(X, y, weights, n_agents=5):
    parts = np.array_split(np.argsort(y), n_agents - 1)
    return [
        [],
        *([Rows(X, np.sort(part), y[np.sort(part)], weights[np.sort(part)])] for part in parts),
    ]


def test_two_exchanges_share_their_rounds():
    def first():
        labels = yield from union([{"a"}, {"b"}])
        return labels, (yield from total(np.ones((2, 2, 3))))

    def second():
        sums = []
        for factor in 1, 2, 3:
            sums.append(float((yield from total(factor * np.ones(2)))))
        return sums

    ((labels, matrix), sums), count = carry(together(first(), second()), 2)
    assert (labels, sums, count) == (("a", "b"), [2, 4, 6], 3)
    assert_array_equal(matrix, np.full((2, 3), 2))


@settings(max_examples=100)
@given(
    st.lists(st.floats(-1e300, 1e300) | st.sampled_from([0.0, 1.0]), min_size=1, max_size=40),
    st.lists(st.sampled_from([0.125, 0.25, 0.5, 0.875]), min_size=1, max_size=3),
    st.integers(0, 1000),
)
def test_quantiles_are_exact(values, shares, seed):
    rng, values = np.random.default_rng(seed), np.array(values)
    weights, owners = rng.integers(1, 4, len(values)), rng.integers(3, size=len(values))
    sample = Sample(values, weights.astype(float), owners, 3)
    found, count = carry(bracket_quantiles(sample, shares, lambda _: False), 3)
    assert_array_equal(
        found.low, np.quantile(values.repeat(weights), shares, method="inverted_cdf")
    )
    assert count <= 12


@pytest.mark.parametrize(
    ("y", "most_steps"),
    [
        (NOISE, 2),
        (NOISE + 1.7e9, 2),
        (1e-200 * NOISE, 2),
        (np.exp(2 * NOISE), 3),
        (np.where(np.arange(1000) < 400, 1e20, NOISE), 3),
        (np.round(np.exp(NOISE)), 4),
    ],
    ids=["plain", "offset", "tiny", "skewed", "gross outliers", "counts"],
)
def test_hubers_centre_and_spread_are_near_the_pooled_quartiles(y, most_steps):
    summary, count = carry(summarise_locations(shards(None, y, np.ones(1000)), True), 5)
    quartiles = np.quantile(y, [0.25, 0.5, 0.75])
    spread = min(gap for gap in np.diff(quartiles) if gap)
    assert abs(summary.centre - quartiles[1]) <= spread
    assert spread / 2 <= summary.spread <= 2 * spread
    assert count <= most_steps


def test_when_most_targets_are_tied_the_others_give_the_spread():
    y = np.where(np.arange(1000) < 900, 7.0, 7 + 1e-3 * NOISE)
    summary, _ = carry(summarise_locations(shards(None, y, np.ones(1000)), True), 5)
    assert summary.centre == pytest.approx(7, rel=1e-14)
    assert 1e-4 < summary.spread < 3e-3


@pytest.mark.parametrize(("offset", "n_sums"), [(0, 1), (30, 1), (40, 2), (1e4, 2)])
def test_one_sum_gives_the_variances_unless_it_would_lose_digits(offset, n_sums):
    X = np.c_[NOISE + offset, 0 * NOISE]
    design = Design(shards(X, NOISE, np.ones(1000)), 2, True, Threads())
    moments, count = carry(agree_on_moments(design.moments()), 5)
    assert_allclose(moments.variance, X.var(axis=0), rtol=1e-12)
    assert count == n_sums


def test_moments_and_the_exact_test_for_a_constant_column():
    weights = RNG.exponential(size=1000)
    X = np.c_[NOISE, 1e9 + NOISE, np.full(1000, 0.1), np.full(1000, 1e15 / 3), NOISE > 3]
    design = Design(shards(X, NOISE, weights), 5, True, Threads())
    moments, count = carry(agree_on_moments(design.moments()), 5)
    mean = np.average(X - X[0], axis=0, weights=weights)
    assert_allclose(moments.variance, np.average((X - X[0] - mean) ** 2, 0, weights), rtol=1e-6)
    assert_array_equal(moments.mean[2:4], X[0, 2:4])
    assert count == 2


@pytest.mark.parametrize(
    "labels",
    [
        np.array([True, False]),
        np.array([2**64 - 1, 3], np.uint64),
        np.array([-1, 1e30], np.float32),
        np.array(["né", "", "1", "=<i8"]),
        np.array(["b", "a"], dtype=object),
        np.array([b"\xff", b"a"]),
        pd.date_range("2020", periods=3).to_numpy(),
        np.array([3, 1], "m8[D]"),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_labels_of_every_type_come_back(labels):
    classes = read_classes([*map(label_token, labels), dtype_token(labels)])
    assert_array_equal(classes, np.unique(labels), strict=True)


def test_a_share_that_is_reached_just_at_a_value_is_settled():
    """People's shares are thirds and fifths, whose sums round one way or the other by the bins."""
    random = np.random.default_rng(0)
    for _ in range(20):
        values, weights = np.sort(random.normal(size=60)), 1 / random.integers(1, 8, 60)
        places, passes = np.array([14, 29, 44]), iter(range(20))
        shares = (weights.cumsum() / weights.sum())[places].tolist()
        sample = Sample(values, weights, np.zeros(60, int), 1)
        found = alone(bracket_quantiles(sample, shares, lambda _, left=passes: next(left) < 0))
        assert ((found.high == values[places]) | (found.high == values[places + 1])).all()
