"""The two data sets of the Newton-Raphson consensus papers. They need no network."""

import pathlib as _pathlib
import typing as _typing

import pandas as _pd
import sklearn.utils as _sklearn_utils

__all__ = ["load_housing", "load_spambase"]


def load_spambase(*, return_X_y: bool = False, as_frame: bool = False) -> _typing.Any:
    """Load Spambase: 4601 e-mails, 57 features, 1 for spam. The rows are sorted by label.

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` instead of a ``Bunch``.
    as_frame : bool, default=False
        Return pandas objects instead of arrays.

    Returns
    -------
    Bunch or tuple
        ``data``, ``target``, ``feature_names``, ``target_names``, ``frame`` and ``DESCR``.

    Examples
    --------
    >>> from distlearn.datasets import load_spambase
    >>> X, y = load_spambase(return_X_y=True)
    >>> X.shape, int(y.sum())
    ((4601, 57), 1813)
    """
    return _load("spambase", ["nonspam", "spam"], return_X_y, as_frame)


def load_housing(*, return_X_y: bool = False, as_frame: bool = False) -> _typing.Any:
    """Load Housing: 506 Boston census tracts, 13 features and the median home value.

    Column ``B`` is derived from race. Read ``DESCR`` before you use it.

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` instead of a ``Bunch``.
    as_frame : bool, default=False
        Return pandas objects instead of arrays.

    Returns
    -------
    Bunch or tuple
        ``data``, ``target``, ``feature_names``, ``target_names``, ``frame`` and ``DESCR``.

    Examples
    --------
    >>> from distlearn.datasets import load_housing
    >>> X, y = load_housing(return_X_y=True, as_frame=True)
    >>> X.drop(columns="B").shape
    (506, 12)
    """
    return _load("housing", ["MEDV"], return_X_y, as_frame)


def _load(name: str, target_names: list[str], return_X_y: bool, as_frame: bool) -> _typing.Any:
    package = _pathlib.Path(__file__).parent
    folder = package / "_data" if (package / "_data").is_dir() else package.parent / "datasets"
    table = _pd.read_csv(folder / f"{name}.csv")
    features, target = table.iloc[:, :-1].astype(float), table.iloc[:, -1]
    data = features if as_frame else features.to_numpy().copy()
    labels = target if as_frame else target.to_numpy().copy()
    if return_X_y:
        return data, labels
    return _sklearn_utils.Bunch(
        data=data,
        target=labels,
        frame=_pd.concat([features, target], axis=1) if as_frame else None,
        feature_names=list(features.columns),
        target_names=target_names,
        DESCR=(folder / f"{name}.txt").read_text(encoding="utf-8"),
    )
