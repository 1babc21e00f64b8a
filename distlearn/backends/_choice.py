"""Turn the `backend` argument into a backend that can serve the fit."""

from collections.abc import Callable
from typing import Any

from sklearn.base import clone

from distlearn.backends._admm import ADMM
from distlearn.backends._base import Backend, Conditions
from distlearn.backends._nrc import NRC
from distlearn.backends._quasi_newton import GDC, JC

BY_NAME: dict[str, Callable[[], Backend]] = {"nrc": NRC, "jc": JC, "gdc": GDC, "admm": ADMM}


def choose_backend(backend: Any, conditions: Conditions) -> Backend:
    if isinstance(backend, str) and backend.lower() in BY_NAME:
        chosen = BY_NAME[backend.lower()]()
    elif isinstance(backend, Backend):
        chosen = clone(backend)
    else:
        raise ValueError(
            f"Unknown backend {backend!r}. Use one of {list(BY_NAME)}, or an instance of a class "
            "in distlearn.backends or distlearn.published."
        )
    chosen._validate()
    if chosen._tuning_free and conditions.own_starts:
        raise ValueError(
            f"The backend {backend!r} needs one x0 for all agents. Only those in "
            "distlearn.published take an x0 for each agent."
        )
    if refusal := chosen._refusal(conditions):
        able = [name for name, make in BY_NAME.items() if not make()._refusal(conditions)]
        remedy = f"These can: {', '.join(map(repr, able))}." if able else "No backend can."
        raise ValueError(f"The backend {backend!r} cannot serve {refusal}. {remedy}")
    return chosen
