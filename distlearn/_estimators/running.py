"""What `fit` and `minimize` share: plan a run, and put its ending into words."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_random_state

from distlearn._checks import check_count, check_number
from distlearn._engines.hazards import Hazards
from distlearn._engines.watch import Run
from distlearn._network.graph import Network, list_names
from distlearn._program.choice import choose_backend
from distlearn._program.program import Plan
from distlearn._program.task import CostTask, Task
from distlearn.backends._base import Conditions, Ending


class Seeds(NamedTuple):
    """Separate streams, so that a change of backend or faults keeps the graph and the split."""

    graph: np.random.Generator
    split: np.random.Generator
    faults: np.random.Generator

    @classmethod
    def of(cls, random_state: Any) -> "Seeds":
        return cls(*np.random.default_rng(draw_seed(random_state)).spawn(3))


def draw_seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    return int(check_random_state(random_state).randint(2**31 - 1))


def make_plan(
    task: Task,
    backend: Any,
    network: Network,
    hazards: Hazards,
    tol: float,
    max_iter: int | None,
    max_rounds: int | None,
    **conditions: Any,
) -> Plan:
    check_number(tol, "tol", 0)
    check_count(max_iter, "max_iter", 1, optional=True)
    check_count(max_rounds, "max_rounds", 1, optional=True)
    asked = Conditions(
        directed=network.directed,
        faults=hazards.in_use(),
        **conditions,
    )
    chosen = choose_backend(backend, asked)
    averaging, asynchronous = chosen._averaging(asked), chosen._asynchronous(asked)
    return Plan(
        task, chosen, averaging, asynchronous, tol, max_iter or chosen._max_iter, max_rounds
    )


def explain(plan: Plan, run: Run) -> str:
    """The cause of the run's ending, and the remedy."""
    backend, ending = plan.backend, run.outcome.ending
    name = type(backend).__name__
    if ending is Ending.CONVERGED:
        return f"{name} converged."
    if ending is Ending.DIVERGED and backend._tuning_free:
        return "The cost or its derivatives are NaN or overflow at the starting point."
    if ending is Ending.SEPARATED:
        return (
            "The classes show perfect or quasi-complete separation, or come very near it, so with "
            "no penalty the coefficients grow without bound. Use a finite C."
        )
    if ending is Ending.AMBIGUOUS:
        return (
            "Some columns are collinear, or so nearly that float64 cannot settle their "
            "coefficients. Drop redundant columns, or strengthen the penalty."
        )
    return f"{name} {_shortfall(plan, run)} {backend._advice()}".strip()


def _shortfall(plan: Plan, run: Run) -> str:
    if run.outcome.ending is Ending.DIVERGED:
        return "diverged: its estimates overflowed."
    if run.outcome.ending is Ending.STALLED and isinstance(plan.task, CostTask):
        return (
            "did not converge: it can make no further progress. Check that the costs are smooth, "
            "convex and bounded below, and that their gradients are right."
        )
    if run.outcome.ending is Ending.STALLED:
        return (
            "did not converge: rounding hides any further progress, so the problem is "
            "ill-conditioned or not smooth. Drop nearly collinear columns or raise the penalty."
        )
    if run.outcome.ending is Ending.MAX_ITER:
        return f"did not converge in max_iter={plan.max_iter} iterations. Raise max_iter."
    limit = f"max_rounds={plan.max_rounds}" if plan.max_rounds else "the default max_rounds"
    phase = ", and the agents had not agreed on the set-up" if run.outcome.x is None else ""
    cause = " Links may be dead, or lose too many packets." if plan.asynchronous else ""
    return f"did not converge within {limit} ({run.rounds} rounds){phase}.{cause} Raise max_rounds."


def explain_losses(network: Network, run: Run) -> str:
    lost = list_names((network.names[agent] for agent in run.lost), most=50)
    return f"Agents {lost} crashed and are lost. The result leaves out all that they held."
