"""Sites whose rows stay on their own Dask workers."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import check_scoring
from sklearn.utils.validation import check_is_fitted

from distlearn._federation.site_scores import score_site
from distlearn._utils.checks import check_count, list_names

if TYPE_CHECKING:
    from distlearn._engines.dask.actor_pool import ActorPool


class Federation:
    """Named Dask workers, each with a function that loads its own rows. Pass it to ``fit``.

    The loaders run afresh at each fit or score. Columns of pandas, polars, pyarrow and Dask tables
    are matched by name. No row is sent, not even in an error message. That is the only privacy that
    it offers.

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
            A value for each site. It is NaN, with a warning, where the scorer needs a class that
            the site lacks.
        """
        from distlearn._engines.dask.actor_pool import ActorPool

        check_is_fitted(model)
        if not (scoring is None or isinstance(scoring, str) or callable(scoring)):
            raise ValueError(f"scoring must be one name or function; got {scoring!r}.")
        scorer = check_scoring(model, scoring)
        with closing(ActorPool(self._client)) as actor_pool:
            self._start_actors(actor_pool)
            results = actor_pool.work(
                partial(score_site, model=model, scorer=scorer, min_rows=self._min_rows)
            )
        if len({tuple(each.columns) for each in results.values() if each.columns}) > 1:
            raise ValueError(
                "The sites order their columns differently, and the model has no column names "
                "to match them by. Fit it on DataFrames."
            )
        for site, result in results.items():
            if result.why_nan:
                message = f"The score of site {list_names([site])} is NaN: {result.why_nan}."
                warnings.warn(message, UndefinedMetricWarning, stacklevel=2)
        scores = {site: result.value for site, result in results.items()}
        name = scoring if isinstance(scoring, str) else "score"
        return pd.Series(scores, name=name).rename_axis("site")

    def __repr__(self) -> str:
        return f"Federation(sites=[{list_names(self._loaders)}], min_rows={self._min_rows})"

    def _start_actors(self, actor_pool: "ActorPool") -> None:
        """Start an agent at each site, which holds that site's loader."""
        hosts = {site: at for site in self._loaders if (at := actor_pool.address_of(site))}
        if absent := [site for site in self._loaders if site not in hosts]:
            raise ValueError(
                f"No Dask worker is named {list_names(absent)}. The cluster has "
                f"{list_names(actor_pool.names.values(), most=30) or 'none'}. Start one with "
                "`dask worker --name`, or leave the site out with select."
            )
        actor_pool.start({site: (hosts[site], loader) for site, loader in self._loaders.items()})


MISSING_EXTRA = 'This needs the dask extra: run pip install ".[dask]" in a clone of distlearn.'
