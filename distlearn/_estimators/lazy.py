"""Predictions and scores for Dask collections, block by block."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

from distlearn._costs.base import Array
from distlearn._estimators.inputs import check_label_kind, read_targets

NEEDED_TO_PREDICT = ("coef_", "intercept_", "classes_", "n_features_in_")


def is_dask(X: Any) -> bool:
    return hasattr(X, "__dask_graph__") and X.__dask_graph__() is not None


def blockwise(method: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Make a prediction method return a lazy Dask array when X is a Dask collection."""

    @wraps(method)
    def predict(self: Any, X: Any) -> Any:
        if not is_dask(X):
            return method(self, X)
        if X.ndim != 2:
            raise ValueError("X must be two-dimensional.")
        row: Any = np.zeros((1, X.shape[1]))
        # One row through the eager method checks X's columns now, and shows the result's form.
        empty = method(
            self, pd.DataFrame(row, columns=X.columns) if hasattr(X, "columns") else row
        )[:0]
        light = type(self)()
        vars(light).update({k: v for k, v in vars(self).items() if k in NEEDED_TO_PREDICT})
        rows = X.astype(float).to_dask_array() if hasattr(X, "columns") else X.rechunk({1: -1})
        form = (
            {"drop_axis": 1} if empty.ndim == 1 else {"chunks": (rows.chunks[0], empty.shape[1:])}
        )
        on_block = partial(_predict_block, getattr(light, method.__name__), empty)
        return rows.map_blocks(on_block, meta=empty, **form)

    return predict


def _predict_block(predict: Callable[[Any], Array], empty: Array, block: Any) -> Array:
    return predict(block) if block.shape[0] else empty


def score(model: Any, X: Any, y: Any, sample_weight: Any) -> float:
    """Accuracy or R², summed where the blocks are."""
    import dask.array

    predicted = model.predict(X)
    if np.isnan(predicted.shape[0]):
        predicted.compute_chunk_sizes()
    y = _beside(predicted, y, "y")
    weights = dask.array.ones(y.shape, chunks=y.chunks)
    if sample_weight is not None:
        weights = _beside(predicted, sample_weight, "sample_weight")
    y = y.map_blocks(_checked, getattr(model, "classes_", None), meta=np.empty(0, y.dtype))
    if is_classifier(model):
        return float(((weights * (predicted == y)).sum() / weights.sum()).compute())
    mean = (weights * y).sum() / weights.sum()
    left, total = dask.compute(*((weights * (y - each) ** 2).sum() for each in (predicted, mean)))
    return float(1 - left / total) if total else float(left == 0)


def _checked(y: Array, classes: Array | None) -> Array:
    y = read_targets(y, len(y), labels=classes is not None) if len(y) else y
    check_label_kind(y, classes)
    return y


def _beside(predicted: Any, values: Any, name: str) -> Any:
    import dask.array

    if hasattr(values, "to_dask_array"):
        values = values.to_dask_array(lengths=True)
    elif not is_dask(values):
        values = dask.array.from_array(np.asarray(values), chunks=-1)
    elif np.isnan(values.shape[0]):
        values = values.copy().compute_chunk_sizes()
    if values.shape not in (predicted.shape, (*predicted.shape, 1)):
        raise ValueError(f"X has {predicted.shape[0]} rows, but {name} has shape {values.shape}.")
    return (values[:, 0] if values.ndim == 2 else values).rechunk(predicted.chunks)
