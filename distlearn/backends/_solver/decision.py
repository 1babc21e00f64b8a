"""What ends a stage. One agent works it out, and all adopt it."""

from typing import NamedTuple

import numpy as np

from distlearn._network.steps import Fields
from distlearn._utils.arrays import Array
from distlearn.backends._base import StopReason


class TrustRegionState(NamedTuple):
    """The few numbers that one stage hands to the next."""

    radius: float
    stretch: float = 1.0  # the factor on the rule's step
    step_length: float = 0.0  # of the step on trial
    predicted_decrease: float = np.inf  # by the tangent, over that step
    value: float = np.nan  # the mean cost at x
    first_magnitude: float = 0.0  # the mean absolute cost at the start
    decrease: float = 0.0  # since the start
    distance: float = np.inf  # the estimated relative distance to the optimum
    best_distance: float = np.inf
    idle: float = 0  # the number of stages in a row that made no progress
    lowest_curvature: float = np.inf  # along steps near the optimum, relative to the diagonal
    highest_curvature: float = 0.0
    gradient_size: float = 0.0  # the mean of the largest entries of the agents' own gradients


class StageDecision(NamedTuple):
    accept: bool  # The trial point becomes x.
    step: Array  # to the next trial point
    state: TrustRegionState
    gradient: Array | None = None  # the proposer's estimate, so that all remember the same
    flat: Array | None = None  # x's part in directions without curvature, when the descent stops
    stop_reason: StopReason | None = None
    abstained: bool = False  # The estimates would not settle, so an exact sum must decide.
    ill_conditioned: bool = False
    forget: bool = False  # The step rule is to drop what it remembers.

    def to_fields(self) -> Fields:
        flags = self.accept, self.abstained, self.ill_conditioned, self.forget
        codes = np.array([self.stop_reason or 0, np.packbits(flags)[0]], dtype=np.int64)
        return self.step, self.gradient, self.flat, np.array(self.state, dtype=float), codes

    @classmethod
    def from_fields(cls, fields: Fields) -> "StageDecision":
        step, gradient, flat, state, codes = fields
        assert step is not None and state is not None and codes is not None
        reason, bits = codes.tolist()
        # `packbits` puts the first flag in the highest bit of a byte.
        accept, abstained, ill_conditioned, forget = (bool(bits & 128 >> i) for i in range(4))
        return cls(
            accept=accept,
            step=step,
            state=TrustRegionState(*state),
            gradient=gradient,
            flat=flat,
            stop_reason=StopReason(reason) if reason else None,
            abstained=abstained,
            ill_conditioned=ill_conditioned,
            forget=forget,
        )
