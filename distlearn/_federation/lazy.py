"""Predictions and scores for Dask collections, block by block."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

from distlearn._costs.losses.base import Loss
from distlearn._federation.blocks import current_pool, spans
from distlearn._program.score_sums import ScoreSums
from distlearn._rows.collect import join_pieces
from distlearn._rows.columns import read_targets
from distlearn._rows.features import read_features
from distlearn._rows.names import Names, plain_names
from distlearn._rows.pairing import is_dask, is_dask_frame, row_blocks
from distlearn._rows.tables import columns_to_read, fitted_columns, open_table, select_columns
from distlearn._utils.arrays import Array

NEEDED_TO_PREDICT = ("coef_", "intercept_", "classes_", "n_features_in_", "_loss_")


def blockwise(method: Callable[..., Any]) -> Callable[..., Any]:
    """Make a prediction method return a lazy Dask array when X is a Dask collection."""

    @wraps(method)
    def predict(self: Any, X: Any, *more: Any, **named: Any) -> Any:
        if not is_dask(X) or any(each is not None for each in (*more, *named.values())):
            return method(self, X, *more, **named)
        on_block, empty = _block_predictor(self, method.__name__, X)
        rows = row_blocks(X)
        predictions = rows.map_blocks(
            on_block,
            meta=empty,
            chunks=(rows.chunks[0], *((n,) for n in empty.shape[1:])),
            drop_axis=[1] if rows.ndim > empty.ndim else [],
            new_axis=1 if rows.ndim < empty.ndim else None,
        )
        if not is_dask_frame(X):
            return predictions
        from distlearn._federation.predictions import FramePredictions  # loads Dask

        return FramePredictions.of(predictions, X, on_block)

    return predict


def _block_predictor(model: Any, method: str, X: Any) -> tuple[Callable[[Any], Array], Array]:
    """Give a function that predicts one block, and its result for no rows."""
    if X.ndim != 2:
        raise ValueError("X must be two-dimensional.")
    row: Any = np.zeros((1, X.shape[1]))
    columns = None
    if is_dask_frame(X):
        row, given = pd.DataFrame(row, columns=X.columns), plain_names(X.columns)
        wanted = columns_to_read(fitted_columns(model), given)
        columns = wanted if wanted is not None and set(wanted) == set(given) else given
    # One row through the eager method checks X's columns now, and shows the result's form.
    empty = getattr(model, method)(row)[:0]
    light = type(model)()
    vars(light).update({k: v for k, v in vars(model).items() if k in NEEDED_TO_PREDICT})
    return partial(_predict_block, getattr(light, method), columns, empty), empty


def _predict_block(
    predict: Callable[[Any], Array], columns: Names | None, empty: Array, block: Any
) -> Array:
    if not block.shape[0]:
        return empty
    if columns is not None:  # a partition may have its columns in an order of its own
        block = read_features(select_columns(open_table(block), columns), in_memory=True)
    return predict(block)


def score(model: Any, X: Any, y: Any, sample_weight: Any) -> float:
    """Accuracy or R², summed where the blocks are."""
    if y is None:
        read_targets(y, 0, labels=False)
    on_block, _ = _block_predictor(model, "predict", X)
    add_up = partial(_block_sums, model.classes_ if is_classifier(model) else None, model._loss())
    with current_pool() as actor_pool:
        blocks = spans(actor_pool, X, y, sample_weight, reduce=on_block)
        if actor_pool is None:
            sums = [add_up(*span[1:]) for span in blocks]
        else:
            futures = [actor_pool.submit(add_up, *span[1:], worker=span.worker) for span in blocks]
            sums = actor_pool.results(futures, {span.worker for span in blocks})
    return sum(sums[1:], sums[0]).score()


def _block_sums(
    classes: Array | None, loss: Loss, predicted: Array, y: Any, weights: Any
) -> ScoreSums:
    return ScoreSums.of(predicted, join_pieces(y), join_pieces(weights), classes, loss)
