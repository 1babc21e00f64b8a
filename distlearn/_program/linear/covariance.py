"""The covariance of a fitted linear model, from a few exact sums over the network.

One sum gives the information, and so the classical covariance. It also says whether the weights are
counts of rows. A sandwich takes a second.
"""

from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from distlearn._costs.base import Curvature
from distlearn._costs.linear import LinearCosts
from distlearn._costs.losses.base import CovarianceRule, Derivatives
from distlearn._costs.profile import ProfiledCosts, take_off
from distlearn._network.steps import Steps, decide, decide_array, together, total
from distlearn._program.fit.results import Covariance
from distlearn._program.fit.task import Problem
from distlearn._program.linear import sandwich
from distlearn._program.linear.collinearity import (
    ALIASED,
    ROUNDING,
    drop_aliased,
    split_by_rank,
    unit_diagonal,
)
from distlearn._program.linear.coordinates import LinearCoordinates
from distlearn._rows.blocks.block import Block
from distlearn._utils.arrays import Array
from distlearn._utils.checks import InputError
from distlearn._utils.triangles import pack, unpack
from distlearn.backends._base import make_ready

COV_TYPES = None, "nonrobust", "HC0", "cluster", "sampling"
N_SUMS = 6  # by row, before the rule's statistics
NOTABLE_SHRINKAGE = 0.1  # of a standard error


class Clusters(Enum):
    SITES = auto()
    WITHIN_SITES = auto()
    ACROSS_AGENTS = auto()  # The agents were dealt their rows by chance.


class _Sums(NamedTuple):
    n_clusters: float
    n_rows: float  # A row counts as often as its weight says, if the weights are counts.
    weight: float
    loss: float
    constant: float  # of the log-likelihood


class _Weights(NamedTuple):
    """What the weights are taken to mean."""

    whole: bool
    counts: bool  # of repeats of a row
    precisions: bool

    @classmethod
    def of(cls, all_whole: bool, cov_type: str, rule: CovarianceRule) -> Self:
        whole = all_whole and cov_type != "sampling"
        counts = whole and not rule.takes_trials
        return cls(whole, counts, not counts and rule.takes_precisions)


class _Classical(NamedTuple):
    """What follows from the information. Its terms are those of the summary."""

    sums: Array  # the fields of `_Sums`
    all_whole: bool  # of the weights
    n_parameters: int
    dispersion: float
    matrix: Array  # the covariance; for a sandwich, how far a unit of score moves each term
    errors: Array
    shrinkage: Array  # how far the penalty has moved each term, to first order
    dropped: Array
    undetermined: Array
    root: Array | None  # For a sandwich, it whitens the Gram matrix.
    reduction: Array | None  # from x to the standardised coefficients, if columns are dropped
    values: Array | None  # the estimates without those columns


class _Sandwich(NamedTuple):
    matrix: Array
    unreplicated: Array
    n_clusters: float


def estimate_covariance(
    cov_type: str, n_agents: int, problem: Problem, x: Array, clusters: Clusters, shared: bool
) -> Steps[Covariance]:
    """If x is not `shared`, the estimate is the agents' mean."""
    costs, coordinates = problem.costs, problem.coordinates
    assert isinstance(costs, LinearCosts) and isinstance(coordinates, LinearCoordinates)
    loss, rule, robust = costs.loss, costs.loss.covariance_rule, cov_type != "nonrobust"
    mean = x[0] if shared else (yield from decide_array(x, lambda summed: summed / n_agents))
    x = np.broadcast_to(mean, x.shape)
    yield from make_ready(costs, mean, Curvature.FULL)
    combine = partial(_classical, costs, coordinates, mean, n_agents, cov_type)
    found = yield from decide(_local_information(costs, x, robust), combine, _Classical)
    whole, counts, precisions = _Weights.of(bool(found.all_whole), cov_type, rule)
    if not (whole or robust or rule.takes_precisions):
        raise InputError(
            "The weights are not all whole numbers, so they are no counts of rows, and "
            "cov_type='nonrobust' does not hold for them in this model. Use cov_type='HC0'."
        )
    sums, dispersion = _Sums(*found.sums.tolist()), found.dispersion * loss.objective_unit
    matrix, unreplicated = found.matrix, np.zeros(len(found.matrix), bool)
    residual_df = _spare(sums.n_rows, found.n_parameters)
    df, factor = residual_df if rule.estimates_dispersion else np.inf, 1.0
    n_clusters, by = sums.n_clusters, clusters if cov_type == "cluster" else None
    if robust:
        (matrix, unreplicated, n_clusters), correction = yield from together(
            _sandwich(costs, coordinates, x, found, by, counts, n_agents),
            _precision_correction(costs, dispersion, precisions),
        )
    else:
        correction = yield from _precision_correction(costs, dispersion, precisions)
    if cov_type == "cluster":
        df = _spare(n_clusters, 1)
        factor = n_clusters / df * (sums.n_rows - 1) / residual_df
        factor = factor if loss.corrects_clusters or np.isnan(df) else 1.0
    matrix, absent = matrix * factor, _absent(coordinates)
    # Only rounding would give a variance to a term that constraints fix.
    free = ~np.isin(np.arange(len(matrix)), coordinates.fixed_terms())
    matrix, unreplicated = np.where(free & free[:, None], matrix, 0), unreplicated & free
    unknown = found.dropped | found.undetermined | absent
    errors = np.where(unreplicated, found.errors, np.sqrt(matrix.diagonal().clip(0)))
    matrix[unknown | unreplicated] = matrix[:, unknown | unreplicated] = np.nan
    summed_loss = np.float64(sums.loss) * loss.objective_unit
    with np.errstate(divide="ignore", invalid="ignore"):
        likelihood = loss.log_likelihood(summed_loss, sums.constant, sums.n_rows, dispersion)
    return Covariance(
        matrix=matrix,
        dropped=found.dropped & ~absent,
        undetermined=found.undetermined & ~absent,
        unreplicated=unreplicated & ~unknown,
        shrunk=(np.abs(found.shrinkage) > NOTABLE_SHRINKAGE * errors) & free & ~unknown,
        absent=absent,
        values=found.values,
        df=float(df),
        n_clusters=int(n_clusters),
        n_rows=sums.n_rows,
        total_weight=sums.weight,
        sampling=robust and not whole,
        n_parameters=int(found.n_parameters),
        deviance=float(2 * summed_loss),
        dispersion=float(dispersion),
        log_likelihood=None if likelihood is None else float(likelihood + correction),
    )


