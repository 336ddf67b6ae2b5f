"""The internal interface of a method: its checked options, and the steps that every method takes.

`Method`, `conditional_importance`, `cross_importance` and the benchmarks all run these steps.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from .._estimators.libraries import UNKNOWN, library_of
from .._estimators.questions import (
    State,
    is_classifier,
    reads_absent_as_missing,
    state_of,
)
from .._estimators.refitting import checked_fit_params, fitted_copy, refittable
from .._predictors.model import Baseline, Model, is_one_hot
from .._predictors.opening import Opener
from .._predictors.replay import Replay, replay
from .._runtime.memory import require_memory
from .._runtime.messages import warn
from .._runtime.seeds import resolve_seed
from .._runtime.threads import fork_safe_openmp
from .._scoring.loss_option import Requested
from .._scoring.objective import Objective
from .._scoring.outcome import Outcome, read_column, read_outcome, require_rows
from .._scoring.targets import objective_of
from .._settings import Settings
from .._statistics.evidence import Split
from .._tables.base import Table
from .._tables.matching import as_model_expects
from .._tables.opening import open_table
from .._tables.schema import Feature, Schema, features_at
from .._types import Array, Floats, Ints, Keys

MIN_TRAIN_ROWS = 5
_MIN_TEST_ROWS = 4

Result = TypeVar("Result")


@dataclass(frozen=True)
class Training:
    table: Table
    y: Array | None
    schema: Schema
    seed: int
    # Whether the fit outlives the call. If not, work can wait until it is known to be needed.
    is_kept: bool
    fit_params: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Fitted:
    # The model that is scored, and the one that the user fitted, if any. They may be the same.
    estimator: Any
    users_model: Any
    schema: Schema
    seed: int
    # The scheme's own part: a sampler, or refitted models.
    state: Any
    training_rows: Keys | None
    # For a hierarchy, unless it is left to the test rows.
    linkage: Floats | None = None


class HeldOut(NamedTuple):
    """The test rows of one split, and what was fitted without them."""

    fitted: Fitted
    # Their positions in the user's table.
    rows: Ints
    table: Table
    outcome: Outcome


@dataclass(frozen=True)
class Test:
    """The test rows, and the model's showing on them."""

    # In the order of the training columns, and in that which the model gets.
    table: Table
    model_table: Table
    # Where `model_table` has each column of `table`.
    positions: Ints
    outcome: Outcome
    model: Model
    baseline: Baseline
    # The losses that take the model's output in this form, by their place among all.
    objectives: Mapping[int, Objective]

    def replay(self, features: Sequence[Feature], settings: Settings) -> Replay:
        moved = features_at(features, self.positions)
        return replay(self.model, self.baseline, self.model_table, moved, settings.kernels)


class Scheme(Protocol):
    """What sets one method apart from the others."""

    @property
    def title(self) -> str: ...

    @property
    def tests(self) -> tuple[str, ...]:
        """The tests on offer, the default first."""

    @property
    def refits(self) -> bool:
        """Whether it scores a copy of the model that is fitted on the training rows."""

    def learn(self, estimator: Any, training: Training, settings: Settings) -> Any:
        """The `state` of a `Fitted`."""

    def score(self, fitted: Fitted, test: Test, settings: Settings) -> list[Split]:
        """One for each of the test's objectives."""

    def blas_limit(self, estimator: Any, settings: Settings) -> AbstractContextManager[Any]:
        """In force while the model is first called."""


