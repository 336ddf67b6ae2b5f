"""The scikit-learn face that all methods share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Self, TypeVar

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from .._data.data import Data, RowArguments
from .._data.table import Table
from .._docstrings import documented
from .._losses.metrics import read_metrics
from .._models.estimators import check_estimator
from .._results.result import MethodInfo
from .._runtime.messages import check_choice, listing, warn
from .._runtime.parallel import Settings, using_threads
from .folds import Folds
from .inputs import Training, open_for_model, read_test, read_training

Result = TypeVar("Result")
# The other options are read again by each call of `importance`.
_FIT_OPTIONS = ("estimator", "sampler", "features", "feature_types", "random_state", "linkage")


@dataclass(eq=False, repr=False, kw_only=True)
class Method(BaseEstimator, ABC, Generic[Result]):
    """`fit` and `importance`, which validate their input and hand it to the method's own loop."""

    estimator: Any = field(kw_only=False)
    loss: Any = "auto"
    features: Any = None
    feature_types: Any = None
    engine: str = "auto"
    n_threads: int | None = None
    n_jobs: int | None = None
    random_state: Any = None
    progress: bool | str = "auto"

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
        options = self._options()
        with using_threads(options.settings.threads):
            table = open_for_model(options, X_train, "X_train")
            training = read_training(options, table, y_train, fit_params)
            fitted = self._fit(options, training, table)
            # One assignment, so that an interrupted fit leaves the object as it was.
            self._fitted, self._fitted_with = fitted, self._fit_options()
        return self

    @documented
    def importance(
        self,
        X_test: Any,
        y_test: Any,
        *,
        sample_weight: Any = None,
        groups: Any = None,
        time: Any = None,
        offset: Any = None,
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
        options, fitted = self._options(), self._fitted
        self._warn_of_changes()
        with using_threads(options.settings.threads):
            table = open_for_model(options, X_test, "X")
            by_row = RowArguments(sample_weight, groups, time, offset)
            test = read_test(fitted.model, table, y_test, by_row)
            return self._importance(options, fitted, test)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def _fit_options(self) -> dict[str, Any]:
        """Collect the options that `fit` uses up, with those of the estimators among them."""
        options = {name: getattr(self, name) for name in _FIT_OPTIONS if hasattr(self, name)}
        nested = {
            f"{name}__{key}": value
            for name, own in options.items()
            if isinstance(own, BaseEstimator)
            for key, value in own.get_params().items()
        }
        return options | nested

    def _warn_of_changes(self) -> None:
        before, model = self._fitted_with, self._fitted.model
        changed = [
            name
            for name, value in self._fit_options().items()
            if name in before and not _is_same(value, before[name])
        ]
        if model.estimator is self.estimator:
            # The user's own fitted model is called as it now is.
            changed = [name for name in changed if not name.startswith("estimator__")]
        if changed:
            warn(
                f"{listing(changed, 3)} changed after fit, and this result does not follow it. "
                "Call fit again."
            )

    def _shared_options(
        self, title: str, tests: tuple[str, ...], *, refits: bool = False
    ) -> dict[str, Any]:
        """Validate the options that all methods have. Returns the fields of `Options`."""
        check_estimator(self.estimator)
        sampler = getattr(self, "sampler", "auto")
        is_chosen = not (isinstance(sampler, str) and sampler == "auto")
        return {
            "method": MethodInfo(type(self).__name__, title, tests, refits, is_chosen),
            "estimator": self.estimator,
            "metrics": read_metrics(self.loss),
            "features": self.features,
            "feature_types": self.feature_types,
            "random_state": self.random_state,
            "settings": Settings.checked(self.engine, self.n_threads, self.n_jobs, self.progress),
        }

    @abstractmethod
    def _options(self) -> Any:
        """Validate every option before any work is done. Returns the method's kind of `Options`."""

    @abstractmethod
    def _fit(self, options: Any, training: Training, passed: Table) -> Any:
        """Learn what `_importance` needs. The result has the `FittedModel` as its `model`."""

    @abstractmethod
    def _importance(self, options: Any, fitted: Any, test: Data) -> Result:
        """Score the features on one set of test rows."""

    @abstractmethod
    def _cross_importance(self, options: Any, folds: Folds) -> Result:
        """Fit and score on each fold."""


def _is_same(value: Any, other: Any) -> bool:
    """Compare two options. Two models are the same only if they are one object."""
    return value is other or (not hasattr(value, "predict") and repr(value) == repr(other))


def offered_tests(chosen: Any, offered: Sequence[str], default: str) -> tuple[str, ...]:
    """Validate the `test` option, and list the tests on offer with the chosen one first."""
    first = default if chosen is None else check_choice("test", chosen, offered, also="None")
    return first, *(other for other in offered if other != first)
