"""Huber regression's part of the set-up: a centre and a scale for y that outliers cannot move."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from distlearn._costs.losses.huber import HuberWithScale, SmoothHuber
from distlearn._network.steps import Total
from distlearn._program.coordinates import Coded, Target
from distlearn._program.linear import ABSOLUTE_ROUNDING, NO_WEIGHT, LinearTask, weighted_rows
from distlearn._program.task import Batch
from distlearn._rows.rows import Shard
from distlearn._utils.arrays import Array
from distlearn._utils.checks import InputError
from distlearn.backends._base import Backend

JITTER = 1e-14


@dataclass(frozen=True, kw_only=True)
class HuberTask(LinearTask):
    epsilon: float | None  # None for the smooth loss
    beta: float

    def code_targets(self, batch: Batch, backend: Backend) -> Generator[Any, Any, Coded]:
        shards, target = weighted_rows(list(batch.data)), Target()
        if backend._tuning_free:
            target = yield from self._agree_on_units(shards)
            shards = [
                [rows.with_targets((rows.targets - target.centre) / target.scale) for rows in shard]
                for shard in shards
            ]
        if self.epsilon is not None:
            return Coded(shards, target, HuberWithScale(self.epsilon), 2.0)
        beta = self.beta / target.scale
        return Coded(shards, target, SmoothHuber(beta), 2 / (1 + beta))

    def _agree_on_units(self, shards: list[Shard]) -> Generator[Any, Any, Target]:
        held = [
            (
                np.concatenate([np.empty(0), *(rows.targets for rows in shard)]),
                np.concatenate([np.empty(0), *(rows.weights for rows in shard)]),
            )
            for shard in shards
        ]
        centres = yield Total([_summary(y, weights) for y, weights in held], _pool)
        if centres is None:
            raise InputError(NO_WEIGHT)
        centre = centres[0] if self.intercept else 0.0
        # Deviations at the level of rounding say nothing of the spread.
        deviations = [(np.abs(y - centre), weights) for y, weights in held]
        least = min(JITTER * abs(centre), ABSOLUTE_ROUNDING)
        real = [(size[size > least], weights[size > least]) for size, weights in deviations]
        logs = yield Total([_summary(np.log(size), weights) for size, weights in real], _pool)
        scale = (abs(centre) or 1.0) if logs is None else float(np.exp(min(logs)))
        return Target(centre=centre, scale=scale)


def _summary(values: Array, weights: Array) -> list[tuple[float, float, float]]:
    """The weight, the mean of the middle fifth, and the mean. Lists add up to a list of these."""
    if not len(values):
        return []
    order = np.argsort(values)
    ends = np.cumsum(weights[order])
    shares = np.diff(np.clip(ends / ends[-1], 0.4, 0.6), prepend=0.4) * 5
    pivot = values[order[shares.argmax()]]  # so that a constant comes out exactly
    middle = pivot + shares @ (values[order] - pivot)
    return [(float(ends[-1]), float(middle), float(weights @ values / ends[-1]))]


def _pool(summaries: list[tuple[float, float, float]]) -> tuple[float, float] | None:
    """The median of the agents' middles, and the overall mean."""
    if not summaries:
        return None
    weights, middles, means = np.array(sorted(summaries, key=lambda each: each[1])).T
    ends = np.cumsum(weights)
    return float(middles[np.searchsorted(ends, ends[-1] / 2)]), float(weights @ means / ends[-1])
