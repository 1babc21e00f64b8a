"""Agree on a formula's design from the pooled rows, and build each agent's part of its matrix.

The levels take one union. The counts and fill values share its rounds, so most formulas take one
step. All centres, scales and knots are then found side by side.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy import sparse

from distlearn._network.steps import Steps, all_together, together
from distlearn._program.fit.results import Preparation
from distlearn._program.formula.gaps import PooledCounts, agree_on_counts, check_fills
from distlearn._program.formula.levels import (
    NameSites,
    agree_on_levels,
    check_pooled_levels,
    choose_reference,
)
from distlearn._program.formula.numbers import agree_on_numbers
from distlearn._program.formula.rows import BatchRows, group_rows, split_by_agent
from distlearn._program.sums.quantiles import Quantiles, Sample, exact_quantiles
from distlearn._program.survival.grid import Grid
from distlearn._rows.columns import read_targets
from distlearn._rows.formula.description import Factor, Formula, Level, Missing
from distlearn._rows.formula.fitted import FittedDesign, FittedFactor, lay_out
from distlearn._rows.formula.groups import group_labels
from distlearn._rows.formula.matrix import build_matrix_of, build_offset
from distlearn._rows.formula.raw import NUMERIC
from distlearn._rows.formula.spellings import respell_labels
from distlearn._rows.rows import Rows, Shard
from distlearn._utils.arrays import Array


class Review(Protocol):
    """A study's say in a design."""

    grid: Grid | None  # of a baseline hazard that its sites share, once the design is checked

    def check_cells(self) -> Steps[None]: ...

    def quantiles(self, sample: Sample, shares: Array, count: float) -> Steps[Array]: ...

    def check_design(self, design: FittedDesign) -> Steps[None]: ...


def agree_on_design(
    formula: Formula,
    shards: Sequence[Shard],
    *,
    missing: Missing,
    labels: bool,
    sampling_weights: bool = False,
    declare_unused: bool = False,
    check_size: Callable[[FittedDesign], None] | None = None,
    review: Review | None = None,
    name_sites: NameSites | None = None,
) -> Steps[tuple[Preparation, list[Shard]]]:
    """Each `Rows` is a cut of what `read_rows` gave, and its table has `site` if that is needed.

    With `declare_unused`, levels in a table's other rows count as declared, which suits folds.
    `check_size` and `review` may refuse the design before its matrix is made.
    """
    rows = group_rows(formula, shards, missing, sampling_weights)
    impute = missing == "impute"
    names = formula.predictors if impute else ()
    if review and impute:  # Fill values are more than counts, so they wait for this check.
        yield from review.check_cells()
    counting = _count_rows(rows, names)
    if review and not impute:
        counting = _after(counting, review.check_cells())
    quantiles = review.quantiles if review else exact_quantiles
    (levels, outcome_levels, spelt), (counts, fitted) = yield from together(
        agree_on_levels(
            formula,
            rows,
            impute=impute,
            labels=labels,
            declare_unused=declare_unused,
            name_sites=name_sites,
        ),
        _agree_on_constants(formula, rows, names, counting, quantiles),
    )
    check_pooled_levels(levels, counts.n_samples)
    warnings = []
    for factor in formula.factors:
        own = None if factor.needs_numbers else levels.get(factor.column)
        if own is not None and (factor.basis == "C" or not own.numeric):
            reference, found = choose_reference(factor, own)
            fitted[factor] = FittedFactor(factor, reference=reference)
            warnings += found
    numeric = {each.factor.column for each in fitted.values() if each.reference is None}
    means = zip(names, counts.means.tolist(), strict=True)
    fills = {name: mean for name, mean in means if name in numeric}
    design = replace(
        lay_out(formula, missing, levels, fills, fitted), outcome_levels=outcome_levels
    )
    if check_size is not None:
        check_size(design)
    if review is not None:
        yield from review.check_design(design)
    agreed = Preparation(
        design, None, counts.n_dropped, tuple(warnings), counts.much_filled, counts.n_samples
    )
    return replace(agreed, n_imputed=counts.n_imputed), _build_shards(design, rows, labels, spelt)


