"""Run several backends on one problem, and measure each against the optimum."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from distlearn._comparison.problems import ComparedProblem, CostProblem, EstimatorProblem
from distlearn._comparison.result import Comparison, Reading
from distlearn._engines.history import Snapshot, present
from distlearn._estimators.base import DistributedLinearModel
from distlearn._utils.arrays import Array
from distlearn._utils.checks import check_count, check_number
from distlearn.backends._base import StopReason

ZERO = 1e-13  # an optimum this short cannot be told from 0


def compare_backends(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    *,
    backends: Sequence[Any] | Mapping[Hashable, Any] = ("nrc", "jc", "gdc", "admm"),
    max_rounds: int = 20_000,
    target: float = 1e-10,
    **fit_params: Any,
) -> Any:
    """Run each backend on the same graph and split, until it is within ``target`` of the optimum.

    The error is the papers' relative MSE: the mean over agents of ‖x_i − x*‖² / ‖x*‖², where x* is
    a tight one-agent NRC fit, and x holds the coefficients and intercepts. If x* is 0, the error
    is not divided. A backend that diverges gets its row.

    Parameters
    ----------
    estimator : distlearn estimator, or list of costs
        It is left unchanged. ``target`` and ``max_rounds`` replace its ``tol`` and ``max_rounds``.
        Costs are as for ``minimize``, and go without ``X`` and ``y``.
    X, y : array-like, default=None
        As for ``fit``, in memory.
    backends : list or dict, default=("nrc", "jc", "gdc", "admm")
        Names or backend objects, or a dict from label to either.
    max_rounds : int, default=20_000
        The limit for each backend.
    target : float, default=1e-10
        The relative MSE at which a run ends. With 0, it goes on to its limit.
    **fit_params
        For an estimator, ``sample_weight`` and ``sites``. For costs, ``x0`` and optionally
        ``topology``, ``faults``, ``max_iter`` and ``random_state``.

    Returns
    -------
    comparison
        It prints as its ``table``, a DataFrame with a row a backend: ``reached``; ``rounds``,
        ``bytes`` and ``seconds`` to the target, or NaN; and the final ``relative_mse``, infinite
        after an overflow. ``curves`` has a row for each iteration of each backend, and
        ``plot(x="rounds", ax=None)`` draws them.

    Examples
    --------
    >>> from distlearn import DistributedHuberRegressor, compare_backends
    >>> from distlearn.datasets import load_housing
    >>> X, y = load_housing(return_X_y=True)
    >>> model = DistributedHuberRegressor(random_state=0)
    >>> compare_backends(model, X[:, :4], y, backends=["nrc", "jc"]).table["reached"].to_dict()
    {'nrc': True, 'jc': True}
    """
    check_count(max_rounds, "max_rounds", 1)
    check_number(target, "target", 0)
    labelled = _labelled(backends)
    kind = EstimatorProblem if isinstance(estimator, DistributedLinearModel) else CostProblem
    problem: ComparedProblem = kind(estimator, X, y, fit_params)
    for backend in labelled.values():  # so that a refusal comes before any long run
        problem.run(backend, 1, None)
    optimum = problem.optimum()
    readings = {
        label: _measure(problem, backend, optimum, max_rounds, target)
        for label, backend in labelled.items()
    }
    return Comparison(readings, target)


def _labelled(backends: Any) -> dict[Hashable, Any]:
    if isinstance(backends, str) or not np.iterable(backends):
        raise ValueError(
            f"backends must be a list, or a dict from label to backend; got {backends!r}."
        )
    labelled = dict(backends) if isinstance(backends, Mapping) else {}
    for backend in () if isinstance(backends, Mapping) else backends:
        label = name = " ".join(str(backend).split())
        copies = 1
        while label in labelled:
            copies += 1
            label = f"{name} ({copies})"
        labelled[label] = backend
    if not labelled:
        raise ValueError("backends is empty. Name at least one, such as ['nrc'].")
    return labelled


def _measure(
    problem: ComparedProblem, backend: Any, optimum: Array, max_rounds: int, target: float
) -> list[Reading]:
    readings: list[Reading] = []
    unit = optimum @ optimum if np.linalg.norm(optimum) > ZERO else 1.0

    def observe(snapshot: Snapshot) -> bool:
        error = np.mean(np.sum((present(snapshot.agent_x) - optimum) ** 2, axis=1)) / unit
        readings.append(Reading(snapshot.rounds, snapshot.bytes, snapshot.seconds, float(error)))
        return bool(error <= target)

    if problem.run(backend, max_rounds, observe) is StopReason.DIVERGED and readings:
        readings[-1] = readings[-1]._replace(relative_mse=np.inf)
    return readings
