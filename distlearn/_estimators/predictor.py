"""What a fitted linear model does without its agents: predict, score, be sent and be stored."""

from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from distlearn._costs.losses import LOSSES
from distlearn._costs.losses.base import Loss
from distlearn._estimators import storage
from distlearn._estimators.inputs import read_for_prediction
from distlearn._federation import lazy
from distlearn._federation.blocks import computed
from distlearn._federation.federation import Federation
from distlearn._program.plain_model import PlainModel, class_tokens
from distlearn._program.score_sums import ScoreSums
from distlearn._rows.pairing import is_dask
from distlearn._utils.arrays import Array
from distlearn._utils.stored import add_new_parameters

USED_BY_SCORERS = ("predict", "predict_proba", "decision_function", "score", "_margins")


class Objective(NamedTuple):
    """The fields of a `LinearTask` that belong to one kind of model."""

    loss: str
    loss_parameters: dict[str, float]
    ridge: float
    l1: float = 0.0
    class_weight: dict[str, float] | Literal["balanced"] | None = None
    averaged: bool = False


class LinearPredictor(BaseEstimator, ABC):
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Score the predictions: accuracy for a classifier, R² for a regressor.

        Parameters
        ----------
        X : array-like, sparse matrix, or Dask array or dataframe
            For a ``Federation``, use its own ``score``.
        y : array-like of shape (n_samples,)
            The true targets.
        sample_weight : float or array-like of shape (n_samples,), default=None
            How many times each row counts.

        Returns
        -------
        float
        """
        if is_dask(X):
            return lazy.score(self, X, y, sample_weight)
        X, y, sample_weight = computed([X, y, sample_weight])
        predicted = self.predict(X)
        classes = self.classes_ if is_classifier(self) else None
        return ScoreSums.of(predicted, y, sample_weight, classes, self._loss()).score()

    @abstractmethod
    def _objective(self) -> Objective:
        """Describe the model to the agents."""

    def _loss(self) -> Loss:
        name, parameters = self._fitted_loss()
        return LOSSES[name](**parameters)

    def _fitted_loss(self) -> tuple[str, dict[str, float]]:
        """`set_params` does not change a fitted model. Stored format 1 has only the parameters."""
        return getattr(self, "_loss_", None) or self._objective()[:2]

    def _as_plain(self) -> PlainModel | None:
        """The model as it is sent to a site, or None if the user's own code predicts."""
        methods = [getattr(self, name) for name in USED_BY_SCORERS if hasattr(self, name)]
        own = all(map(_is_ours, methods))
        labels = class_tokens(np.asarray(self.classes_)) if is_classifier(self) else ()
        if not own or labels is None:
            return None
        loss, loss_parameters = self._fitted_loss()
        return PlainModel(
            slopes=np.array(self.coef_, dtype=float, ndmin=2),
            intercepts=np.array(self.intercept_, dtype=float, ndmin=1),
            loss=loss,
            loss_parameters=loss_parameters,
            labels=labels,
        )

    def _margins(self, X: Any) -> Array:
        check_is_fitted(self)
        if isinstance(X, Federation):
            raise ValueError(
                "A Federation's rows stay at their sites. Use federation.score(model)."
            )
        return read_for_prediction(self, *computed([X])) @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return storage.to_stored(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(storage.from_stored(state))
        add_new_parameters(self)


def _is_ours(method: object) -> bool:
    """A wrapper may copy a function's `__module__`, but not the globals that its code runs in."""
    return str(getattr(method, "__globals__", {}).get("__name__")).startswith("distlearn.")
