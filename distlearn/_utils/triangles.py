"""Symmetric matrices travel as their upper triangles."""

from functools import lru_cache

import numpy as np

from distlearn._utils.arrays import Array


@lru_cache(maxsize=1)
def _places(size: int) -> tuple[Array, Array]:
    rows, columns = np.triu_indices(size)
    return rows * size + columns, columns * size + rows


def pack(matrices: Array) -> Array:
    """(agents, size, size) to (agents, size (size + 1) / 2)."""
    return matrices.reshape(len(matrices), -1).take(_places(matrices.shape[1])[0], axis=1)


def unpack(triangle: Array, size: int) -> Array:
    matrix = np.empty(size * size)
    for places in _places(size):
        matrix[places] = triangle
    return matrix.reshape(size, size)
