"""The internal interface of a method: its checked options, and the steps that every method takes.

`Method`, `conditional_importance`, `cross_importance` and the benchmarks all run these steps.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from .._predictors.model import Baseline, Model, open_model
from .._results.assembly import assemble
from .._results.result import ImportanceResult
from .._runtime.estimators import is_fitted, seeded_clone
from .._runtime.memory import require_memory
from .._runtime.seeds import resolve_seed
from .._runtime.threads import fork_safe_openmp
from .._scoring.objective import Objective, wants_classes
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
_MIN_TEST_ROWS = 4
# Five groups whose signs all agree are the fewest that reach p < 0.05.
_FEW_GROUPS = 5


@dataclass(frozen=True)
class Training:
    table: Table
    y: Array | None
    schema: Schema
    seed: int
    # Whether the fit outlives the call. If not, work can wait until it is known to be needed.
    is_kept: bool


@dataclass(frozen=True)
class Fitted:
    estimator: Any
    schema: Schema
    seed: int
    # The scheme's own part: a sampler, or refitted models.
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


class Scheme(Protocol):
    """What sets one method apart from the others."""

    @property
    def title(self) -> str: ...

    @property
    def tests(self) -> tuple[str, ...]:
        """The tests on offer, the default first."""

    def learn(self, estimator: Any, training: Training, settings: Settings) -> Any:
        """The `state` of a `Fitted`."""

    def score(self, fitted: Fitted, test: Test, settings: Settings) -> Split: ...

    def blas_limit(self, estimator: Any, settings: Settings) -> AbstractContextManager[Any]:
        """In force while the model is first called."""


@dataclass(frozen=True)
class Procedure:
    scheme: Scheme
    estimator: Any
    loss: Any
    features: Any
    feature_types: Any
    random_state: Any
    settings: Settings

    def open(self, X: Any, argument: str) -> Table:
        table = open_table(X, argument)
        return as_model_expects(table, self.estimator) if is_fitted(self.estimator) else table

    def schema(self, table: Table) -> Schema:
        return Schema.of(table, self.features, self.feature_types)

    def training(self, X_train: Any, y_train: Any, *, is_kept: bool) -> Training:
        seed, table = resolve_seed(self.random_state), self.open(X_train, "X_train")
        require_rows(table.n_rows, MIN_TRAIN_ROWS, "X_train")
        y = None if y_train is None else read_column(y_train, table, "y_train", may_be_wide=True)
        return Training(table, y, self.schema(table), seed, is_kept)

    def fit(self, training: Training) -> Fitted:
        estimator, table = self.estimator, training.table
        if not is_fitted(estimator):
            if training.y is None:
                raise ValueError(
                    "estimator is not fitted, so fit needs y_train. Pass it, fit the estimator "
                    "first, or use cross_importance."
                )
            estimator = fit_clone(estimator, table.copy(), training.y, training.seed)
        state = self.scheme.learn(estimator, training, self.settings)
        return Fitted(estimator, training.schema, training.seed, state, fingerprints(table.columns))

    def importance(
        self, fitted: Fitted, X: Any, y: Any, sample_weight: Any = None
    ) -> ImportanceResult:
        table = as_model_expects(fitted.schema.conform(open_table(X, "X")), fitted.estimator)
        require_rows(table.n_rows, _MIN_TEST_ROWS, "The test set")
        outcome = read_outcome(y, sample_weight, table)
        rows = np.flatnonzero(outcome.weights)
        require_rows(len(rows), _MIN_TEST_ROWS, "The test set")
        weighted = table if len(rows) == table.n_rows else table.take(rows)
        measured = Measured(rows, *self.measure(fitted, weighted, outcome.take(rows)))
        return self.result(
            fitted.schema, pooled([measured], outcome, np.arange(table.n_rows), fitted.seed)
        )

    def measure(self, fitted: Fitted, table: Table, outcome: Outcome) -> tuple[Split, Objective]:
        features = len(fitted.schema.features)
        require_memory(
            8.0 * table.n_rows * (3 * table.n_columns + 2 * features),
            f"Scoring {features:,} features on {table.n_rows:,} rows",
            "Pass fewer test rows, or score part of the columns at a time with features=.",
        )
        table.pack_columns()
        rows, estimator = fingerprints(table.columns), fitted.estimator
        with fork_safe_openmp():
            with self.scheme.blas_limit(estimator, self.settings):
                model, baseline = open_model(
                    estimator, table, outcome.y, wants_classes(self.loss, estimator)
                )
            test = Test(table, outcome, model, baseline, Objective.of(self.loss, model, outcome.y))
            split = self.scheme.score(fitted, test, self.settings)
        cautions = list(split.cautions)
        if fitted.training_rows is not None and repeats_training(rows, fitted.training_rows):
            cautions.append(
                "Most test rows are also training rows, so the importances reflect overfitting and "
                "the p-values are not valid. Pass held-out rows, or use cross_importance."
            )
        if outcome.groups is not None and len(np.unique(outcome.groups)) < _FEW_GROUPS:
            cautions.append(
                f"A test fold holds under {_FEW_GROUPS} groups, so its tests can hardly reach "
                "significance. Use fewer folds, or finer groups if their rows are independent."
            )
        return replace(split, cautions=cautions), test.objective

    def result(self, schema: Schema, evidence: Evidence) -> ImportanceResult:
        return assemble(self.scheme.title, self.scheme.tests, schema, evidence)


def fit_clone(estimator: Any, native: Any, y: Array, seed: int) -> Any:
    """`native` must be a copy, as some estimators write into what they are fitted on."""
    clone = seeded_clone(estimator, seed)
    with fork_safe_openmp():
        clone.fit(native, y.copy())
    return clone
