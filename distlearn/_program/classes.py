"""Agree on the classes and their total weights."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from distlearn._checks import InputError
from distlearn._costs.base import Array
from distlearn._network.graph import list_names

SITES_NAMED = 3


@dataclass(frozen=True)
class Census:
    weights: dict[Any, float]  # by label
    holders: dict[Any, tuple[int, ...]]  # a few agents that have each label, for messages
    dtypes: frozenset[str] = frozenset()

    @classmethod
    def of(cls, agent: int, labels: Array, weights: Array) -> "Census":
        plain = [each.item() if isinstance(each, np.generic) else each for each in labels]
        dtypes = frozenset([labels.dtype.str] if plain else [])
        return cls(dict(zip(plain, weights, strict=True)), dict.fromkeys(plain, (agent,)), dtypes)

    def __add__(self, other: "Census") -> "Census":
        weights, holders = dict(self.weights), dict(self.holders)
        for label, weight in other.weights.items():
            weights[label] = weights.get(label, 0.0) + weight
            holders[label] = tuple(sorted({*holders.get(label, ()), *other.holders[label]}))
            holders[label] = holders[label][:SITES_NAMED]
        return Census(weights, holders, self.dtypes | other.dtypes)

    def classes(self, names: Sequence[Hashable]) -> Array:
        kinds = {_kind(label): label for label in reversed(self.weights)}
        if len(kinds) > 1:
            examples = " but ".join(self._where(label, names) for label in kinds.values())
            raise InputError(f"The labels are of mixed types: {examples}. Give them all one type.")
        if len(self.weights) == 1:
            raise InputError(
                f"The rows that have weight hold only one class, {list_names(self.weights)}. "
                "A classifier needs at least two classes."
            )
        labels, dtype = sorted(self.weights), np.result_type(*self.dtypes)
        # Numbers that came as objects are given a numeric type, which scikit-learn's metrics need.
        return np.array(labels, dtype=None if dtype.kind == "O" and Real in kinds else dtype)

    def spelling_warnings(self, names: Sequence[Hashable]) -> tuple[str, ...]:
        spellings = defaultdict(list)
        for label in self.weights:
            if isinstance(label, str):
                spellings["".join(label.split()).casefold()].append(label)
        return tuple(
            f"These labels differ only in case or spaces, and are fitted as separate classes: "
            f"{'; '.join(self._where(label, names) for label in sorted(labels))}."
            for labels in spellings.values()
            if len(labels) > 1
        )

    def _where(self, label: Any, names: Sequence[Hashable]) -> str:
        return f"{label!r} at site {list_names(names[agent] for agent in self.holders[label])}"


def _kind(label: Any) -> type:
    return Real if isinstance(label, Real) else type(label)
