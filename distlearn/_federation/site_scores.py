"""Score a model at a site. This runs on a worker, and says nothing that quotes a row."""

from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

from distlearn._federation.site_rows import load_site
from distlearn._rows.columns import check_label_kind
from distlearn._rows.tables import Names, fitted_columns, select_columns, to_native
from distlearn._utils.checks import InputError

if TYPE_CHECKING:
    from distlearn._engines.dask.actor import SiteContext


class SiteScore(NamedTuple):
    value: float
    columns: Names | None  # in the order in which the model read them
    why_nan: str | None


def score_site(context: "SiteContext", model: Any, scorer: Any, min_rows: int) -> SiteScore:
    """The desk holds a loader."""
    data, table, _ = load_site(context.held, min_rows, is_classifier(model), fitted_columns(model))
    n_rows, n_columns = data.features.shape
    if n_columns != getattr(model, "n_features_in_", n_columns):
        raise InputError(f"It has {n_columns} columns, but the model has {model.n_features_in_}.")
    if not np.any(data.weights):
        return SiteScore(np.nan, data.columns, "it has no rows with weight")
    classes = getattr(model, "classes_", None)
    check_label_kind(data.targets, classes)
    X = data.features if data.columns is None else to_native(select_columns(table, data.columns))
    weighted = {} if np.all(data.weights == 1) else {"sample_weight": data.weights}
    shortage = _missing_classes(data.targets[data.weights > 0], classes)
    try:
        result = scorer(model, X, data.targets, **weighted)
    except (TypeError, ValueError, IndexError, ZeroDivisionError) as error:
        if not (shortage and _scores_all_classes(scorer, model, X, n_rows, bool(weighted))):
            raise InputError(
                f"The scorer raised {type(error).__name__}. The message could quote rows, so it "
                "stays there: see that worker's standard error."
            ) from error
        result = np.nan
    value = _as_number(result)
    why_nan = (shortage or "the scorer returned NaN") if np.isnan(value) else None
    return SiteScore(value, data.columns, why_nan)


def _missing_classes(labels: Any, classes: Any) -> str | None:
    if classes is None:
        return None
    present = set(pd.unique(labels))
    if len(present) == 1:
        return "its rows hold only one class, and the scorer needs more"
    return "its rows lack a class that the scorer needs" if present < set(classes) else None


def _scores_all_classes(scorer: Any, model: Any, X: Any, n_rows: int, weighted: bool) -> bool:
    """Try made-up labels of every class, so that a broken scorer is not blamed on the site."""
    if n_rows < len(model.classes_):
        return True
    weights = {"sample_weight": np.ones(n_rows)} if weighted else {}
    try:
        scorer(model, X, np.resize(model.classes_, n_rows), **weights)
    except Exception:
        return False
    return True


def _as_number(result: Any) -> float:
    if isinstance(result, np.ndarray) and result.size == 1:
        result = result.item()
    if not isinstance(result, Real | Decimal | np.bool_):
        raise InputError(
            f"The scorer returned a value of type {type(result).__name__}, but it must return one "
            "number. A table or an array could hold rows, so it stays at the site."
        )
    return float(result)
