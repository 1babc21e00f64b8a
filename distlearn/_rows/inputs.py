"""Hold a table's columns to those that a model was fitted on, as scikit-learn's conventions ask."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from distlearn._rows.features import read_features
from distlearn._rows.formula.gaps import fill_gaps
from distlearn._rows.names import Names
from distlearn._rows.numeric_rows import Layout
from distlearn._rows.tables import (
    all_text,
    column_names,
    columns_to_read,
    fitted_columns,
    open_table,
    select_columns,
)
from distlearn._utils.arrays import Array, Given, Matrix
from distlearn._utils.checks import list_names


def record_columns(model: BaseEstimator, layout: Layout) -> None:
    """scikit-learn keeps `feature_names_in_` for names that are all text."""
    model.n_features_in_ = layout.n_columns
    if layout.columns is not None and all_text(layout.columns):
        model.feature_names_in_ = np.array(layout.columns, dtype=object)
    elif layout.columns is not None:
        model._columns_ = layout.columns


def plain_column_names(state: Mapping[str, Any]) -> Array:
    """The names of `coef_`'s columns, from the attributes of a model that has no formula."""
    if (names := state.get("feature_names_in_")) is None:
        names = [f"x{i}" for i in range(state["n_features_in_"])]
    return np.array(names, dtype=object)


def match_columns(model: BaseEstimator, given: Names | None) -> Names | None:
    """Give the order in which to read these columns. Warn or raise if they are not the model's."""
    fitted = fitted_columns(model)
    if fitted == given:
        return given
    wanted = columns_to_read(fitted, given)
    n_text = sum(isinstance(name, str) for name in given or ())
    mixed = given is not None and 0 < n_text < len(given)
    if given is None or wanted is None or (all_text(wanted) and not mixed):
        if not mixed:  # scikit-learn refuses such names, even for a model that has none
            _check_as_scikit_learn(model, given)
        return given
    if len(given) != len(wanted) or set(given) != set(wanted):
        raise ValueError(
            "The feature names should match those that were passed during fit. The model has "
            f"{list_names(wanted)}, but X has {list_names(given)}. Rename or select X's columns."
        )
    return wanted


def read_for_prediction(model: BaseEstimator, X: Given) -> Matrix:
    table = open_table(X)
    if (order := match_columns(model, column_names(table))) is not None:
        table = select_columns(table, order)
    fills = getattr(model, "_fills_", None)
    features = read_features(table, in_memory=True, gaps=fills is not None)
    if features.shape[1] != model.n_features_in_:
        raise ValueError(
            f"X has {features.shape[1]} features, but {type(model).__name__} is expecting "
            f"{model.n_features_in_} features as input."
        )
    return features if fills is None else fill_gaps(features, fills)


def _check_as_scikit_learn(model: BaseEstimator, names: Names | None) -> None:
    """It raises for text names that differ, and warns if only one side has text names."""
    header = np.empty((0, 0)) if names is None else pd.DataFrame(columns=names)
    # Without ensure_2d it leaves the number of columns alone.
    validate_data(model, header, reset=False, skip_check_array=True, ensure_2d=False)
