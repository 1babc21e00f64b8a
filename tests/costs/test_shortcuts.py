"""Each shortcut saves the work that it is meant to, and leaves the model as it was."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from distlearn import DistributedLogisticRegression
from distlearn._costs import row_hessians
from distlearn._costs.row_hessians import HessianSampler, RowHessians
from distlearn._program.linear import sampled_start, task
from distlearn._rows.blocks import dense, design
from distlearn._rows.blocks.dense import LongDenseBlock
from distlearn._rows.blocks.threads import Threads
from distlearn._rows.rows import Rows
from distlearn.backends import NRC
from distlearn.backends._solver import truncated_newton
from distlearn.backends._solver.stopping import StoppingRule
from distlearn.datasets import load_spambase
from tests.oracles import error, pooled_logistic


def fit(X, y, sites=None, sample_weight=None, **parameters):
    model = DistributedLogisticRegression(random_state=0, **parameters)
    return model.fit(X, y, sites=sites, sample_weight=sample_weight)


def gaussian(n_rows, n_features, n_classes=2):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_rows, n_features))
    scores = X @ rng.standard_normal((n_features, n_classes)) / n_features**0.5
    return X, (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)


@pytest.fixture
def tall(monkeypatch):
    for module in design, sampled_start:
        monkeypatch.setattr(module, "MAX_COPIED_VALUES", 0)
    monkeypatch.setattr(design, "BLOCK_VALUES", 20_000)
    return gaussian(80_000, 5)


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_a_sampled_start_saves_stages_even_with_a_rare_column(monkeypatch, tall, l1_ratio):
    X, y = tall
    X[:, 0] = np.arange(len(X)) % 1009 == 1
    sampled = fit(X, y, l1_ratio=l1_ratio)
    monkeypatch.setattr(sampled_start, "MAX_COPIED_VALUES", np.inf)
    cold = fit(X, y, l1_ratio=l1_ratio)
    assert sampled.n_iter_ < cold.n_iter_
    assert error(sampled, cold) < 1e-8


def test_a_sample_without_the_rare_class_is_dropped(monkeypatch, tall):
    X, y = tall[0], np.arange(80_000) % 20_011 == 7
    tried = fit(X, y)
    monkeypatch.setattr(sampled_start, "MAX_COPIED_VALUES", np.inf)
    np.testing.assert_array_equal(tried.history_["objective"], fit(X, y).history_["objective"])


def test_separation_is_found_among_many_rows(tall):
    X, _ = tall
    with pytest.warns(ConvergenceWarning, match="separation"):
        model = fit(X, X @ [1, -2, 0.5, 3, 1] > 0, C=np.inf, max_iter=60)
    assert model.n_iter_ < 30


def test_a_fit_with_max_rounds_spends_none_on_a_sample(monkeypatch, tall):
    limited = fit(*tall, max_rounds=1_000)
    monkeypatch.setattr(sampled_start, "MAX_COPIED_VALUES", np.inf)
    assert limited.history_.equals(fit(*tall).history_)


def test_real_sites_send_no_sums_over_a_sample(monkeypatch, tall):
    monkeypatch.delattr(task, "start_from_a_sample")
    assert fit(*tall, sites=np.arange(80_000) % 3).converged_
    with pytest.raises(NameError):
        fit(*tall)


def test_a_settled_hessian_is_corrected_for_its_change():
    X, y = gaussian(6_000, 5)
    rows = Rows(X, np.arange(len(X)), y, np.ones(len(X)))
    block, sampler = (
        LongDenseBlock([0], [rows], np.empty((1, 5, len(X))), Threads()),
        HessianSampler(),
    )
    seconds = [expit(m) * expit(-m) for m in np.multiply.outer([1, 1.1, 1.11], X[None, :, 0])]
    _, before, corrected = (sampler.gram(block, second, True) for second in seconds)
    exact = block.gram(seconds[-1])
    assert 0 < np.abs(corrected - exact).max() < 0.1 * np.abs(before - exact).max()


def test_an_exact_sum_before_the_last_stage_saves_a_stage(monkeypatch):
    X, y = load_spambase(return_X_y=True)
    early = fit(X, y)
    monkeypatch.setattr(StoppingRule, "may_stop_in_two", lambda *_: False)
    late = fit(X, y)
    assert early.n_iter_ < late.n_iter_
    assert early.n_rounds_ < late.n_rounds_


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize(
    ("C", "weight", "single"),
    [(1, 1, True), (1e4, 1, False), (1e-40, 1e40, False), (1e40, 1e-40, False)],
)
def test_single_precision_serves_only_where_it_is_safe(monkeypatch, n_classes, C, weight, single):
    X, y = gaussian(300, 40, n_classes)
    convert, used = row_hessians._single, []
    monkeypatch.setattr(row_hessians, "_single", lambda values: used.append(1) or convert(values))
    model = fit(X, y, sample_weight=np.full(300, weight), C=C, backend=NRC(hessian="products"))
    assert bool(used) == single
    assert error(model, pooled_logistic(X, y, C=C * weight)) < 1e-8


def test_single_precision_is_given_up_after_a_long_solve(monkeypatch):
    X, y = gaussian(300, 60)
    X = X.cumsum(axis=1) / 5
    allow, asked = RowHessians.allow_single_precision, []
    monkeypatch.setattr(RowHessians, "allow_single_precision", lambda h: asked.append(allow(h)))
    assert fit(X, y, backend=NRC(hessian="products")).n_iter_ > len(asked) > 0


def test_a_large_working_set_is_reached_in_fewer_stages(monkeypatch):
    rng = np.random.default_rng(0)
    X = sparse.random_array((4_000, 8_000), density=5e-3, format="csr", random_state=rng)
    y = rng.integers(2, size=4_000)
    quick = fit(X, y, l1_ratio=1, n_agents=2)
    monkeypatch.setattr(truncated_newton, "ENTERING_SHARE", 0)
    slow = fit(X, y, l1_ratio=1, n_agents=2)
    assert quick.n_iter_ < slow.n_iter_
    assert error(quick, slow) < 1e-7


@pytest.mark.parametrize("offset", [0.9, 1e7])
def test_a_centre_is_put_off_only_where_that_loses_no_digit(tall, offset):
    X, y = tall
    shifted, plain = fit(X + offset, y, cov_type="HC0"), fit(X, y, cov_type="HC0")
    assert shifted.converged_
    np.testing.assert_allclose(shifted.coef_, plain.coef_, rtol=1e-8)
    np.testing.assert_allclose(shifted.summary().iloc[1:, 1], plain.summary().iloc[1:, 1], 1e-8)


@pytest.mark.parametrize(("C", "spares"), [(1, True), (1e4, False)])
def test_only_a_stiff_ridge_keeps_its_diagonal(monkeypatch, C, spares):
    (X, y), products = gaussian(1_000, 150), NRC(hessian="products")
    kept = fit(X, y, C=C, backend=products)
    monkeypatch.setattr(truncated_newton, "SAME_DIAGONAL", 0)
    assert (kept.n_bytes_ < fit(X, y, C=C, backend=products).n_bytes_) == spares
    assert error(kept, pooled_logistic(X, y, C=C)) < 1e-8


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.usefixtures("sparse_blocks")
def test_threads_within_a_block_change_no_bit(monkeypatch, form):
    monkeypatch.setattr(design, "FEWEST_SHARED_VALUES", 0)
    monkeypatch.setattr(dense, "CACHED_VALUES", 1)
    X, y = gaussian(403, 200, 3)
    X, fits = form(X * (X > 1)), []
    for n_threads in 1, 2:
        with threadpool_limits(n_threads):
            fits.append(fit(X, y))
    np.testing.assert_array_equal(fits[0].coef_, fits[1].coef_)
    assert error(fits[1], pooled_logistic(sparse.csr_array(X).toarray(), y)) < 1e-8
