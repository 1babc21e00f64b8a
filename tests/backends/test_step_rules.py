"""Newton's step, L-BFGS and the active set, against closed forms and SciPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LbfgsInvHessProduct, brentq

from distlearn._costs.regularizer import Regularizer
from distlearn._utils.triangles import pack
from distlearn.backends._solver.active_set import lasso_step
from distlearn.backends._solver.lbfgs import LBFGS
from distlearn.backends._solver.newton import Newton
from distlearn.backends._solver.step_rule import Point

seeds, sizes = st.integers(0, 2**16), st.integers(1, 12)


def quadratic(seed, size):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size + 2, size))
    return root.T @ root, rng.normal(size=size), rng


def newton(matrix, gradient, radius=np.inf, x=None, l1=None):
    x = np.zeros(len(gradient)) if x is None else x
    rule = Newton(Regularizer(np.zeros(len(x)), l1))
    return rule.propose(Point(x, 1.0, gradient, pack(matrix[None])[0]), radius)


@given(seeds, sizes)
def test_newtons_step_does_not_depend_on_units(seed, size):
    matrix, gradient, rng = quadratic(seed, size)
    unit = 10.0 ** rng.integers(-20, 20, size)
    proposal = newton(matrix * unit * unit[:, None], gradient * unit)
    np.testing.assert_allclose(proposal.step * unit, -np.linalg.solve(matrix, gradient))
    assert not proposal.ill_conditioned


@given(seeds, sizes, st.sampled_from([0.5, 1e-2, 1e-6]))
def test_a_damped_step_solves_the_trust_region_problem(seed, size, share):
    matrix, gradient, _ = quadratic(seed, size)

    def damped(damping):
        return -np.linalg.solve(matrix + damping * np.eye(size), gradient)

    radius = share * np.linalg.norm(damped(0))
    proposal = newton(matrix, gradient, radius)
    length = np.linalg.norm(proposal.step)
    assert 0.999 * radius <= length <= 1.1 * radius
    damping = brentq(lambda damping: np.linalg.norm(damped(damping)) - length, 0, 1e12)
    np.testing.assert_allclose(proposal.step, damped(damping), atol=1e-8 * length)
    np.testing.assert_allclose(proposal.full_step, damped(0))


def test_equal_columns_take_the_pseudoinverses_step():
    matrix, gradient, _ = quadratic(0, 3)
    twice = [0, 1, 2, 0]
    matrix, gradient = matrix[np.ix_(twice, twice)], gradient[twice]
    proposal = newton(matrix, gradient, x=np.array([3.0, 5.0, 7.0, 1.0]))
    np.testing.assert_allclose(proposal.step, -np.linalg.pinv(matrix) @ gradient)
    np.testing.assert_allclose(proposal.flat, [1, 0, 0, -1], atol=1e-10)
    assert proposal.ill_conditioned


def test_negative_or_no_curvature_still_leads_downhill():
    gradient = np.array([2.0, 8.0])
    np.testing.assert_allclose(newton(np.diag([2.0, -4.0]), gradient).step, [-1, -2])
    step = newton(np.zeros((2, 2)), gradient, radius=3.0).step
    np.testing.assert_allclose(step, -3 * gradient / np.linalg.norm(gradient))


def test_a_scale_moves_along_a_line_and_stays_positive():
    rule, gradient = Newton(Regularizer(np.zeros(2)), log_scale=True), np.ones(2)
    np.testing.assert_allclose(rule.bend(np.array([-1, -0.5]), gradient), [-1, np.log(0.5)])
    np.testing.assert_allclose(rule.bend(np.array([-1, -8.0]), gradient), [-0.1, np.log(0.2)])


@given(seeds, sizes, st.integers(1, 6))
def test_lbfgs_is_scipys_in_scaled_coordinates(seed, size, memory):
    matrix, gradient, rng = quadratic(seed, size)
    steps, rule = rng.normal(size=(4, size)), LBFGS(memory, scalar=False)
    changes, diagonal = steps @ matrix, matrix.diagonal()
    for step, change in zip(steps[:-1], changes[:-1], strict=True):
        rule.remember(step, change)
    point = Point(np.zeros(size), 1.0, gradient, diagonal, (steps[-1], changes[-1]))
    # SciPy's first matrix is the identity.
    unit = np.sqrt(steps[-1] @ changes[-1] / (changes[-1] ** 2 @ (1 / diagonal)) / diagonal)
    inverse = LbfgsInvHessProduct(steps[-memory:] / unit, changes[-memory:] * unit)
    np.testing.assert_allclose(
        rule.propose(point, np.inf).step, -unit * (inverse @ (unit * gradient))
    )


def test_lbfgs_with_no_usable_pair_takes_jacobis_step():
    rule, step = LBFGS(5, scalar=False), np.array([1.0, 2.0])
    rule.remember(step, 7 * step)
    rule.forget()
    point = Point(np.zeros(2), 1.0, np.array([6.0, 16.0]), np.array([2.0, 4.0]), (step, -step))
    proposal = rule.propose(point, radius=1.0)
    np.testing.assert_allclose(proposal.full_step, [-3, -4])
    np.testing.assert_allclose(proposal.step, [-0.6, -0.8])


def test_a_diagonal_lasso_is_soft_thresholding():
    curvature, l1 = np.array([1.0, 2.0, 4.0, 8.0]), np.array([1.0, 1.0, 1.0, 0.0])
    x, optimum = np.array([-2.0, 1.0, 0.0, 0.0]), np.array([3.0, 0.4, -1.0, 0.01])
    step = newton(np.diag(curvature), curvature * (x - optimum), x=x, l1=l1).step
    np.testing.assert_allclose(x + step, [2, 0, -0.75, 0.01])


@given(seeds, st.integers(1, 40), st.sampled_from([0.1, 1.0, 30.0]))
def test_the_active_set_meets_the_optimality_conditions(seed, size, strength):
    matrix, gradient, rng = quadratic(seed, size)
    x = rng.normal(size=size) * (rng.random(size) < 0.5)
    l1 = strength * (rng.random(size) < 0.9)
    w = lasso_step(matrix, gradient, x, l1)
    slope = gradient + matrix @ (w - x)
    np.testing.assert_allclose(slope[w != 0], -(l1 * np.sign(w))[w != 0], atol=1e-9)
    assert (np.abs(slope) <= l1 + 1e-9).all()
