"""Logistic regression's part of the set-up."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from distlearn._costs.losses.logistic import Logistic
from distlearn._costs.losses.multinomial import Multinomial
from distlearn._network.steps import Total
from distlearn._program.classes import Census
from distlearn._program.coordinates import Coded, Target
from distlearn._program.linear import NO_WEIGHT, LinearTask, weighted_rows
from distlearn._program.task import Batch
from distlearn._rows.rows import Rows, Shard
from distlearn._utils.arrays import Array
from distlearn._utils.checks import InputError, list_names
from distlearn.backends._base import Backend

TYPICAL_CURVATURE = 0.05
# A class with no weight has its optimal intercept at minus infinity. At this one, its probability
# is already lost in the rounding of the others'.
ABSENT_LOG_ODDS = -40.0


@dataclass(frozen=True, kw_only=True)
class LogisticTask(LinearTask):
    class_weight: Any

    def code_targets(self, batch: Batch, backend: Backend) -> Generator[Any, Any, Coded]:
        shards = [[_Labelled(rows) for rows in shard] for shard in batch.data]
        parts = [
            sum((each.census(agent) for each in shard), Census({}, {}))
            for agent, shard in zip(batch.agents, shards, strict=True)
        ]
        if self.real_sites:
            parts = list(map(Census.with_coding, parts, batch.agents))
        census: Census = yield Total(parts)
        if not any(census.weights.values()):
            raise InputError(NO_WEIGHT)
        classes = census.classes(batch.names)
        self.check_size(batch.load, backend, len(classes))
        counts = np.array([census.weights[label] for label in classes.tolist()])
        class_weights = self._class_weights(classes.tolist(), counts)
        warnings = census.spelling_warnings(batch.names) or census.coding_warnings(batch.names)
        codes = [-1, 1] if len(classes) == 2 else range(len(classes))
        code_of = dict(zip(classes.tolist(), codes, strict=True))
        coded = weighted_rows([[each.coded(code_of) for each in shard] for shard in shards])
        target = Target(classes=classes, class_weights=class_weights, warnings=warnings)
        absent = (counts if class_weights is None else counts * class_weights) == 0
        if absent.all():
            raise InputError(
                "No row has weight: class_weight is zero for every class that has rows."
            )
        # Without an intercept the optimum is finite, whatever the classes weigh.
        return self._with_loss(coded, target, absent & self.intercept)

    def count_margins(self, n_classes: int) -> int:
        return n_classes if self.l1 and n_classes > 2 else max(n_classes - 1, 1)

    def _with_loss(self, shards: list[Shard], target: Target, absent: Array) -> Coded:
        n_classes, n_present = len(absent), int(np.sum(~absent))
        offsets = ABSENT_LOG_ODDS * absent if absent.any() else None
        if offsets is not None:
            centre = np.diff(offsets) if n_classes == 2 else offsets
            target = replace(target, absent=absent, centre=centre)
        if n_present == 1:
            target = replace(target, class_weights=np.zeros(n_classes))
        if n_classes == 2:
            return Coded(shards, target, Logistic(), TYPICAL_CURVATURE, n_present == 1)
        # Contrasts would not keep an L1 penalty as it is.
        contrasts = np.eye(n_present) if self.l1 or n_present == 1 else helmert(n_present)
        basis = np.zeros((len(contrasts), n_classes))
        basis[:, ~absent] = contrasts
        loss, curvature = Multinomial(basis, offsets), TYPICAL_CURVATURE / n_present
        return Coded(shards, replace(target, basis=basis), loss, curvature, n_present == 1)

    def _class_weights(self, labels: list[Any], counts: Array) -> Array | None:
        if self.class_weight is None:
            return None
        if self.class_weight == "balanced":
            mean = counts[counts > 0].mean()
            return np.divide(mean, counts, out=np.zeros(len(counts)), where=counts > 0)
        unknown = [label for label in self.class_weight if label not in labels]
        if unknown and any(label not in self.class_weight for label in labels):
            raise InputError(
                f"class_weight names {list_names(unknown)}, which y does not hold. "
                f"The classes are {list_names(labels)}."
            )
        return np.array([self.class_weight.get(label, 1.0) for label in labels], dtype=float)


class _Labelled:
    """Rows whose labels are numbered as their own agent met them."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.numbers, labels = pd.factorize(rows.targets)
        self.labels = np.asarray(labels, dtype=rows.targets.dtype)

    def census(self, agent: int) -> Census:
        return Census.of(agent, self.labels, np.bincount(self.numbers, self.rows.weights))

    def coded(self, code_of: dict[Any, int]) -> Rows:
        codes = np.array([code_of[label] for label in self.labels.tolist()], dtype=np.int32)
        return self.rows.with_targets(codes[self.numbers])
