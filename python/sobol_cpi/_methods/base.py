"""The scikit-learn face that all methods share."""

from abc import ABC, abstractmethod
from typing import Any, Generic, Self

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from .._estimators.questions import check_estimator
from .._scoring.objective import check_loss
from .._settings import Settings
from .procedure import FlatProcedure, Procedure, Result, Scheme


class Method(BaseEstimator, ABC, Generic[Result]):
    def __init__(
        self,
        estimator: Any,
        loss: Any,
        features: Any,
        feature_types: Any,
        engine: str,
        n_threads: int | None,
        n_jobs: int | None,
        random_state: Any,
        progress: bool | str,
    ) -> None:
        self.estimator = estimator
        self.loss = loss
        self.features = features
        self.feature_types = feature_types
        self.engine = engine
        self.n_threads = n_threads
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def fit(self, X_train: Any, y_train: Any = None, *, fit_params: Any = None) -> Self:
        """Learn from the training rows.

        Parameters
        ----------
        X_train : array, sparse matrix or data frame
            Rows that are not among the test rows. They need no labels if the estimator is fitted.
        y_train : array-like, optional
            Needed to fit an unfitted estimator, and by `LOCO`. It also helps to test groups of
            columns.
        fit_params : dict, optional
            Keyword arguments for every fit of the estimator, such as ``sample_weight`` or
            ``eval_set``. Give `LOCO` those that a fitted estimator was given.
        """
        # One assignment, so that an interrupted fit leaves the object as it was.
        self._fitted = procedure_of(self).fit_on(X_train, y_train, fit_params)
        return self

    def importance(self, X_test: Any, y_test: Any, *, sample_weight: Any = None) -> Result:
        """Score the features on rows that neither the model nor `fit` has seen.

        Parameters
        ----------
        X_test : array, sparse matrix or data frame
            A frame's columns are matched to the training columns by name.
        y_test : array-like
            Matched to the rows by position.
        sample_weight : array-like, optional
            Non-negative weights of the rows. Rows of weight 0 are left out.
        """
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted. Call fit(X_train) before importance."
            )
        return procedure_of(self).importance(self._fitted, X_test, y_test, sample_weight)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    @abstractmethod
    def _scheme(self) -> Scheme:
        """From the method's own options, which it checks."""

    def _procedure(self, options: dict[str, Any]) -> Procedure[Any]:
        return FlatProcedure(**options)


def procedure_of(method: Method[Result]) -> Procedure[Result]:
    """Check every option, before any work is done."""
    scheme = method._scheme()
    check_estimator(method.estimator)
    check_loss(method.loss)
    settings = Settings.checked(method.engine, method.n_threads, method.n_jobs, method.progress)
    shared = "estimator", "loss", "features", "feature_types", "random_state"
    options = {name: getattr(method, name) for name in shared}
    return method._procedure(options | {"scheme": scheme, "settings": settings})