@dataclass(frozen=True)
class Procedure(ABC, Generic[Result]):
    scheme: Scheme
    estimator: Any
    losses: Sequence[Requested]
    features: Any
    feature_types: Any
    random_state: Any
    settings: Settings

    def open(self, X: Any, argument: str) -> Table:
        """The table as the user passed it."""
        return open_table(X, argument, np.nan if reads_absent_as_missing(self.estimator) else 0.0)

    def trained_model(self, can_fit: bool) -> Any:
        """The estimator if it is to be used as it is, else None."""
        state = state_of(self.estimator)
        if state is State.BLANK and not can_fit:
            warn(
                f"This {type(self.estimator).__name__} is no different from a new copy, so it may "
                "never have been fitted. Fit it first, or give it __sklearn_is_fitted__."
            )
            return self.estimator
        return self.estimator if state is State.FITTED else None

    def schema(self, table: Table, passed: Table) -> Schema:
        return Schema.of(table, self.features, self.feature_types, passed)

    def fit_on(self, X_train: Any, y_train: Any, fit_params: Any) -> Fitted:
        seed, passed = resolve_seed(self.random_state), self.open(X_train, "X_train")
        model = self.trained_model(can_fit=y_train is not None)
        table = passed if model is None else as_model_expects(passed, model)
        require_rows(table.n_rows, MIN_TRAIN_ROWS, "X_train")
        y = None if y_train is None else read_column(y_train, table, "y_train", may_be_wide=True)
        schema, arguments = self.schema(table, passed), checked_fit_params(fit_params)
        return self.fit(Training(table, y, schema, seed, True, arguments), model)

    def fit(self, training: Training, users_model: Any) -> Fitted:
        """With no `users_model`, a copy of the estimator is fitted."""
        estimator, table = users_model, training.table
        if users_model is None or self.scheme.refits:
            if training.y is None and users_model is None:
                raise ValueError(
                    "estimator is not fitted, so fit needs y_train. Pass it, fit the estimator "
                    "first, or use cross_importance."
                )
            if training.y is None:
                raise ValueError(f"{self.scheme.title} refits the model, so fit needs y_train.")
            original = refittable(self.estimator, self.scheme.title)
            y = _target_for(training.y, original)
            training = replace(training, y=y)
            estimator = fitted_copy(original, table.copy(), y, training.fit_params, training.seed)
        state = self.scheme.learn(estimator, training, self.settings)
        rows = table.columns.fingerprints(self.settings.kernels)
        return Fitted(estimator, users_model, training.schema, training.seed, state, rows)

    def for_folds(self, table: Table, schema: Schema) -> Self:
        """The procedure for each fold of `table`, with whatever the folds must share."""
        return self

    def importance(
        self, fitted: Fitted, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> Result:
        table = _as_fitted_expects(self.open(X, "X"), fitted)
        require_rows(table.n_rows, _MIN_TEST_ROWS, "The test set")
        outcome = read_outcome(y, sample_weight, groups, table)
        rows = outcome.scored_rows
        require_rows(len(rows), _MIN_TEST_ROWS, "The test set")
        weighted = table if len(rows) == table.n_rows else table.take(rows)
        part = self.examine(HeldOut(fitted, rows, weighted, outcome.take(rows)))
        return self.conclude(fitted.schema, [part], outcome, np.arange(table.n_rows), fitted.seed)

    @abstractmethod
    def examine(self, held_out: HeldOut) -> Any:
        """All that can be done on one split without the others. It may run in a worker."""

    @abstractmethod
    def conclude(
        self, schema: Schema, parts: Sequence[Any], outcome: Outcome, shown: Ints, seed: int
    ) -> Result:
        """From what `examine` gave for each split. `shown` are the rows of the result."""

    def open_tests(self, held_out: HeldOut) -> list[Test]:
        """Usually one. A loss that needs other outputs of the model than the rest gets its own."""
        fitted, _, table, outcome = held_out
        features = len(fitted.schema.features)
        require_memory(
            8.0 * table.n_cells * (3 + 2 * features * len(self.losses) / table.n_columns),
            f"Scoring {features:,} features on {table.n_rows:,} rows",
            "Pass fewer test rows, or score part of the columns at a time with features=.",
        )
        table.pack_columns(self.settings.kernels)
        with fork_safe_openmp():
            return self._tests(fitted, table, outcome)

    def _tests(self, fitted: Fitted, model_table: Table, outcome: Outcome) -> list[Test]:
        estimator, table = fitted.estimator, model_table
        positions = fitted.schema.positions_in(model_table)
        if (positions != np.arange(len(positions))).any():
            table = model_table.select(positions.tolist())
            table.pack_columns(self.settings.kernels)
        opener = Opener(estimator, model_table, outcome.y)
        metrics = [loss.metric for loss in self.losses]
        with self.scheme.blas_limit(estimator, self.settings):
            opened = [opener.open(metric.wanted_of(estimator)) for metric in metrics]
        sharing: dict[Hashable, list[int]] = {}
        for place, (model, _) in enumerate(opened):
            sharing.setdefault(model.reading, []).append(place)
        tests = []
        for places in sharing.values():
            # If any of them needs probabilities, the model is held to that.
            model, baseline = min((opened[i] for i in places), key=lambda one: one[0].gives_scores)
            objectives = {i: objective_of(metrics[i], model, outcome, baseline) for i in places}
            tests.append(Test(table, model_table, positions, outcome, model, baseline, objectives))
        return tests


def _target_for(y: Array, estimator: Any) -> Array:
    """The libraries' classifiers would take one-hot rows for several labels a row."""
    takes_labels = library_of(estimator) is not UNKNOWN and is_classifier(estimator)
    return y.argmax(axis=1) if takes_labels and is_one_hot(y) else y


def _as_fitted_expects(table: Table, fitted: Fitted) -> Table:
    """The training columns, in the order that the model recalls. One of the user's that recalls
    none gets them as they were passed, since it may read them by position."""
    if fitted.schema.names is None:
        table = as_model_expects(table, fitted.estimator)
    table = fitted.schema.conform(table, keeps_order=fitted.estimator is fitted.users_model)
    expected = as_model_expects(table, fitted.estimator)
    if expected.n_columns != table.n_columns:
        raise ValueError(
            "The model has other columns than it had when fit was called. Call fit again."
        )
    return expected
