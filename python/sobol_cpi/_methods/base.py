"""What all methods share: checking the input, fitting the model, and assembling the result."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from .._predictors.model import Baseline, Model, open_model
from .._results.assembly import assemble
from .._results.result import ImportanceResult
from .._runtime.estimators import check_estimator, is_fitted, seeded_clone
from .._runtime.memory import require_memory
from .._runtime.seeds import resolve_seed
from .._runtime.threads import fork_safe_openmp
from .._scoring.objective import Objective, check_loss, wants_classes
from .._scoring.outcome import Outcome, read_column, read_outcome, require_rows
from .._scoring.pooling import Measured, pooled
from .._settings import Settings
from .._statistics.evidence import Evidence, Split
from .._tables.base import Table
from .._tables.opening import as_model_expects, open_table
from .._tables.overlap import fingerprints, repeats_training
from .._tables.schema import Schema
from .._types import Array, Keys

MIN_TRAIN_ROWS = 5
MIN_TEST_ROWS = 4
_FEW_GROUPS = 5


@dataclass(frozen=True)
class Fitted:
    estimator: Any
    schema: Schema
    seed: int
    # The method's own part: a sampler, or refitted models.
    state: Any
    training_rows: Keys | None


@dataclass(frozen=True)
class Test:
    """The test rows, and the model's showing on them."""

    table: Table
    outcome: Outcome
    model: Model
    baseline: Baseline
    objective: Objective


class Method(BaseEstimator, ABC):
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

    def fit(self, X_train: Any, y_train: Any = None) -> Self:
        """Learn from the training rows.

        Parameters
        ----------
        X_train : array, sparse matrix or data frame
            Rows that are not among the test rows. They need no labels if the estimator is fitted.
        y_train : array-like, optional
            Needed to fit an unfitted estimator, and by `LOCO`.
        """
        settings, seed = self._checked_settings(), resolve_seed(self.random_state)
        table = self._opened(X_train, "X_train")
        require_rows(table.n_rows, MIN_TRAIN_ROWS, "X_train")
        y = None if y_train is None else read_column(y_train, table, "y_train", may_be_wide=True)
        schema = Schema.of(table, self.features, self.feature_types)
        # One assignment, so that an interrupted fit leaves the object as it was.
        self._fitted = self._fit(self.estimator, table, y, schema, seed, settings)
        return self

    def importance(
        self, X_test: Any, y_test: Any, *, sample_weight: Any = None
    ) -> ImportanceResult:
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
        fitted, settings = self._fitted, self._checked_settings()
        table = as_model_expects(fitted.schema.conform(open_table(X_test, "X")), fitted.estimator)
        require_rows(table.n_rows, MIN_TEST_ROWS, "The test set")
        outcome = read_outcome(y_test, sample_weight, table)
        rows = np.flatnonzero(outcome.weights)
        require_rows(len(rows), MIN_TEST_ROWS, "The test set")
        weighted = table if len(rows) == table.n_rows else table.take(rows)
        measured = Measured(rows, *self._measure(fitted, weighted, outcome.take(rows), settings))
        return self._result(
            fitted.schema, pooled([measured], outcome, np.arange(table.n_rows), fitted.seed)
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def _checked_settings(self) -> Settings:
        """Check every option, before any work is done."""
        check_estimator(self.estimator)
        check_loss(self.loss)
        return Settings.checked(self.engine, self.n_threads, self.n_jobs, self.progress)

    def _opened(self, X: Any, argument: str) -> Table:
        table = open_table(X, argument)
        return as_model_expects(table, self.estimator) if is_fitted(self.estimator) else table

    def _fit(
        self,
        estimator: Any,
        table: Table,
        y: Array | None,
        schema: Schema,
        seed: int,
        settings: Settings,
    ) -> Fitted:
        if not is_fitted(estimator):
            if y is None:
                raise ValueError(
                    "estimator is not fitted, so fit needs y_train. Pass it, fit the estimator "
                    "first, or use cross_importance."
                )
            estimator = fit_clone(estimator, table.copy(), y, seed)
        state = self._fit_state(estimator, table, y, schema, seed, settings)
        return Fitted(estimator, schema, seed, state, fingerprints(table.columns))

    def _measure(
        self, fitted: Fitted, table: Table, outcome: Outcome, settings: Settings
    ) -> tuple[Split, Objective]:
        features = len(fitted.schema.features)
        require_memory(
            8.0 * table.n_rows * (3 * table.n_columns + 2 * features),
            f"Scoring {features:,} features on {table.n_rows:,} rows",
            "Pass fewer test rows, or score part of the columns at a time with features=.",
        )
        table.pack_columns()
        rows = fingerprints(table.columns)
        with fork_safe_openmp():
            model, baseline = open_model(
                fitted.estimator, table, outcome.y, wants_classes(self.loss, fitted.estimator)
            )
            test = Test(table, outcome, model, baseline, Objective.of(self.loss, model, outcome.y))
            split = self._score(fitted, test, settings)
        if fitted.training_rows is not None and repeats_training(rows, fitted.training_rows):
            split.cautions.append(
                "Most test rows are also training rows, so the importances reflect overfitting and "
                "the p-values are not valid. Pass held-out rows, or use cross_importance."
            )
        if outcome.groups is not None and len(np.unique(outcome.groups)) < _FEW_GROUPS:
            split.cautions.append(
                f"A test fold holds under {_FEW_GROUPS} groups, so its tests can hardly reach "
                "significance. Use fewer folds, or finer groups if their rows are independent."
            )
        return split, test.objective

    def _result(self, schema: Schema, evidence: Evidence) -> ImportanceResult:
        return assemble(self._title(), self._tests(), schema, evidence)

    @abstractmethod
    def _fit_state(
        self,
        estimator: Any,
        table: Table,
        y: Array | None,
        schema: Schema,
        seed: int,
        settings: Settings,
    ) -> Any: ...

    @abstractmethod
    def _score(self, fitted: Fitted, test: Test, settings: Settings) -> Split: ...

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _tests(self) -> tuple[str, ...]:
        """The tests on offer, the default first."""


def fit_clone(estimator: Any, native: Any, y: Array, seed: int) -> Any:
    """`native` must be a copy, as some estimators write into what they are fitted on."""
    clone = seeded_clone(estimator, seed)
    with fork_safe_openmp():
        clone.fit(native, y.copy())
    return clone
