"""The types of arrays and tables, and a norm that does not overflow."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas

Array = NDArray[Any]
# The libraries that these come from share no base class, so only the name tells them apart.
Given: TypeAlias = Any  # X, or a column that goes with it, in whatever form the user has it
Table: TypeAlias = Any  # what `open_table` gives: a pandas or narwhals frame, or an array-like
Matrix: TypeAlias = Any  # numbers: an array, a CSR matrix, or an object that gives rows as arrays

SAFE_SQUARE = 1e-250  # A larger sum of squares has lost no digit to underflow.


def norm(vector: Array) -> np.float64:
    if SAFE_SQUARE < (square := blas.ddot(vector, vector)) < 1 / SAFE_SQUARE:
        return np.float64(square**0.5)
    return np.float64(blas.dnrm2(vector))  # It scales the entries first, which is much slower.


def distinct_rows(x: Array) -> Array:
    """One row, where a single x is broadcast to all agents."""
    return x[:1] if x.strides[0] == 0 else x