def _local_information(costs: LinearCosts, x: Array, robust: bool) -> Array:
    """Each agent's sums by row, the rule's statistics, its Gram matrix and its information.

    Nobody knows yet whether all weights are whole, so two of the sums are made both ways.
    """
    loss, rule, design = costs.loss, costs.loss.covariance_rule, costs.design

    def bread(derivatives: Derivatives) -> Derivatives:
        """A sandwich has the plain Hessian, whatever the loss."""
        return derivatives if robust else rule.information(derivatives)

    def terms(block: Block) -> list[Array]:
        derivatives, weights, once = costs.derivatives(block, x), block.weights, block.weights > 0
        value, normaliser = weights * derivatives.value, weights * derivatives.normaliser
        constant = unweighted = loss.likelihood_constant(block.targets, weights) - normaliser
        if rule.takes_precisions and (weights != once).any():
            unweighted = loss.likelihood_constant(block.targets, 1.0 * once) - normaliser
        # A count that was worked out, as 30 × 0.1 is, may be off in its last digit.
        fractions = np.abs(weights - weights.round()) > ROUNDING * weights
        by_row = [fractions, once, weights, value - normaliser, constant, unweighted]
        by_row += [weights * each for each in rule.statistics(derivatives)]
        return [
            np.sum(by_row, axis=2).T,
            block.gram(weights),
            costs.matrix(block, bread(derivatives)),
        ]

    shapes = (N_SUMS + rule.n_statistics,), (design.n_columns,) * 2, (costs.size,) * 2
    sums, *matrices = design.sum_by_agent(terms, *shapes)
    if isinstance(costs, ProfiledCosts):
        take_off(matrices[1], costs.absorbed(lambda block: bread(costs.derivatives(block, x))))
    return np.column_stack([sums[:, 1] > 0, sums[:, 0] > 0, sums[:, 1:], *map(pack, matrices)])


