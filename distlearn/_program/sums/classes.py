"""Agree on the classes. Only the union of the labels and pooled counts reach every agent."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from distlearn._network.steps import Steps, decide, union
from distlearn._program.job import Batch
from distlearn._program.sums.labels import (
    DTYPE,
    NUMBER,
    TEXT,
    dtype_token,
    label_token,
    read_classes,
    read_label,
)
from distlearn._rows.rows import NO_WEIGHT, Shard
from distlearn._utils.arrays import Array
from distlearn._utils.checks import InputError, list_names

WEIGHTED, WEIGHTLESS = "+0"  # In the union, a label opens with whether it has weight at its agent.
MAX_CLASSES = 2_000  # The work for each row grows with the square of their number.
MAX_CLASSES_COMPARED = 11  # With more, a missing class is no sign of another coding.
SITES_NAMED = 3

GUESSED_FROM = 100  # rows, of each of as many agents

ClassWeight = Mapping[str, float] | str | None  # by token, or "balanced"


class Classes(NamedTuple):
    values: Array  # sorted
    tokens: tuple[str, ...]  # theirs, in that order, and then their type's
    weights: Array | None  # the factor on each class's rows
    absent: Array  # which have no weight
    warnings: tuple[str, ...]


class ClassCounts(NamedTuple):
    balancing_weights: Array
    suspect_codings: Array  # places in the list of codings, if the sites' labels look shifted


def agree_on_classes(
    batch: Batch[Shard],
    class_weight: ClassWeight,
    compare_sites: bool,
    check_count: Callable[[int], None],
) -> Steps[Classes]:
    """`check_count` may refuse the number of classes, before anything of that size is made."""
    offers = [_offer(shard) for shard in batch.data]
    united = yield from union(offers)
    held = [{token[1:] for token in offer if token[0] != DTYPE} for offer in offers]
    labels = {token[1:] for token in united if token[0] != DTYPE}
    weighted = {token[1:] for token in united if token[0] == WEIGHTED}
    if not weighted:
        raise InputError(NO_WEIGHT)
    if len(examples := {token[0]: token for token in sorted(labels, reverse=True)}) > 1:
        places = yield from _locate(batch, held, list(examples.values()))
        raise InputError(
            f"The labels are of mixed types: {' but '.join(places)}. Give them all one type."
        )
    values = read_classes([*labels, *(token for token in united if token[0] == DTYPE)])
    _check_number(values)
    check_count(len(values))
    tokens = [label_token(value) for value in values]
    warnings = yield from _check_spellings(batch, held, tokens, compare_sites)
    codings = _codings(tokens) if compare_sites and not warnings else []
    weights = _given_weights(class_weight, tokens, values)
    if codings or class_weight == "balanced":
        counts = yield from _count(batch, held, values, codings, class_weight == "balanced")
        weights = counts.balancing_weights if class_weight == "balanced" else weights
        if len(counts.suspect_codings):
            suspects = [codings[i] for i in counts.suspect_codings]
            warnings = yield from _coding_warnings(batch, held, suspects, len(values))
    absent = np.array([token not in weighted for token in tokens])
    absent = absent if weights is None else absent | (weights == 0)
    if absent.all():
        raise InputError("No row has weight: class_weight is zero for every class that has rows.")
    return Classes(values, (*tokens, DTYPE + values.dtype.str), weights, absent, warnings)


def guess_classes(shards: list[Shard]) -> int:
    """About how many classes the batch's own rows have, from a few of them. It is never sent."""
    pieces = [rows for shard in shards for rows in shard][:GUESSED_FROM]
    few = (rows.targets[:: len(rows) // GUESSED_FROM + 1].tolist() for rows in pieces)
    return len({label for labels in few for label in labels})


def class_numbers(classes: Array, y: Array) -> Array:
    if y.dtype.kind in "biufUSMm":
        return np.searchsorted(classes, y).astype(np.int32)
    places, labels = pd.factorize(y)  # Comparing objects row by row would be slow.
    return np.searchsorted(classes, np.asarray(labels, dtype=object)).astype(np.int32)[places]


def possible_labels(levels: Sequence[Hashable]) -> set[str]:
    """All that any agent could offer of an outcome that has these levels."""
    dtypes = {DTYPE + np.dtype(kind).str for kind in (bool, np.int64, float, object)}
    return dtypes | {mark + label_token(each) for each in levels for mark in (WEIGHTED, WEIGHTLESS)}


def _offer(shard: Shard) -> set[str]:
    offer: set[str] = set()
    for rows in filter(len, shard):
        places, found = pd.factorize(rows.targets)
        labels = np.asarray(found, dtype=rows.targets.dtype)
        marks = np.where(np.bincount(places, rows.weights) > 0, WEIGHTED, WEIGHTLESS).tolist()
        offer.update(mark + label_token(label) for mark, label in zip(marks, labels, strict=True))
        offer.add(dtype_token(labels))
    return offer


def _check_number(classes: Array) -> None:
    if len(classes) == 1:
        raise InputError(
            f"The rows hold only one class, {list_names(classes)}. "
            "A classifier needs at least two classes."
        )
    if len(classes) > MAX_CLASSES:
        raise InputError(
            f"y has {len(classes):,} classes; the limit is {MAX_CLASSES:,}. If it is an amount, "
            "use DistributedHuberRegressor. Otherwise merge the rare classes."
        )


def _given_weights(class_weight: ClassWeight, tokens: list[str], classes: Array) -> Array | None:
    if not isinstance(class_weight, Mapping):
        return None
    unknown = [token for token in class_weight if token not in tokens]
    if unknown and any(token not in class_weight for token in tokens):
        raise InputError(
            f"class_weight names {list_names(map(read_label, unknown))}, which y does not hold. "
            f"The classes are {list_names(classes)}."
        )
    return np.array([class_weight.get(token, 1.0) for token in tokens], dtype=float)


def _codings(tokens: list[str]) -> list[tuple[str, ...]]:
    """All classes, and then the sets of labels that sites would hold if they coded y otherwise."""
    if not 2 < (n := len(tokens)) <= MAX_CLASSES_COMPARED:
        return []
    sizes = [n, n - 1, 2] if n == 4 else [n, n - 1]
    return [coding for size in sizes for coding in combinations(tokens, size)]


def _count(
    batch: Batch[Shard],
    held: list[set[str]],
    classes: Array,
    codings: list[tuple[str, ...]],
    balance: bool,
) -> Steps[ClassCounts]:
    n_counts = len(classes) if balance else 0
    places = {frozenset(each): i for i, each in enumerate(codings)}
    parts = np.zeros((len(held), n_counts + len(codings)))
    for part, shard, labels in zip(parts, batch.data, held, strict=True):
        for rows in filter(len, shard) if balance else ():
            numbers = class_numbers(classes, rows.targets)
            part[:n_counts] += np.bincount(numbers, rows.weights, n_counts)
        if (place := places.get(frozenset(labels))) is not None:
            part[n_counts + place] = 1

    def read(summed: Array) -> ClassCounts:
        counts, in_use = summed[:n_counts], np.flatnonzero(summed[n_counts:])
        mean = counts.sum() / max(np.count_nonzero(counts), 1)
        weights = np.divide(mean, counts, out=np.zeros(n_counts), where=counts > 0)
        fullest = [i for i in in_use if len(codings[i]) == len(codings[in_use[0]])]
        found = [codings[i] for i in fullest]
        # These are two-class sites that disagree, or one run of numbers that starts at two places.
        pairs = len(found) > 1 and len(found[0]) == 2
        shifted = found and found == [codings[0][:-1], codings[0][1:]] and found[0][0][0] == NUMBER
        return ClassCounts(weights, np.array(fullest if pairs or shifted else [], dtype=np.int64))

    return (yield from decide(parts, read, ClassCounts))


def _check_spellings(
    batch: Batch[Shard], held: list[set[str]], tokens: list[str], compare_sites: bool
) -> Steps[tuple[str, ...]]:
    """Labels that look alike are classes of their own only if some site tells them apart."""
    spellings, warnings = defaultdict(list), []
    for token in tokens:
        if token[0] == TEXT:
            spellings["".join(token.split()).casefold()].append(token)
    for alike in spellings.values():
        if len(alike) > 1:
            places = yield from _locate(batch, held, alike)
            several = [[len(own.intersection(alike)) > 1] for own in held]
            if compare_sites and not (yield from name_sites(batch, several)):
                raise InputError(
                    f"The sites' labels differ only in case or spaces: {'; '.join(places)}. Spell "
                    "them alike at every site."
                )
            warnings.append(
                "These labels differ only in case or spaces, and are fitted as separate classes: "
                f"{'; '.join(places)}."
            )
    return tuple(warnings)


def _coding_warnings(
    batch: Batch[Shard], held: list[set[str]], codings: list[tuple[str, ...]], n_classes: int
) -> Steps[tuple[str, ...]]:
    sites = yield from name_sites(batch, [[own == set(each) for each in codings] for own in held])
    where = "; ".join(
        f"{list_names(map(read_label, coding))} at site {sites[i]}"
        for i, coding in enumerate(codings)
    )
    return (
        f"The sites' labels look shifted or coded differently ({where}), and are fitted as "
        f"{n_classes} classes. If they mean the same, code y alike at every site.",
    )


def _locate(batch: Batch[Shard], held: list[set[str]], tokens: list[str]) -> Steps[list[str]]:
    sites = yield from name_sites(batch, [[token in own for token in tokens] for own in held])
    return [f"{read_label(token)!r} at site {sites[i]}" for i, token in enumerate(tokens)]


def name_sites(batch: Batch[Shard], answers: Sequence[Sequence[bool]]) -> Steps[dict[int, str]]:
    """A few sites that say yes to each question. Only an error or a warning asks for this."""
    offers = [
        [f"{question} {agent}" for question, yes in enumerate(own) if yes]
        for agent, own in zip(batch.agents, answers, strict=True)
    ]
    names: dict[int, list[Hashable]] = defaultdict(list)
    united = yield from union(offers)
    for question, agent in sorted(tuple(map(int, each.split())) for each in united):
        names[question].append(batch.names[agent])
    return {question: list_names(sites[:SITES_NAMED]) for question, sites in names.items()}
