"""Fitting and scoring the model without one feature."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._kernels.api import Kernels
from .._runtime.threads import fork_safe_openmp
from .._tables.base import Table, Writes
from .._tables.schema import Feature
from .._tables.storage import Storage, recode
from .._types import Array, Floats
from .procedure import Test, fit_clone

_LIBRARIES = ("sklearn", "lightgbm", "xgboost")
# Parameters through which an estimator of these libraries can point at particular columns.
_COLUMN_PARAMETERS = (
    "transformers",
    "func",
    "categories",
    "categorical_features",
    "categorical_feature",
    "monotonic_cst",
    "interaction_cst",
    "monotone_constraints",
    "interaction_constraints",
    "feature_types",
    "feature_weights",
)
_UNSET = ("None", "'auto'", "'from_dtype'")
_SEARCH_SPACES = ("param_grid", "param_distributions")


@dataclass
class Refit:
    feature: Feature
    estimator: Any
    # If the feature was held constant: for each of its columns, that value and its meaning.
    constants: list[tuple[float, Storage]] | None

    @property
    def note(self) -> str:
        return "" if self.constants is None else "held constant in the refit, not dropped"


@dataclass
class Refitter:
    estimator: Any
    table: Table
    y: Array
    seed: int
    kernels: Kernels

    def without(self, feature: Feature) -> Refit:
        with _noted("refitting without", feature):
            if len(feature.columns) < self.table.n_columns and not _may_name_columns(
                self.estimator
            ):
                try:
                    return self._fit(feature, None)
                except ValueError:
                    # A step wants the full width, as PCA(n_components=p) does.
                    pass
            columns = self.table.columns
            return self._fit(
                feature,
                [(_typical(columns.values[j]), columns.storage[j]) for j in feature.columns],
            )

    def _fit(self, feature: Feature, constants: list[tuple[float, Storage]] | None) -> Refit:
        native = _reduced(self.table, feature, constants, self.kernels)
        return Refit(feature, fit_clone(self.estimator, native, self.y, self.seed), constants)


def score_refit(shared: tuple[Test, Kernels], refit: Refit) -> Floats:
    """Each row's loss under the refit, less its loss under the model."""
    (test, kernels), rows = shared, shared[0].table.n_rows
    model, baseline = replace(test.model, estimator=refit.estimator), test.baseline
    if model.classes is not None and not np.array_equal(
        model.classes, getattr(refit.estimator, "classes_", model.classes)
    ):
        raise ValueError(
            "y_train does not have the classes of the fitted estimator. Pass its training labels."
        )
    with _noted("scoring", refit.feature), fork_safe_openmp():
        predicted = model.as_matrix(
            model.call(_reduced(test.table, refit.feature, refit.constants, kernels)), rows
        )
    is_unchanged = np.abs(predicted - baseline.predicted) <= baseline.tolerance
    predicted = np.where(is_unchanged, baseline.predicted, predicted)
    return test.objective.losses(predicted) - test.objective.losses(baseline.predicted)


@contextmanager
def _noted(action: str, feature: Feature) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"Raised while {action} feature {feature.name!r}.")
        raise


def _may_name_columns(estimator: Any) -> bool:
    """Dropping a column would break such an estimator, or silently shift its positions."""
    parameters = estimator.get_params()
    parts = [estimator, *(value for value in parameters.values() if hasattr(value, "fit"))]
    if any(type(part).__module__.split(".")[0] not in _LIBRARIES for part in parts):
        return True
    # A search may set such a parameter on its own.
    searched = repr([value for name, value in parameters.items() if name.endswith(_SEARCH_SPACES)])
    return any(name in searched for name in _COLUMN_PARAMETERS) or any(
        name.split("__")[-1] in _COLUMN_PARAMETERS and repr(value) not in _UNSET
        for name, value in parameters.items()
    )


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
        row[:] = _typical(table.columns.values[column]) if is_foreign else constant
    columns = np.array(feature.columns)
    writes = Writes(np.zeros_like(columns), columns, values)
    return table.expand(np.arange(table.n_rows), 1, kernels).replaced(1, writes, private=True)
