"""A loss is one class and one line of registration, and so is a protocol."""

from dataclasses import dataclass

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from distlearn import DistributedHuberRegressor, DistributedLogisticRegression, Faults
from distlearn._costs.losses import LOSSES
from distlearn._costs.losses.base import Derivatives, Loss, Targets
from distlearn._estimators.predictor import Objective
from distlearn._network.protocols import PROTOCOLS
from distlearn._network.protocols.base import AveragingProtocol
from distlearn.backends import NRC
from tests.oracles import BACKENDS, classification, error, pooled_logistic


class Exponential(Loss):
    """Waiting times whose mean is the exponential of the margin."""

    targets = Targets.AMOUNTS
    typical_curvature = 1.0

    def adapt(self, summary, separable_penalty):
        loss = Exponential()
        loss.start = np.log(summary.centre or 1)
        return loss

    def encode(self, y, offsets):
        return y / np.exp(self.start), offsets

    def exact(self, margins, targets, log_scale):
        ratio = targets * np.exp(-margins[:, 0])
        return Derivatives(ratio + margins[:, 0], (1 - ratio)[:, None], lambda a, b: ratio)


class Waiting(DistributedHuberRegressor):
    def _objective(self):
        return Objective("waiting", {}, ridge=0.0)


@pytest.mark.parametrize(
    "parameters",
    [*({"backend": backend} for backend in BACKENDS), {"faults": Faults(loss=0.3)}],
    ids=str,
)
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_a_new_loss_has_the_right_fit_and_errors(parameters, cov_type, monkeypatch):
    monkeypatch.setitem(LOSSES, "waiting", Exponential)
    X, _ = classification()
    y = np.random.default_rng(0).exponential(1e6 * np.exp(X[:, 0]))
    table = Waiting(cov_type=cov_type, random_state=0, **parameters).fit(X, y).summary()
    glm = sm.GLM(y, sm.add_constant(X), sm.families.Gamma(sm.families.links.Log()))
    estimates = glm.fit(tol=1e-14).params
    bread = np.linalg.inv(-glm.hessian(estimates, scale=1, observed=True))
    scores = glm.score_obs(estimates, scale=1)
    expected = bread if cov_type == "nonrobust" else bread @ scores.T @ scores @ bread
    assert_allclose(table["coef"], estimates, atol=1e-6)
    assert_allclose(table["std_err"], np.sqrt(expected.diagonal()), rtol=1e-6)


@dataclass(frozen=True)
class PlainConsensus(AveragingProtocol):
    in_rounds = True

    def average(self, link, step):
        values = step.reports
        for _ in range(30):
            values = link.mix(values)
        at_root = values[link.agents == link.network.tree.root]
        reply = link.broadcast(step.rule.propose(at_root[0]) if len(at_root) else None)
        return reply._replace(estimates=values[:, step.tracked])


def test_a_new_protocol_serves_and_is_refused_where_it_cannot(monkeypatch):
    monkeypatch.setitem(PROTOCOLS, "plain", PlainConsensus)
    X, y = classification()
    model = DistributedLogisticRegression(backend=NRC(averaging="plain"), partition="sorted")
    assert error(model.fit(X, y), pooled_logistic(X, y)) < 1e-6
    assert model.n_rounds_ > 60
    with pytest.raises(ValueError, match="faults with plain averaging, only with push-sum or tree"):
        model.set_params(faults=Faults(loss=0.1)).fit(X, y)
