"""Sites whose rows stay on their own Dask workers."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.utils.validation import check_is_fitted

from distlearn._checks import InputError, check_count
from distlearn._estimators.inputs import check_label_kind
from distlearn._estimators.site_rows import Layout, open_site, read_table
from distlearn._network.graph import list_names

if TYPE_CHECKING:
    from distlearn._engines.remote.actor import Desk
    from distlearn._engines.remote.crew import Crew


class Federation:
    """Named Dask workers, each with a function that loads its own rows. Pass it to ``fit``.

    The loaders run afresh at each fit or score. Columns of DataFrames are matched by name. No row
    is sent, not even in an error message. That is the only privacy that it offers.

    Parameters
    ----------
    client : distributed.Client
        Connected to the cluster.
    loaders : dict
        From a worker's name to a function of no arguments, which runs there and returns
        ``(X, y)`` or ``(X, y, sample_weight)``.
    min_rows : int, default=10
        A site with fewer rows refuses to take part: its messages would say too much about each.

    Examples
    --------
    >>> from distributed import Client
    >>> from sklearn.datasets import load_iris
    >>> from distlearn import DistributedLogisticRegression, Federation
    >>> def every_other_row(first):
    ...     return lambda: [each[first::2] for each in load_iris(return_X_y=True)]
    >>> with Client(n_workers=2, processes=False, protocol="tcp", host="127.0.0.1",
    ...             dashboard_address="127.0.0.1:0") as client:
    ...     federation = Federation(client, {0: every_other_row(0), 1: every_other_row(1)})
    ...     model = DistributedLogisticRegression().fit(federation.select([0]))
    ...     federation.score(model).round(1).tolist()
    [1.0, 1.0]
    """

    def __init__(
        self, client: Any, loaders: Mapping[Hashable, Callable[[], Any]], *, min_rows: int = 10
    ) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise ImportError(MISSING_EXTRA) from error
        if not isinstance(client, Client):
            raise ValueError(f"client must be a distributed.Client; got {type(client).__name__}.")
        if not (isinstance(loaders, Mapping) and loaders and all(map(callable, loaders.values()))):
            raise ValueError("loaders must be a dict from each worker's name to a function.")
        check_count(min_rows, "min_rows", 0)
        self._client, self._loaders, self._min_rows = client, dict(loaders), min_rows

    def select(self, sites: Iterable[Hashable]) -> "Federation":
        """Keep some of the sites.

        Parameters
        ----------
        sites : list
            Their names.

        Returns
        -------
        Federation
        """
        names = [sites] if isinstance(sites, str) else list(sites)
        if not names or any(name not in self._loaders for name in names):
            raise ValueError(f"Select one or more of {list_names(self._loaders)}; got {names}.")
        loaders = {name: self._loaders[name] for name in names}
        return Federation(self._client, loaders, min_rows=self._min_rows)

    def score(self, model: Any, scoring: Any = None) -> pd.Series:
        """Score a fitted model at each site, on that site's rows.

        Parameters
        ----------
        model : fitted estimator
            It is sent to every site.
        scoring : str or callable, default=None
            As in scikit-learn. None is the model's own ``score``.

        Returns
        -------
        Series
            A value a site.
        """
        from distlearn._engines.remote.crew import Crew

        check_is_fitted(model)
        if not (scoring is None or isinstance(scoring, str) or callable(scoring)):
            raise ValueError(f"scoring must be one name or function; got {scoring!r}.")
        columns = getattr(model, "feature_names_in_", getattr(model, "_columns_", None))
        job = partial(_score, model=model, scorer=check_scoring(model, scoring), columns=columns)
        with closing(Crew(self._client)) as crew:
            layouts = self._open(crew, is_classifier(model))
            if (
                columns is None
                and len({tuple(each.columns or ()) for each in layouts.values()} - {()}) > 1
            ):
                raise ValueError(
                    "The sites order their columns differently, and the model has no column names "
                    "to match them by. Fit it on DataFrames."
                )
            scores = crew.work(job)
        name = scoring if isinstance(scoring, str) else "score"
        return pd.Series(scores, name=name).rename_axis("site")

    def __repr__(self) -> str:
        return f"Federation(sites=[{list_names(self._loaders)}], min_rows={self._min_rows})"

    def _open(self, crew: "Crew", labels: bool) -> dict[Hashable, Layout]:
        """Have each site load its rows."""
        hosts = {site: at for site in self._loaders if (at := crew.address_of(site))}
        if absent := [site for site in self._loaders if site not in hosts]:
            raise ValueError(
                f"No Dask worker is named {list_names(absent)}. The cluster has "
                f"{list_names(crew.names.values(), most=30) or 'none'}. Start one with "
                "`dask worker --name`, or leave the site out with select."
            )
        crew.hire({site: (hosts[site], loader) for site, loader in self._loaders.items()})
        return crew.work(partial(open_site, min_rows=self._min_rows, labels=labels))


MISSING_EXTRA = 'This needs the dask extra: run pip install ".[dask]" in a clone of distlearn.'


def _score(desk: "Desk", model: Any, scorer: Any, columns: Any) -> float:
    X, y, weights = desk.held
    if columns is not None:
        if missing := [name for name in columns if name not in getattr(X, "columns", ())]:
            raise InputError(f"It lacks the model's column {list_names(missing)}.")
        X = X[list(columns)]
    if X.shape[1] != getattr(model, "n_features_in_", X.shape[1]):
        raise InputError(f"It has {X.shape[1]} columns, but the model has {model.n_features_in_}.")
    read_table(X, None)  # for its errors, which name the column
    check_label_kind(y, getattr(model, "classes_", None))
    weighted = {} if np.all(weights == 1) else {"sample_weight": weights}
    try:
        return float(scorer(model, X, y, **weighted))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The scorer raised {type(error).__name__}. Check that the metric suits the site's "
            "targets: some need every class at every site."
        ) from error
