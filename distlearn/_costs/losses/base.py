"""What a pointwise loss supplies. Arrays are (chunks, rows), or (chunks, margins, rows)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from distlearn._utils.arrays import Array


class ScaleTerms(NamedTuple):
    """Derivatives in the logarithm of a jointly fitted scale."""

    slope: Array
    cross: Array  # with the margin
    second: Array


class Derivatives(NamedTuple):
    value: Array
    slope: Array
    second: Callable[[int, int], Array]  # on demand: all pairs of many margins would not fit
    scale: ScaleTerms | None = None
    memory: Any = None  # handed back to `surrogate` once the descent has moved here


class Loss(ABC):
    """A row's loss as a function of its margins."""

    n_margins = 1
    fits_scale = False

    @abstractmethod
    def exact(self, margins: Array, targets: Array, log_scale: Array) -> Derivatives:
        """Value and derivatives. `log_scale` is (chunks, 1), or empty without `fits_scale`."""

    def surrogate(
        self, margins: Array, targets: Array, log_scale: Array, memory: Any
    ) -> Derivatives:
        """The same, with second derivatives that may differ to guide a descent from afar."""
        return self.exact(margins, targets, log_scale)
