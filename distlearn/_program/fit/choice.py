"""Turn the `backend` argument into a backend that can serve the fit."""

import inspect
from collections.abc import Iterator
from dataclasses import replace

from distlearn import published
from distlearn._utils.checks import CannotServe
from distlearn.backends._admm import ADMM
from distlearn.backends._base import Backend, Conditions, copy_of
from distlearn.backends._nrc import NRC
from distlearn.backends._quasi_newton import GDC, JC

BY_NAME: dict[str, type[Backend]] = {"nrc": NRC, "jc": JC, "gdc": GDC, "admm": ADMM}


def read_backend(backend: str | Backend) -> Backend:
    if isinstance(backend, str) and backend.lower() in BY_NAME:
        chosen = BY_NAME[backend.lower()]()
    elif isinstance(backend, Backend):
        chosen = copy_of(backend)
    else:
        raise ValueError(
            f"Unknown backend {backend!r}. Use one of {list(BY_NAME)}, or an instance of a class "
            "in distlearn.backends or distlearn.published, or of a subclass of extend.Algorithm."
        )
    chosen._validate()
    return chosen


def choose_backend(backend: str | Backend, conditions: Conditions) -> Backend:
    chosen = read_backend(backend)
    if conditions.changing and conditions.remote:
        raise CannotServe(
            "A changing graph exists only in the simulator, so it cannot serve Dask or a "
            "Federation. Pass one graph, or fit rows that are in memory, with sites=. "
            + _remedy(replace(conditions, remote=False), "In memory, these can")
        )
    if conditions.own_starts and not chosen._takes_own_starts:
        raise CannotServe(
            f"The backend {backend!r} needs one x0 for all agents. Only those in "
            "distlearn.published take an x0 for each agent."
        )
    if conditions.constraints and (conditions.bounds or conditions.l1):
        other = "bounds" if conditions.bounds else "an L1 penalty"
        raise CannotServe(
            f"No backend can serve constraints together with {other}. Drop one of the two. To hold "
            "single entries at given values, bounds whose sides are equal go with any penalty."
        )
    if conditions.coupled and not chosen._shares_x:
        raise CannotServe(
            f"The backend {backend!r} cannot serve a baseline hazard that agents share, since no "
            "agent then has a cost of its own. Use 'nrc', 'jc' or 'gdc', or strata(site) on sites."
        )
    unmet = None if chosen._takes_bounds else conditions.restriction
    if refusal := unmet or chosen._refusal(conditions):
        raise CannotServe(f"The backend {backend!r} cannot serve {refusal}. {_remedy(conditions)}")
    return chosen


def _remedy(conditions: Conditions, opening: str = "These can") -> str:
    if what := conditions.restriction:
        refusal = NRC()._refusal(conditions)
        return (
            f"Only 'nrc' takes {what}, and not with {refusal}." if refusal else "These can: 'nrc'."
        )
    able = [
        repr(name)
        for name, make in BY_NAME.items()
        if not (conditions.own_starts or make()._refusal(conditions))
        and (make._shares_x or not conditions.coupled)
    ]
    able += () if conditions.coupled else _able_recursions(conditions)
    return f"{opening}: {', '.join(able)}." if able else "No backend can."


def _able_recursions(conditions: Conditions) -> Iterator[str]:
    for name in published.__all__:
        kind = getattr(published, name)
        parameters = inspect.signature(kind).parameters
        # The parameters with no default are step sizes, on which no refusal depends.
        steps = {key: 1 for key, each in parameters.items() if each.default is each.empty}
        if not kind(**steps)._refusal(conditions):
            yield f"published.{name}"
        elif "schedule" in parameters and not kind(**steps, schedule="random")._refusal(conditions):
            yield f'published.{name} with schedule="random"'
