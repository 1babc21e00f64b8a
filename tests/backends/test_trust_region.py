"""The trust region and its stopping rule, fed with reports by hand."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

from distlearn._costs.regularizer import Regularizer
from distlearn._utils.triangles import pack
from distlearn.backends._base import StopReason
from distlearn.backends._solver.decision import StageDecision, TrustRegionState
from distlearn.backends._solver.lbfgs import LBFGS
from distlearn.backends._solver.newton import Newton
from distlearn.backends._solver.trust_region import TrustRegion

NO_PENALTY = Regularizer(np.zeros(2))
HESSIAN, GRADIENT = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([-4.0, -7.0])
STEP = np.array([1.0, 2.0])  # Newton's, from 0
PREDICTED = 18.0  # by the tangent, over that step


def report(gradient=GRADIENT, hessian=HESSIAN, remainder=0.0, value=1.0, broken=0.0):
    header = [broken, remainder, value, abs(value), np.abs(gradient).max()]
    return np.r_[header, gradient, pack(hessian[None])[0] if hessian.ndim == 2 else hessian]


def make(rule=None, x=(0.0, 0.0), tol=1e-8):
    return TrustRegion(rule or Newton(NO_PENALTY), np.array(x), tol, NO_PENALTY, np.inf)


def advance(region, mean):
    region.adopt(StageDecision.from_fields(region.propose(mean)))
    return region.last


@pytest.fixture
def region():
    """At 0, with Newton's step on trial."""
    region = make()
    advance(region, report())
    return region


def test_a_quadratic_takes_one_step(region):
    np.testing.assert_allclose(region.trial, STEP)
    assert region.last.state.predicted_decrease == pytest.approx(PREDICTED)
    decision = advance(region, report(GRADIENT + HESSIAN @ region.trial, remainder=PREDICTED / 2))
    assert decision.stop_reason is StopReason.CONVERGED
    assert decision.state.decrease == pytest.approx(PREDICTED / 2)
    np.testing.assert_allclose(region.x, STEP)


@pytest.mark.parametrize(("share", "accept"), [(0.89, True), (0.91, False)])
def test_a_step_must_gain_a_tenth_of_the_prediction(region, share, accept):
    assert advance(region, report(remainder=share * PREDICTED)).accept is accept
    np.testing.assert_allclose(region.x, accept * STEP)


@pytest.mark.parametrize(("share", "kept"), [(0.95, 0.5), (2, 0.25), (1e6, 0.1)])
def test_a_rejected_step_backs_off_to_the_parabolas_minimum(region, share, kept):
    decision = advance(region, report(remainder=share * PREDICTED))
    np.testing.assert_allclose(decision.step, kept * STEP)
    assert decision.state.radius == pytest.approx(kept * np.linalg.norm(STEP))
    assert decision.state.predicted_decrease == pytest.approx(kept * PREDICTED)


def test_one_broken_agent_rejects_a_step_or_ends_a_start(region):
    decision = advance(region, report(broken=1e-3))
    assert not decision.accept and decision.stop_reason is None
    np.testing.assert_allclose(decision.step, STEP / 10)
    assert advance(make(), report(broken=1e-3)).stop_reason is StopReason.DIVERGED


@pytest.mark.parametrize(("tol", "reason"), [(1e-8, StopReason.STALLED), (0, None)])
def test_endless_rejections_stall_unless_tol_is_zero(tol, reason):
    region = make(x=(1.0, 1.0), tol=tol)
    advance(region, report())
    reasons = [advance(region, report(broken=1.0)).stop_reason for _ in range(50)]
    assert reasons[-1] is reason and not any(reasons[:24])


def test_proposing_and_endorsing_change_nothing():
    region = make(LBFGS(5, scalar=False))
    advance(region, report(hessian=HESSIAN.diagonal()))
    mean, other = (report(share * GRADIENT, HESSIAN.diagonal()) for share in (0.5, -0.2))
    first = region.propose(mean)
    assert not region.endorses(region.propose(other), mean)
    np.testing.assert_equal(region.propose(mean), first)


@pytest.mark.parametrize(
    ("theirs", "mine", "endorsed"),
    [
        ({}, {"gradient": 1.05 * GRADIENT}, True),
        ({}, {"gradient": 1.2 * GRADIENT}, False),
        ({}, {"remainder": 0.93 * PREDICTED}, True),
        ({}, {"remainder": 0.97 * PREDICTED}, False),
        ({}, {"broken": 0.1}, False),
        ({"broken": 0.1}, {"remainder": 0.87 * PREDICTED}, True),
        ({"broken": 0.1}, {"remainder": 0.83 * PREDICTED}, False),
        ({"gradient": 1e-12 * GRADIENT}, {"gradient": -1e-12 * GRADIENT}, True),
    ],
)
def test_only_a_close_decision_is_endorsed(region, theirs, mine, endorsed):
    assert bool(region.endorses(region.propose(report(**theirs)), report(**mine))) is endorsed


def test_an_abstention_is_always_endorsed(region):
    assert StageDecision.from_fields(region.abstain()).abstained
    assert region.endorses(region.abstain(), report(broken=1.0))


@pytest.mark.parametrize("reason", [None, *StopReason])
def test_a_decision_survives_its_fields(reason):
    state = TrustRegionState(*range(len(TrustRegionState._fields)))
    for accept, *flags in product([False, True], repeat=4):
        arrays = (GRADIENT, -STEP) if accept else (None, None)
        decision = StageDecision(accept, STEP, state, *arrays, reason, *flags)
        np.testing.assert_equal(StageDecision.from_fields(decision.to_fields()), decision)


@pytest.mark.parametrize("exact", [True, False])
def test_rosenbrocks_cost_falls_at_each_step_to_its_minimum(exact):
    region = make(None if exact else LBFGS(20, scalar=False), x=(-1.2, 1.0))
    for _ in range(200):
        x, trial = region.x, region.trial
        remainder = rosen(trial) - rosen(x) - rosen_der(x) @ (trial - x)
        hessian = rosen_hess(trial) if exact else rosen_hess(trial).diagonal()
        if advance(region, report(rosen_der(trial), hessian, remainder, rosen(trial))).stop_reason:
            break
        assert rosen(region.x) <= rosen(x)
    assert region.last.stop_reason is StopReason.CONVERGED
    np.testing.assert_allclose(region.x, 1, rtol=1e-8)
