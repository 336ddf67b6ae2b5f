"""The scikit-learn face that all methods share."""

from abc import ABC, abstractmethod
from typing import Any, Generic, Self

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from .._estimators.questions import check_estimator
from .._runtime.options import check_choice
from .._scoring.loss_option import requested
from .._settings import Settings
from .docstrings import documented
from .flat import FlatProcedure
from .procedure import Procedure, Result, Scheme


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
        X_train : array, sparse matrix or data frame of shape (n_training_rows, n_columns)
            Rows that are not among the test rows. They need no labels if the estimator is fitted.
        y_train : array-like of shape (n_training_rows,) or (n_training_rows, n_outputs), optional
            Needed to fit an unfitted estimator, and by `LOCO`. It also helps to test groups of
            columns.
        fit_params : dict, optional
            Keyword arguments for every fit of the estimator, such as ``sample_weight`` or
            ``eval_set``. Give `LOCO` those that a fitted estimator was given.

        Returns
        -------
        self
            Ready for `importance`.

        Raises
        ------
        ValueError
            If `y_train` is needed but missing, or the table or an option does not fit.

        Examples
        --------
        >>> from sklearn.linear_model import Ridge
        >>> from sobol_cpi import SobolCPI, datasets
        >>> X, y, *_ = datasets.make_linear(400, 3, random_state=0)
        >>> method = SobolCPI(Ridge()).fit(X[:200], y[:200])
        """
        # One assignment, so that an interrupted fit leaves the object as it was.
        self._fitted = procedure_of(self).fit_on(X_train, y_train, fit_params)
        return self

    @documented
    def importance(
        self, X_test: Any, y_test: Any, *, sample_weight: Any = None, groups: Any = None
    ) -> Result:
        """Score the features on rows that neither the model nor `fit` has seen.

        Parameters
        ----------
        X_test : array, sparse matrix or data frame of shape (n_rows, n_columns)
            A frame's columns are matched to the training columns by name.
        y_test : array-like of shape (n_rows,) or (n_rows, n_outputs)
            Matched to the rows by position.
        {rows}

        Returns
        -------
        ImportanceResult or HierarchyResult
            The latter for `HierarchicalCPI`.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        ValueError
            If the table, y or the loss does not fit the model.
        MemoryError
            If the job cannot fit in memory.

        Examples
        --------
        >>> from sklearn.linear_model import Ridge
        >>> from sobol_cpi import SobolCPI, datasets
        >>> X, y, *_ = datasets.make_linear(400, 3, random_state=0)
        >>> method = SobolCPI(Ridge()).fit(X[:200], y[:200])
        >>> method.importance(X[200:], y[200:]).feature_names
        ['x0', 'x1', 'x2']
        """
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted. Call fit(X_train) before importance."
            )
        return procedure_of(self).importance(self._fitted, X_test, y_test, sample_weight, groups)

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
    losses = requested(method.loss)
    settings = Settings.checked(method.engine, method.n_threads, method.n_jobs, method.progress)
    shared = "estimator", "features", "feature_types", "random_state"
    options = {name: getattr(method, name) for name in shared}
    return method._procedure(options | {"scheme": scheme, "losses": losses, "settings": settings})


def with_default(test: Any, offered: tuple[str, ...]) -> tuple[str, ...]:
    """The tests on offer, with the user's choice first."""
    if test is None:
        return offered
    check_choice("test", test, offered, also="None")
    return test, *(other for other in offered if other != test)
