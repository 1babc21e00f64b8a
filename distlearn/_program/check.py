"""What a task checks for itself, whichever backend runs. No check shares a backend's rules."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from distlearn._utils.arrays import Array
from distlearn.backends._base import StopReason

if TYPE_CHECKING:
    from distlearn._program.task import Problem


@dataclass
class Findings:
    """The places in X, or in the summary, that a warning should name."""

    collinear_columns: tuple[int, ...] = ()
    separating_terms: tuple[int, ...] = ()


class Check(ABC):
    diagnoses_limit = False

    def __init__(self) -> None:
        self.findings = Findings()

    def whiten(self, x: Array) -> Generator[Any, Any, "Problem | None"]:
        """The same problem in better coordinates and starting from x, if it needs them."""
        yield from ()
        return None

    def observe(self, x: Array) -> None:  # noqa: B027
        """Note the batch's estimates after an iteration."""

    @abstractmethod
    def judge(self, x: Array, claim: StopReason, tol: float) -> Generator[Any, Any, StopReason]:
        """Confirm the ending that the backend claims at x, or replace it with the true one."""

    def diagnose_limit(self, x: Array) -> Generator[Any, Any, StopReason | None]:
        """Why the iterations ran out, if more of them would not help."""
        yield from ()
        return None


def gradient_tolerance(tol: float) -> float:
    """The share of its terms' total size that a gradient may keep at an accepted optimum.

    `tol` bounds a distance relative to x, and x is seldom over 100 in standardised coordinates.
    The floor is the accuracy that a converged fit promises when rounding keeps it from `tol`.
    """
    return float(max(min(100 * tol, np.sqrt(tol)), 1e-6))