def _after(counting: Steps[PooledCounts], check: Steps[None]) -> Steps[PooledCounts]:
    return (yield from together(check, counting))[1]


def _count_rows(rows: BatchRows, imputed: Sequence[str]) -> Steps[PooledCounts]:
    own, sums = np.zeros((rows.n_agents, 5)), np.zeros((rows.n_agents, 2, len(imputed)))
    for table in rows.tables:
        own[:, 0] += np.bincount(table.owners, None, rows.n_agents)
        own[:, 1] += np.bincount(table.dropped_owners, None, rows.n_agents)
        own[:, 2] += np.bincount(table.owners, table.repeats, rows.n_agents)
        filled = np.zeros(len(table.owners), bool)
        for place, name in enumerate(imputed):
            column = table.raw.columns[name]
            known = ~column.gaps()
            filled |= ~known
            owners, repeats = table.owners[known], table.repeats[known]
            sums[:, 0, place] += np.bincount(owners, repeats, rows.n_agents)
            if column.kind in (*NUMERIC, "booleans"):
                with np.errstate(all="ignore"):  # `check_fills` looks for overflow.
                    amounts = repeats * column.numbers(name)[known]
                    sums[:, 1, place] += np.bincount(owners, amounts, rows.n_agents)
        own[:, 3] += np.bincount(table.owners, table.repeats * filled, rows.n_agents)
        own[:, 4] += np.bincount(table.owners, filled, rows.n_agents)
    return agree_on_counts(own, sums)


def _agree_on_constants(
    formula: Formula,
    rows: BatchRows,
    imputed: Sequence[str],
    counting: Steps[PooledCounts],
    quantiles: Quantiles,
) -> Steps[tuple[PooledCounts, dict[Factor, FittedFactor]]]:
    counts = yield from counting
    check_fills(counts, imputed)
    fills = dict(zip(imputed, counts.means.tolist(), strict=True))
    fitted = yield from all_together(
        [
            agree_on_numbers(factor, rows, fills, counts.n_samples, float(counts.weight), quantiles)
            for factor in (*formula.factors, *formula.offsets)
        ]
    )
    return counts, {each.factor: each for each in fitted}


def _build_shards(
    design: FittedDesign, rows: BatchRows, labels: bool, spelt: Sequence[Level]
) -> list[Shard]:
    shards: list[Shard] = [[] for _ in range(rows.n_agents)]

    def deal(whole: Rows, owners: Array) -> None:
        if spelt:
            whole = replace(whole, targets=respell_labels(whole.targets, spelt))
        for agent, cut in split_by_agent(owners):
            shards[agent].append(whole[cut])

    for table in rows.tables:
        if n_rows := len(table.raw):
            matrix = build_matrix_of(design, table.whole, table.index)
            targets = read_targets(table.targets, n_rows, labels)
            terms = [
                each
                for each in (build_offset(design, table.raw), table.offsets)
                if each is not None
            ]
            offsets = np.sum(terms, axis=0) if terms else None
            strata, cluster = design.formula.strata, design.formula.cluster
            groups = (
                group_labels(table.raw, strata, design.levels),
                group_labels(table.raw, [cluster] if cluster else [], {}),
            )
            deal(
                Rows(matrix, np.arange(n_rows), targets, table.weights, offsets, *groups),
                table.owners,
            )
        if n_rows := len(table.weightless):
            # These rows count only for their classes, so their features are left as zeros.
            shape = n_rows, len(design.column_names)
            matrix = sparse.csr_array(shape) if design.sparse else np.zeros(shape)
            targets = read_targets(table.weightless.targets, n_rows, labels)
            whole = Rows(matrix, np.arange(n_rows), targets, table.weightless.weights)
            deal(whole, table.weightless_owners)
    return shards
