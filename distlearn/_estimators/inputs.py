"""Check and convert one table of rows. No message here quotes a value from it."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import column_or_1d

from distlearn._checks import InputError
from distlearn._costs.base import Array

FEATURE_FORMAT = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


def check_no_text(X: Any) -> None:
    """Name the column, where NumPy would name the value."""
    if not isinstance(X, pd.DataFrame):
        return
    for place, dtype in enumerate(X.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            try:
                X.iloc[:, place].dropna().astype(float)
            except (TypeError, ValueError):
                raise InputError(
                    f"Column {X.columns[place]!r} holds text or dates, which could not be "
                    "converted to float. Encode it as numbers, or drop it."
                ) from None


def read_targets(y: Any, n_rows: int, labels: bool) -> Array:
    if y is None:
        raise InputError("This estimator requires y to be passed, but the target y is None.")
    if sparse.issparse(y):
        raise InputError("y must be dense.")
    if isinstance(y, list | tuple) and len({isinstance(label, str) for label in y}) > 1:
        y = np.array(y, dtype=object)  # or NumPy would turn 1 into "1"
    given = np.asarray(y)
    if pd.isna(given).any():
        raise InputError("Input y contains NaN or a missing value. Drop those rows.")
    if given.shape[1:] not in ((), (1,)) or not given.ndim:
        raise InputError(f"y should be a 1d array, got an array of shape {given.shape}.")
    y = column_or_1d(y, warn=True)
    if len(y) != n_rows:
        raise InputError(f"X and y have inconsistent numbers of samples: {n_rows} and {len(y)}.")
    if labels and (y.dtype.kind not in "fO" or any(isinstance(each, str) for each in pd.unique(y))):
        return y
    try:
        numbers = y.astype(float, copy=False)
    except (TypeError, ValueError):
        kind = "Unknown label type: y must hold text or integers" if labels else "y must be numeric"
        raise InputError(f"{kind}.") from None
    if np.isinf(numbers).any():
        raise InputError("Input y contains infinity. Drop those rows.")
    if labels and (numbers != np.round(numbers)).any():
        raise InputError(
            "Unknown label type: continuous. A classifier needs discrete classes in y; for a "
            "numeric target use DistributedHuberRegressor."
        )
    return y if labels else numbers


def check_label_kind(y: Array, classes: Array | None) -> None:
    """Text never equals a number, so a score would silently be 0."""
    if classes is not None and len(y) and isinstance(y[0], str) != isinstance(classes[0], str):
        raise InputError("y and the model's classes_ must both be text, or both numbers.")


def read_weights(sample_weight: Any, n_rows: int) -> Array:
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, 1.0 if sample_weight is None else sample_weight)
    try:
        weights = np.asarray(sample_weight, dtype=float)
    except (TypeError, ValueError):
        raise InputError("sample_weight must hold numbers, with no missing values.") from None
    if not np.isfinite(weights).all():
        raise InputError("sample_weight contains NaN or infinity.")
    if weights.shape != (n_rows,):
        raise InputError(f"sample_weight has shape {weights.shape}, but X has {n_rows} rows.")
    if (weights < 0).any():
        raise InputError("sample_weight has negative values. A weight is a number of repeats.")
    return weights