@np.errstate(divide="ignore", invalid="ignore")
def _classical(
    costs: LinearCosts,
    coordinates: LinearCoordinates,
    x: Array,
    n_agents: int,
    cov_type: str,
    summed: Array,
) -> _Classical:
    loss, rule, width = costs.loss, costs.loss.covariance_rule, costs.design.n_columns
    lengths = [1 + N_SUMS, rule.n_statistics, width * (width + 1) // 2]
    first, statistics, gram, information = np.split(summed, np.cumsum(lengths))
    n_holders, fractions, n_rows, weight, value, constant, unweighted = first
    _, counts, precisions = _Weights.of(all_whole := bool(fractions < 0.5), cov_type, rule)
    constant, robust = unweighted if precisions else constant, cov_type != "nonrobust"
    sums = _Sums(n_holders, weight if counts else n_rows, weight, value, constant)
    gram, information = unpack(gram, width), unpack(information, costs.size)
    means = statistics / (sums.n_rows if precisions else sums.weight)
    information *= 1.0 if robust else rule.information_factor(means)
    ridge = costs.regularizer.matrix * n_agents
    plane, penalised = costs.regularizer.plane, information + ridge
    root, null = split_by_rank(gram, plane=plane)
    half, flat = split_by_rank(penalised, plane=plane)
    n_kept = np.count_nonzero(coordinates.scales.inverse_scale) + coordinates.intercept
    if plane is not None:
        gram, penalised = plane.stiffened(gram), plane.stiffened(penalised)
        n_kept -= len(plane.normals)
    n_parameters = min(loss.n_margins * n_kept - flat.shape[1], loss.n_margins * root.shape[1])
    n_parameters += costs.n_hidden
    spare = _spare(sums.n_rows, n_parameters)
    dispersion = rule.dispersion(means, sums.n_rows, spare, loss.objective_unit)
    undone = np.zeros(costs.size)
    if ridge.any():  # One Newton step of the unpenalised objective would undo the penalty's pull.
        unpenalised = split_by_rank(information, plane=plane)[0]
        undone = unpenalised @ (ridge @ x @ unpenalised)

    def errors_of(jacobian: Array) -> Array:
        return np.linalg.norm(jacobian @ half, axis=1) * np.sqrt(dispersion)

    jacobian, reduction, values = coordinates.jacobian(costs.size), None, None
    shrinkage = jacobian @ undone
    if root.size and null.size:
        dropping = drop_aliased(gram, null, coordinates.whitening, coordinates.intercept)
        reduced = replace(coordinates, whitening=dropping)
        fewer = reduced.jacobian(costs.size)
        moved = np.abs(fewer @ undone) > NOTABLE_SHRINKAGE * errors_of(fewer)
        if not np.delete(moved, coordinates.fixed_terms()).any():
            jacobian, reduction, values = fewer, dropping, reduced.terms(x)
            shrinkage = jacobian @ undone
        else:  # This is a penalised model, and the penalty alone sets the aliased terms.
            shrinkage[jacobian.any(axis=1) & ~fewer.any(axis=1)] = np.inf
    scaled, factor = jacobian / unit_diagonal(penalised), jacobian @ half
    in_flat = np.linalg.norm(scaled @ flat, axis=1)
    return _Classical(
        sums=np.array(sums),
        all_whole=all_whole,
        n_parameters=n_parameters,
        dispersion=dispersion,
        matrix=factor @ half.T if robust else factor @ factor.T * dispersion,
        errors=errors_of(jacobian),
        shrinkage=shrinkage,
        dropped=np.abs(jacobian).max(axis=1) == 0,
        undetermined=in_flat > ALIASED * np.linalg.norm(scaled, axis=1),
        root=root if robust else None,
        reduction=reduction if robust else None,
        values=values,
    )


def _sandwich(
    costs: LinearCosts,
    coordinates: LinearCoordinates,
    x: Array,
    found: _Classical,
    clusters: Clusters | None,
    counts: bool,
    n_agents: int,
) -> Steps[_Sandwich]:
    assert found.root is not None
    # The sum is then of ordinary size, whatever the terms' units.
    units = np.where(found.matrix.any(axis=1), np.abs(found.matrix).max(axis=1), 1)
    influence, n_terms = found.matrix / units[:, None], len(units)
    by_site, profiled = clusters is Clusters.SITES, isinstance(costs, ProfiledCosts)
    moves, n_own = costs.row_influences(x, influence), np.zeros(costs.n_agents)
    if clusters is not None:
        within = clusters is not Clusters.ACROSS_AGENTS
        products, n_own = yield from sandwich.cluster_products(
            costs, moves, n_terms, n_agents, within
        )
    elif profiled:
        products = sandwich.dense_row_products(costs, moves, n_terms, counts)
    else:
        products = sandwich.row_products(costs, x, influence, counts)
    if found.reduction is not None:
        coordinates = replace(coordinates, whitening=found.reduction)
    jacobian = coordinates.jacobian(costs.size)[:, : costs.size - costs.loss.n_extras]
    by_margin = jacobian.reshape(n_terms, costs.n_margins, -1)
    flags = sandwich.unreplicated_terms(costs.design, found.root, by_margin, by_site)

    def combine(summed: Array) -> _Sandwich:
        matrix, flagged = unpack(summed[n_terms:-1], n_terms), summed[:n_terms] > 0.5
        n_clusters = summed[-1].round()
        # The leverages know nothing of hidden parameters, nor of clusters within an agent.
        if (profiled and not clusters) or (not by_site and n_clusters > n_terms):
            classical = influence @ coordinates.jacobian(costs.size).T / units
            flagged |= sandwich.terms_without_variance(matrix, classical)
        return _Sandwich(matrix * np.outer(units, units), flagged, n_clusters)

    return (yield from decide(np.column_stack([flags, pack(products), n_own]), combine, _Sandwich))


def _precision_correction(costs: LinearCosts, dispersion: float, precisions: bool) -> Steps[float]:
    """What the log-likelihood gains, as each row's dispersion is divided by its weight."""
    if not precisions:
        return 0.0

    @np.errstate(divide="ignore", invalid="ignore")
    def terms(block: Block) -> list[Array]:
        by_row = costs.loss.precision_correction(block.weights, dispersion)
        return [np.sum(by_row, axis=1, where=block.weights > 0, keepdims=True)]

    return float((yield from total(costs.design.sum_by_agent(terms, (1,))[0]))[0])


def _spare(count: float, used: int) -> float:
    """The degrees of freedom that are left, or NaN if there are none."""
    return count - used if count > used else np.nan


def _absent(coordinates: LinearCoordinates) -> Array:
    classes, width = coordinates.encoding.classes, coordinates.n_features + coordinates.intercept
    if classes is None:
        return np.zeros(width, bool)
    return np.repeat((classes.absent[1:] | classes.absent[0]) & coordinates.intercept, width)
