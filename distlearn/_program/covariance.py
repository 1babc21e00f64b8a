"""The covariance of a fitted linear model, from one exact sum over the network."""

from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from distlearn._costs.base import Curvature
from distlearn._costs.linear import LinearCosts
from distlearn._costs.losses.base import Derivatives, ScaleTerms
from distlearn._network.steps import Total
from distlearn._program.coordinates import LinearCoordinates
from distlearn._program.task import Batch, Problem
from distlearn._rows.block import Block
from distlearn._utils.arrays import Array
from distlearn._utils.triangles import pack, unpack

SINGULAR = 1e-13


class Covariance(NamedTuple):
    matrix: Array  # intercept first; for each class after the first, against the first
    aliased: Array  # which terms the rows cannot tell from others
    n_clusters: int
    shrinkage: Array  # how far the penalty has moved each term, to first order
    absent: Array  # which terms compare a class that has no weight


def estimate_covariance(
    cov_type: str, batch: Batch, problem: Problem, x: Array
) -> Generator[Any, Any, Covariance]:
    costs, coordinates = problem.costs, problem.coordinates
    assert isinstance(costs, LinearCosts) and isinstance(coordinates, LinearCoordinates)
    x = np.broadcast_to((yield Total(x)) / batch.n_agents, x.shape)
    huber_h1 = cov_type == "nonrobust" and coordinates.target.classes is None
    moments, matrices = _local_terms(costs, x, cov_type, huber_h1)

    ridge = costs.regularizer.matrix * batch.n_agents

    def decide(total: Array) -> Covariance:
        n_clusters, n_rows, *rest = total[: moments.shape[1]]
        triangles = np.split(total[moments.shape[1] :], len(matrices))
        hessian, *meat = (unpack(triangle, costs.size) for triangle in triangles)
        if huber_h1:  # `hessian` is XᵀX here
            mean_square, mean_second, mean_second_square = np.array(rest) / n_rows
            hessian = mean_second * hessian + ridge
        inverse, flat = _invert(hessian)
        jacobian = coordinates.jacobian(costs.size)
        left_out, absent = ~jacobian.any(axis=1), _absent_terms(coordinates, len(jacobian))
        n_free = costs.loss.n_margins * (
            np.count_nonzero(coordinates.inverse_scale) + coordinates.intercept
        )
        n_terms = n_free - flat.shape[1] + (huber_h1 and coordinates.fits_scale)
        # One Newton step of the unpenalised objective would undo the penalty's pull.
        undone = _invert(hessian - ridge)[0] @ (ridge @ x[0]) if ridge.any() else 0 * x[0]
        spare = n_rows - n_terms if n_rows > n_terms else np.nan
        with np.errstate(divide="ignore", invalid="ignore"):
            if huber_h1:
                k = 1 + n_terms / n_rows * (mean_second_square / mean_second**2 - 1)
                inverse = inverse * k**2 * mean_square * n_rows / spare / mean_second
            elif meat:
                inverse = inverse @ meat[0] @ inverse
            if cov_type == "cluster":
                inverse *= n_clusters / (n_clusters - 1 or np.nan) * (n_rows - 1) / spare
        scaled = jacobian / np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1))
        share = np.linalg.norm(scaled @ flat, axis=1)
        aliased = (left_out | (share > 1e-6 * np.linalg.norm(scaled, axis=1))) & ~absent
        matrix = jacobian @ inverse @ jacobian.T
        matrix = (matrix + matrix.T) / 2
        matrix[aliased | absent] = matrix[:, aliased | absent] = np.nan
        return Covariance(matrix, aliased, int(n_clusters), jacobian @ undone, absent)

    return (yield Total(np.hstack([moments, *map(pack, matrices)]), decide))


def _local_terms(
    costs: LinearCosts, x: Array, cov_type: str, huber_h1: bool
) -> tuple[Array, list[Array]]:
    """Each agent's few sums, and its one or two matrices."""
    square = costs.size, costs.size

    def sums(block: Block) -> list[Array]:
        derivatives = costs.derivatives(block, x)
        by_row = [np.ones_like(block.weights)]
        if huber_h1:
            second = derivatives.second(0, 0)
            by_row += [derivatives.slope[:, 0] ** 2, second, second**2]
        totals = np.einsum("gm,kgm->gk", block.weights, np.array(by_row))
        return [totals, costs.gradient(block, derivatives)]

    def gram(block: Block) -> list[Array]:
        derivatives, zeros = costs.derivatives(block, x), np.zeros_like(block.weights)
        if huber_h1:
            scale = ScaleTerms(zeros, zeros, zeros) if derivatives.scale else None
            factors = derivatives._replace(second=lambda a, b: zeros + 1, scale=scale)
        else:
            factors = _score_products(derivatives)
        return [costs.matrix(block, factors)]

    totals, scores = costs.design.sum_by_agent(sums, (4 if huber_h1 else 1,), (costs.size,))
    matrices = [] if huber_h1 else [costs.evaluate(x, Curvature.FULL).curvature]
    if huber_h1 or cov_type == "HC0":
        matrices += costs.design.sum_by_agent(gram, square)
    elif cov_type == "cluster":
        matrices.append(scores[:, :, None] * scores[:, None])
    return np.column_stack([totals[:, 0] > 0, totals]), matrices


def _score_products(derivatives: Derivatives) -> Derivatives:
    """Products of first derivatives, in the places of the second ones."""
    slope, scale = derivatives.slope, derivatives.scale
    return derivatives._replace(
        second=lambda a, b: slope[:, a] * slope[:, b],
        scale=scale and ScaleTerms(scale.slope, slope[:, 0] * scale.slope, scale.slope**2),
    )


def _invert(matrix: Array) -> tuple[Array, Array]:
    """A generalised inverse, and the null space of the matrix with its diagonal scaled to 1."""
    unit = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    values, vectors = np.linalg.eigh(matrix / unit / unit[:, None])
    kept = values > SINGULAR * values[-1]
    root = vectors[:, kept] / np.sqrt(values[kept]) / unit[:, None]
    return root @ root.T, vectors[:, ~kept]


def _absent_terms(coordinates: LinearCoordinates, n_terms: int) -> Array:
    if (absent := coordinates.target.absent) is None:
        return np.zeros(n_terms, bool)
    return np.repeat(absent[1:] | absent[0], n_terms // (len(absent) - 1))
