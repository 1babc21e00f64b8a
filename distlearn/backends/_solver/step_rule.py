"""How a staged backend turns the mean gradient and curvature into a step."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from distlearn._utils.arrays import Array, norm


class Point(NamedTuple):
    """What is known of the mean cost at x."""

    x: Array
    level: float  # the size of the costs' values, against which rounding is judged
    gradient: Array
    curvature: Array  # as `StepRule.pack` left it
    arrival: tuple[Array, Array] | None = None  # the step to here, and the gradient's change


class Proposal(NamedTuple):
    step: Array  # within the trust radius
    full_step: Array  # to the model's minimiser
    diagonal: Array  # of the curvature
    flat: Array | None = None  # x's part in directions without curvature, if there are any
    ill_conditioned: bool = False


class StepRule(ABC):
    patience: int  # stages without progress, at the level of rounding, before giving up
    exact_curvature = False  # `full_step` can be trusted as the distance to the optimum

    @abstractmethod
    def pack(self, curvature: Array) -> Array:
        """The agents' curvatures as rows of a message."""

    @abstractmethod
    def propose(self, point: Point, radius: float) -> Proposal:
        """A pure function of its arguments and of what has been remembered."""

    def bend(self, step: Array, gradient: Array) -> Array:
        """The step to take in place of a straight one."""
        return step

    def remember(self, step: Array, change: Array) -> None:  # noqa: B027
        """Note an accepted step and the change of the gradient over it."""

    def forget(self) -> None:  # noqa: B027
        """Drop all that was remembered."""


def clip(step: Array, radius: float) -> Array:
    length = norm(step)
    if length <= radius:
        return step
    if not np.isfinite(length):
        step = np.nan_to_num(step) / np.abs(np.nan_to_num(step)).max()
    return step * (radius / norm(step))


def relative_size(step: Array, x: Array, diagonal: Array) -> float:
    """The step's length beside x's, both plainly and in units that curvature makes alike."""
    unit = np.sqrt(diagonal / diagonal.max())
    weighted = norm(unit * step) / max(norm(unit * x), 1e-3 * unit.min())
    return float(max(norm(step) / max(1, norm(x)), weighted))


def distance_left(point: Point, proposal: Proposal, slope_unit: float) -> float:
    """The relative distance to the optimum, by three measures that each can be fooled alone.

    Near a kink every step is short, but the slope is not. Far from the origin a step is short
    beside x, but its gain is not beside the cost.
    """
    x, step = point.x, proposal.full_step
    slope = np.max(np.abs(point.gradient) - 1e-15 * proposal.diagonal * max(1, norm(x)))
    resolved = np.where(np.abs(step) > 1e-15 * np.abs(x), step, 0)
    gain = min(abs(point.gradient @ resolved), resolved**2 @ proposal.diagonal)
    # Costs with a unit for their slope have standardised coordinates, which need no weighing.
    size = relative_size(step, x, proposal.diagonal if slope_unit == np.inf else np.ones(len(x)))
    return float(max(size, slope / slope_unit, gain / (point.level + 1e-8)))
