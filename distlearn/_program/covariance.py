"""The covariance of a fitted linear model, from one exact sum over the network."""

import numpy as np

from distlearn._costs.linear import LinearCosts
from distlearn._costs.losses.base import CovarianceRule, Derivatives, ScaleTerms
from distlearn._network.steps import Steps, decide, total
from distlearn._program.collinearity import unit_diagonal
from distlearn._program.coordinates import LinearCoordinates
from distlearn._program.results import Covariance
from distlearn._program.task import Problem
from distlearn._rows.block import Block
from distlearn._utils.arrays import Array
from distlearn._utils.triangles import pack, unpack

SINGULAR = 1e-13  # An eigenvalue below this share of the largest is the rounding of the sums.
ALIASED = 1e-6  # A term with more of its length in the null space is not determined.


def estimate_covariance(
    cov_type: str, n_agents: int, problem: Problem, x: Array
) -> Steps[Covariance]:
    costs, coordinates = problem.costs, problem.coordinates
    assert isinstance(costs, LinearCosts) and isinstance(coordinates, LinearCoordinates)
    mean = (yield from total(x)) / n_agents
    # A sandwich has the plain Hessian for its bread, whatever the loss.
    rule = costs.loss.covariance_rule if cov_type == "nonrobust" else CovarianceRule()
    sums, matrices = _local_terms(costs, np.broadcast_to(mean, x.shape), cov_type, rule)

    @np.errstate(divide="ignore", invalid="ignore")
    def combine(summed: Array) -> Covariance:
        n_clusters, n_rows, *statistics = summed[: sums.shape[1]]
        triangles = np.split(summed[sums.shape[1] :], len(matrices))
        information, *meat = (unpack(triangle, costs.size) for triangle in triangles)
        means, ridge = np.array(statistics) / n_rows, costs.regularizer.matrix * n_agents
        information *= rule.information_factor(means)
        inverse, flat = _invert(information + ridge)
        n_kept = np.count_nonzero(coordinates.scales.inverse_scale) + coordinates.intercept
        n_terms = costs.loss.n_margins * n_kept - flat.shape[1]
        n_spare = n_rows - n_terms if n_rows > n_terms else np.nan
        inverse = inverse @ meat[0] @ inverse if meat else inverse
        inverse *= rule.dispersion(means, n_rows, n_spare)
        if cov_type == "cluster":
            inverse *= n_clusters / (n_clusters - 1 or np.nan) * (n_rows - 1) / n_spare
        jacobian = coordinates.jacobian(costs.size)
        scaled, absent = jacobian / unit_diagonal(information + ridge), _absent(coordinates)
        lengths = np.linalg.norm(scaled, axis=1)
        aliased = (lengths == 0) | (np.linalg.norm(scaled @ flat, axis=1) > ALIASED * lengths)
        matrix = jacobian @ inverse @ jacobian.T
        matrix = (matrix + matrix.T) / 2
        matrix[aliased | absent] = matrix[:, aliased | absent] = np.nan
        # One Newton step of the unpenalised objective would undo the penalty's pull.
        undone = _invert(information)[0] @ (ridge @ mean) if ridge.any() else 0 * mean
        return Covariance(matrix, aliased & ~absent, int(n_clusters), jacobian @ undone, absent)

    return (yield from decide(np.hstack([sums, *map(pack, matrices)]), combine, Covariance))


def _local_terms(
    costs: LinearCosts, x: Array, cov_type: str, rule: CovarianceRule
) -> tuple[Array, list[Array]]:
    """Each agent's few sums, and its one or two matrices."""

    def terms(block: Block) -> list[Array]:
        derivatives = costs.derivatives(block, x)
        by_row = np.array([np.ones_like(block.weights), *rule.statistics(derivatives)])
        found = [np.einsum("gm,kgm->gk", block.weights, by_row), costs.gradient(block, derivatives)]
        found.append(costs.matrix(block, rule.information(derivatives)))
        return [*found, costs.matrix(block, _score_products(derivatives))] if robust else found

    robust, square = cov_type == "HC0", (costs.size, costs.size)
    shapes = [(1 + rule.n_statistics,), (costs.size,), *[square] * (1 + robust)]
    sums, scores, *matrices = costs.design.sum_by_agent(terms, *shapes)
    if cov_type == "cluster":
        matrices.append(scores[:, :, None] * scores[:, None])
    return np.column_stack([sums[:, 0] > 0, sums]), matrices


def _score_products(derivatives: Derivatives) -> Derivatives:
    """Products of first derivatives, in the places of the second ones."""
    slope, scale = derivatives.slope, derivatives.scale
    return derivatives._replace(
        second=lambda a, b: slope[:, a] * slope[:, b],
        scale=scale and ScaleTerms(scale.slope, slope[:, 0] * scale.slope, scale.slope**2),
    )


def _invert(matrix: Array) -> tuple[Array, Array]:
    """A generalised inverse, and the null space of the matrix with its diagonal scaled to 1."""
    unit = unit_diagonal(matrix)
    values, vectors = np.linalg.eigh(matrix / unit / unit[:, None])
    kept = values > SINGULAR * values[-1]
    root = vectors[:, kept] / np.sqrt(values[kept]) / unit[:, None]
    return root @ root.T, vectors[:, ~kept]


def _absent(coordinates: LinearCoordinates) -> Array:
    classes, width = coordinates.encoding.classes, coordinates.n_features + coordinates.intercept
    if classes is None:
        return np.zeros(width, bool)
    return np.repeat((classes.absent[1:] | classes.absent[0]) & coordinates.intercept, width)
