"""Pointwise losses, a family a file. A request names one of those that are registered here."""

from distlearn._costs.losses import base, glm, huber, logistic

LOSSES: dict[str, type[base.Loss]] = {
    "logistic": logistic.Logistic,
    "huber": huber.HuberWithScale,
    "smooth huber": huber.SmoothHuber,
    "gaussian": glm.Gaussian,
    "poisson": glm.Poisson,
    "gamma": glm.Gamma,
    "tweedie": glm.Tweedie,
}
