"""Logistic regression's part of the set-up."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from distlearn._checks import InputError
from distlearn._costs.base import Array
from distlearn._costs.logistic import Logistic
from distlearn._costs.multinomial import Multinomial
from distlearn._costs.rows import Rows
from distlearn._network.graph import list_names
from distlearn._network.steps import Total
from distlearn._program.classes import Census
from distlearn._program.frame import Coded, Target
from distlearn._program.linear import NO_WEIGHT, LinearTask, weighted_rows
from distlearn._program.task import Batch

TYPICAL_CURVATURE = 0.05


@dataclass(frozen=True, kw_only=True)
class LogisticTask(LinearTask):
    class_weight: Any

    def code_targets(self, batch: Batch, rescale: bool) -> Generator[Any, Any, Coded]:
        shards = [[_Labelled(rows) for rows in shard] for shard in weighted_rows(list(batch.data))]
        census: Census = yield Total(
            [
                sum((each.census(agent) for each in shard), Census({}, {}))
                for agent, shard in zip(batch.agents, shards, strict=True)
            ]
        )
        if not census.weights:
            raise InputError(NO_WEIGHT)
        classes = census.classes(batch.names)
        class_weights = self._class_weights(classes, census)
        warnings = census.spelling_warnings(batch.names)
        codes = [-1, 1] if len(classes) == 2 else range(len(classes))
        code_of = dict(zip(classes.tolist(), codes, strict=True))
        coded = [[each.coded(code_of) for each in shard] for shard in shards]
        if len(classes) == 2:
            target = Target(classes=classes, class_weights=class_weights, warnings=warnings)
            return Coded(coded, target, Logistic(), TYPICAL_CURVATURE)
        # Contrasts would not keep an L1 penalty as it is.
        basis = np.eye(len(classes)) if self.l1 else helmert(len(classes))
        target = Target(basis, classes, class_weights, warnings=warnings)
        return Coded(coded, target, Multinomial(basis), TYPICAL_CURVATURE / len(classes))

    def _class_weights(self, classes: Array, census: Census) -> Array | None:
        if self.class_weight is None:
            return None
        labels = classes.tolist()
        if self.class_weight == "balanced":
            counts = np.array([census.weights[label] for label in labels])
            return counts.mean() / counts
        unknown = [label for label in self.class_weight if label not in census.weights]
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
