"""Agree on the classes and their total weights."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from distlearn._utils.arrays import Array
from distlearn._utils.checks import InputError, list_names

SITES_NAMED = 3
MAX_CLASSES = 2_000  # The work for each row grows with the square of their number.
MAX_LABELS_COMPARED = 10  # A site with more has no coding scheme that another could shift.


@dataclass(frozen=True)
class Census:
    weights: dict[Any, float]  # by label
    holders: dict[Any, tuple[int, ...]]  # a few agents that have each label, for messages
    dtypes: frozenset[str] = frozenset()
    codings: dict[frozenset[Any], tuple[int, ...]] = field(default_factory=dict)  # and who has each

    @classmethod
    def of(cls, agent: int, labels: Array, weights: Array) -> "Census":
        plain = [each.item() if isinstance(each, np.generic) else each for each in labels]
        dtypes = frozenset([labels.dtype.str] if plain else [])
        return cls(dict(zip(plain, weights, strict=True)), dict.fromkeys(plain, (agent,)), dtypes)

    def __add__(self, other: "Census") -> "Census":
        weights = dict(self.weights)
        for label, weight in other.weights.items():
            weights[label] = weights.get(label, 0.0) + weight
        holders, codings = (
            _merged(self.holders, other.holders),
            _merged(self.codings, other.codings),
        )
        return Census(weights, holders, self.dtypes | other.dtypes, codings)

    def with_coding(self, agent: int) -> "Census":
        """Note that these labels are all that one agent holds."""
        few = 1 < len(self.weights) <= MAX_LABELS_COMPARED
        return replace(self, codings={frozenset(self.weights): (agent,)} if few else {})

    def classes(self, names: Sequence[Hashable]) -> Array:
        kinds = {_kind(label): label for label in reversed(self.weights)}
        if len(kinds) > 1:
            examples = " but ".join(self._where(label, names) for label in kinds.values())
            raise InputError(f"The labels are of mixed types: {examples}. Give them all one type.")
        if len(self.weights) == 1:
            raise InputError(
                f"The rows hold only one class, {list_names(self.weights)}. "
                "A classifier needs at least two classes."
            )
        if len(self.weights) > MAX_CLASSES:
            raise InputError(
                f"y has {len(self.weights):,} classes; the limit is {MAX_CLASSES:,}. If it is an "
                "amount, use DistributedHuberRegressor. Otherwise merge the rare classes."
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

    def coding_warnings(self, names: Sequence[Hashable]) -> tuple[str, ...]:
        """No site has every class, and the fullest sites look like one scheme written two ways."""
        most, classes = max(map(len, self.codings), default=0), sorted(self.weights)
        fullest = sorted(sorted(each) for each in self.codings if len(each) == most)
        pairs = most == 2 and len(classes) <= 4 and len(fullest) > 1
        shifted = _kind(classes[0]) is Real and fullest == [classes[:-1], classes[1:]]
        if not (pairs or shifted):
            return ()
        where = "; ".join(
            f"{list_names(labels)} at site "
            f"{list_names(names[agent] for agent in self.codings[frozenset(labels)])}"
            for labels in fullest
        )
        return (
            f"The sites' labels look shifted or coded differently ({where}), and are fitted as "
            f"{len(classes)} classes. If they mean the same, code y alike at every site.",
        )

    def _where(self, label: Any, names: Sequence[Hashable]) -> str:
        return f"{label!r} at site {list_names(names[agent] for agent in self.holders[label])}"


def _merged(
    one: dict[Any, tuple[int, ...]], other: dict[Any, tuple[int, ...]]
) -> dict[Any, tuple[int, ...]]:
    shared = one.keys() & other.keys()
    return (
        one | other | {key: tuple(sorted({*one[key], *other[key]}))[:SITES_NAMED] for key in shared}
    )


def _kind(label: Any) -> type:
    return Real if isinstance(label, Real) else type(label)
