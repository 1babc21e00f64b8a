"""Bounds on the eigenvalues of symmetric weights, other than the 1 that belongs to agreement."""

import numpy as np
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal

# Up to this size a dense matrix is cheap, and gives the eigenvalues exactly.
MAX_DENSE_AGENTS = 300
# Lanczos approaches the spectrum from inside, so its bounds are widened by this much. It stops once
# doubling its iterations shrinks the spectral gap by less than the same share.
MARGIN = 0.02
# The gap is first measured after this many iterations, since earlier ones say little about it.
FIRST_CHECK = 32
# A residual this short means that Lanczos has found an invariant subspace, and is exact.
BREAKDOWN = 1e-10


def eigenvalue_bounds(weights: sparse.csr_array) -> tuple[float, float]:
    n = weights.shape[0]
    if n == 1:
        return 0.0, 0.0
    if n <= MAX_DENSE_AGENTS:
        values = np.linalg.eigvalsh(weights.toarray())
        return float(values[0]), float(values[-2])
    low, high = _lanczos_extremes(weights)
    return max(low - MARGIN, -1.0), high + MARGIN * (1 - high)


def _lanczos_extremes(weights: sparse.csr_array) -> tuple[float, float]:
    """SciPy's `eigsh` restarts, which on a long ring takes minutes; two digits are enough here."""
    n = weights.shape[0]
    vector = np.random.default_rng(0).standard_normal(n)
    vector -= vector.mean()
    before, vector, length = np.zeros(n), vector / np.linalg.norm(vector), 0.0
    diagonal, off_diagonal, last_gap, next_check = [], list[float](), np.inf, FIRST_CHECK
    while True:
        image = weights @ vector - length * before
        diagonal.append(vector @ image)
        image -= diagonal[-1] * vector + image.mean()
        length = float(np.linalg.norm(image))
        if len(diagonal) == next_check or length < BREAKDOWN:
            values = eigvalsh_tridiagonal(np.array(diagonal), np.array(off_diagonal))
            gap = 1 - values[-1]
            if length < BREAKDOWN or gap > (1 - MARGIN) * last_gap or len(diagonal) > 2 * n:
                return float(values[0]), float(values[-1])
            last_gap, next_check = gap, 2 * next_check
        off_diagonal.append(length)
        before, vector = vector, image / length
