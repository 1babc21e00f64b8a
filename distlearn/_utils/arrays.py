"""The type of every array here, and a norm that does not overflow."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas

Array = NDArray[Any]


def norm(vector: Array) -> np.float64:
    return np.float64(blas.dnrm2(vector))  # BLAS scales the entries before it squares them.
