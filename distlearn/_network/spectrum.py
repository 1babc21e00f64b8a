"""Bounds on the eigenvalues of symmetric weights, other than the 1 that belongs to agreement."""

import numpy as np
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal

MAX_DENSE_AGENTS = 300


def eigenvalue_bounds(weights: sparse.csr_array) -> tuple[float, float]:
    n = weights.shape[0]
    if n == 1:
        return 0.0, 0.0
    if n <= MAX_DENSE_AGENTS:
        values = np.linalg.eigvalsh(weights.toarray())
        return float(values[0]), float(values[-2])
    low, high = _lanczos_extremes(weights)
    return max(low - 0.02, -1.0), high + 0.02 * (1 - high)  # Lanczos approaches from inside


def _lanczos_extremes(weights: sparse.csr_array) -> tuple[float, float]:
    """SciPy's `eigsh` restarts, which on a long ring takes minutes; two digits are enough here."""
    n = weights.shape[0]
    vector = np.random.default_rng(0).standard_normal(n)
    vector -= vector.mean()
    before, vector, length = np.zeros(n), vector / np.linalg.norm(vector), 0.0
    diagonal, beside, last_gap, next_check = [], list[float](), np.inf, 32
    while True:
        image = weights @ vector - length * before
        diagonal.append(vector @ image)
        image -= diagonal[-1] * vector + image.mean()
        length = float(np.linalg.norm(image))
        if len(diagonal) == next_check or length < 1e-10:
            values = eigvalsh_tridiagonal(np.array(diagonal), np.array(beside))
            gap = 1 - values[-1]
            if length < 1e-10 or gap > 0.98 * last_gap or len(diagonal) > 2 * n:
                return float(values[0]), float(values[-1])
            last_gap, next_check = gap, 2 * next_check
        beside.append(length)
        before, vector = vector, image / length
