"""Sites whose rows stay on their own Dask workers."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
from sklearn.base import is_classifier
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import check_scoring
from sklearn.utils.validation import check_is_fitted

from distlearn._engines.engine import Engine
from distlearn._program.requests import ScoreRequest
from distlearn._program.score import Scorer, UserScorer
from distlearn._rows.names import from_tokens, to_tokens
from distlearn._rows.site_data import Loader
from distlearn._rows.tables import fitted_columns
from distlearn._utils.checks import check_count, list_names

if TYPE_CHECKING:
    from distributed import Client

EngineOpener = Callable[[list[Hashable]], Engine]  # It starts an engine at these sites.
MISSING_EXTRA = 'This needs the dask extra: run pip install ".[dask]" in a clone of distlearn.'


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
        ``(X, y)`` or ``(X, y, sample_weight)``; or one table, from which a formula takes the
        outcome.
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
        self, client: "Client", loaders: Mapping[Hashable, Loader], *, min_rows: int = 10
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
        self._opener: EngineOpener = partial(_open_on_dask, client, dict(loaders), min_rows)
        self._sites, self._min_rows = list(loaders), min_rows

    @classmethod
    def _on(cls, opener: EngineOpener, sites: Iterable[Hashable], min_rows: int) -> Self:
        """A federation on any engine."""
        federation = object.__new__(cls)
        federation._opener, federation._sites, federation._min_rows = opener, list(sites), min_rows
        return federation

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
        if not names or any(name not in self._sites for name in names):
            raise ValueError(f"Select one or more of {list_names(self._sites)}; got {names}.")
        return Federation._on(self._opener, dict.fromkeys(names), self._min_rows)

    def score(self, model: Any, scoring: str | Scorer | None = None) -> pd.Series:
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
        check_is_fitted(model)
        if not (scoring is None or isinstance(scoring, str) or callable(scoring)):
            raise ValueError(f"scoring must be one name or function; got {scoring!r}.")
        request, user_scorer = _score_request(model, scoring)
        with closing(self._open_engine()) as engine:
            results = engine.score(request, user_scorer)
        if (
            len(
                {
                    tuple(from_tokens(each.columns) or ())
                    for each in results.values()
                    if each.columns
                }
            )
            > 1
        ):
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
        return f"Federation(sites=[{list_names(self._sites)}], min_rows={self._min_rows})"

    def _open_engine(self) -> Engine:
        """Its sites load their rows afresh. The caller closes it."""
        return self._opener(self._sites)


def _open_on_dask(
    client: "Client", loaders: Mapping[Hashable, Loader], min_rows: int, sites: list[Hashable]
) -> Engine:
    from distlearn._engines.dask.engine import DaskEngine  # loads Dask

    return DaskEngine.at_sites(client, {site: loaders[site] for site in sites}, min_rows)


def _score_request(
    model: Any, scoring: str | Scorer | None
) -> tuple[ScoreRequest, UserScorer | None]:
    """A user's scorer may read any of the model's attributes, so it is given the model itself."""
    scorer = check_scoring(model, scoring)
    plain = (
        None if callable(scoring) or not hasattr(type(model), "_as_plain") else model._as_plain()
    )
    # A search predicts with its best model, so that one says how the rows are to be read.
    reader = getattr(model, "best_estimator_", model)
    design = reader._design() if hasattr(type(reader), "_design") else None
    request = ScoreRequest(
        labels=is_classifier(model),
        columns=to_tokens(fitted_columns(model)),
        model=plain,
        scorer=str(scoring) if isinstance(scoring, str) else None,
        formula=design.formula if design else None,
        missing=getattr(reader, "_missing_", "raise"),
    )
    return request, UserScorer(model, scorer) if plain is None else None
