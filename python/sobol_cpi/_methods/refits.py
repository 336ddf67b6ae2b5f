"""Fitting and scoring the model without one feature."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._estimators.refitting import fitted_copy, may_name_columns
from .._kernels.api import Kernels
from .._runtime.threads import fork_safe_openmp
from .._scoring.objective import Objective
from .._scoring.outcome import Outcome
from .._scoring.tally import Tallied
from .._scoring.targets import objective_of
from .._statistics.exchangeability import first_draw_statistics
from .._tables.base import Table, Writes
from .._tables.schema import Feature
from .._tables.storage import Storage, recode
from .._types import Array, Floats
from .procedure import Test, Training


@dataclass
class Refit:
    feature: Feature
    # None if no other column varies.
    estimator: Any
    # If the feature was held constant: for each of its columns, that value and its meaning.
    constants: list[tuple[float, Storage]] | None

    @property
    def note(self) -> str:
        if self.estimator is None:
            return "no other column varies, so the model without it is the best constant"
        return "" if self.constants is None else "held constant in the refit, not dropped"


@dataclass
class Refitter:
    estimator: Any
    training: Training
    y: Array
    kernels: Kernels

    @cached_property
    def _varying(self) -> set[int]:
        columns = self.training.table.columns
        is_nested = np.array([storage.form == "other" for storage in columns.storage])
        return set(np.flatnonzero(is_nested | columns.summarise(self.kernels).varies).tolist())

    def without(self, feature: Feature) -> Refit:
        table = self.training.table
        if self._varying.issubset(feature.columns):
            return Refit(feature, None, None)
        with _noted("refitting without", feature):
            if not may_name_columns(self.estimator, self.training.fit_params, table.n_rows):
                # A step may want the full width, as PCA(n_components=p) does.
                with suppress(ValueError):
                    return self._fit(feature, None)
            values, storage = table.columns, table.columns.storage
            return self._fit(feature, [(_typical(values[j]), storage[j]) for j in feature.columns])

    def _fit(self, feature: Feature, constants: list[tuple[float, Storage]] | None) -> Refit:
        training = self.training
        native = _reduced(training.table, feature, constants, self.kernels)
        fitted = fitted_copy(self.estimator, native, self.y, training.fit_params, training.seed)
        return Refit(feature, fitted, constants)


@dataclass
class RefitScorer:
    test: Test
    training: Outcome
    kernels: Kernels

    def score(self, refit: Refit) -> list[Tallied]:
        """By loss: each row's loss under the refit, less its loss under the full model."""
        with _noted("scoring", refit.feature), fork_safe_openmp():
            predicted = self._predicted(refit)
            return [self._tallied(one, predicted) for one in self.test.objectives.values()]

    def _tallied(self, objective: Objective, predicted: Floats | None) -> Tallied:
        outcome, own = self.test.outcome, self.test.baseline.predicted
        predicted = self._constant(objective) if predicted is None else predicted
        is_unchanged = np.abs(predicted - own) <= self.test.baseline.tolerance
        predicted = np.where(is_unchanged, own, predicted)
        by_row = outcome.weights * (objective.losses(predicted) - objective.losses(own))
        statistics = first_draw_statistics(by_row[None], outcome.units, self.kernels)
        return Tallied(objective.changes(predicted, self.kernels)[None], statistics)

    def _predicted(self, refit: Refit) -> Floats | None:
        """None if the refit has no column to go by."""
        if refit.estimator is None:
            return None
        test, own = self.test, self.test.baseline.predicted
        model = replace(test.model, estimator=refit.estimator)
        native = _reduced(test.table, refit.feature, refit.constants, self.kernels)
        predicted = model.as_matrix(model.call(native), len(own))
        # A pipeline may select only the columns that were held constant. What a model makes of
        # nothing is arbitrary: neighbours, say, give the mean of the first few rows.
        is_empty = not np.ptp(predicted, axis=0).any() and np.ptp(own, axis=0).any()
        return None if refit.constants is not None and is_empty else predicted

    def _constant(self, objective: Objective) -> Floats:
        """The best one on the training rows."""
        baseline, (rows, outputs) = self.test.baseline, objective.predicted.shape
        stand_in = np.resize(baseline.predicted, (len(self.training.y), outputs))
        trained = objective_of(
            objective.metric, self.test.model, self.training, replace(baseline, predicted=stand_in)
        )
        return np.broadcast_to(trained.best_constant(self.training.weights), (rows, outputs))


@contextmanager
def _noted(action: str, feature: Feature) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"Raised while {action} feature {feature.name!r}.")
        raise


def _typical(values: Array) -> float:
    """A value that the column holds: its median, or missing if it holds none."""
    observed = np.sort(values[~np.isnan(values)])
    return float(observed[len(observed) // 2]) if len(observed) else np.nan


def _reduced(
    table: Table, feature: Feature, constants: list[tuple[float, Storage]] | None, kernels: Kernels
) -> Any:
    if constants is None:
        return table.select([j for j in range(table.n_columns) if j not in feature.columns]).copy()
    values = np.empty((len(constants), table.n_rows))
    for row, column, (constant, meaning) in zip(values, feature.columns, constants, strict=True):
        storage = table.columns.storage[column]
        if meaning.form == "labels":
            constant = recode(np.array([constant]), meaning, storage.levels)[0]
        # A refit cannot have used a constant column, so where these rows cannot hold the
        # training value, any of their own will do.
        is_foreign = storage.form in ("opaque", "other") or (
            storage.form == "labels" and constant < 0
        )
        row[:] = _typical(table.columns[column]) if is_foreign else constant
    columns = np.array(feature.columns)
    writes = Writes(np.zeros_like(columns), columns, values)
    return table.expand(np.arange(table.n_rows), 1, kernels).replaced(1, writes, private=True)
