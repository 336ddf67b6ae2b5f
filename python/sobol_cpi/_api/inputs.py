"""Validating the options and tables of a call, once, and matching the tables to the model."""

import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from .._data.containers import in_library, matched, open_table, positions_of
from .._data.data import Data, RowArguments, require_rows
from .._data.schema import Schema
from .._data.table import ArrayTable, Table
from .._losses.loss import Metric
from .._models.copies import (
    State,
    checked_fit_params,
    escapes_seed,
    fitted_copy,
    refittable,
    state_of,
)
from .._models.estimators import call, inputs_of, main_method, reads_absent_as_missing
from .._models.libraries import Inputs
from .._models.model import target_for
from .._models.offsets import offset_argument, offset_in
from .._results.result import MethodInfo
from .._runtime.messages import warn
from .._runtime.parallel import Settings
from .._runtime.seeds import resolve_seed
from .._test_set import FittedModel
from .._thresholds import SAMPLER_FOLDS

_MIN_TEST_ROWS = 4
# Enough to see how a model treats its input.
_TRIAL_ROWS = 64
_MODEL = "the fitted model"


@dataclass(frozen=True)
class Options:
    """The validated options that every method has."""

    method: MethodInfo
    estimator: Any
    metrics: Sequence[Metric]
    # These two are validated against the table, when there is one.
    features: Any
    feature_types: Any
    random_state: Any
    settings: Settings


class Training(NamedTuple):
    """The training rows, and all else that goes into a fit."""

    data: Data
    schema: Schema
    seed: int
    # The user's estimator if it is fitted already, else None.
    users_model: Any
    fit_params: Mapping[str, Any]


def open_for_model(options: Options, X: Any, argument: str) -> Table:
    """Open a table as the user passed it. Some models read an empty sparse cell as missing."""
    return open_table(X, argument, np.nan if reads_absent_as_missing(options.estimator) else 0.0)


def read_schema(options: Options, table: Table, passed: Table) -> Schema:
    """Find the kinds of the columns and the features. Positions refer to the table as `passed`."""
    return Schema.of(table, options.features, options.feature_types, passed)


def read_training(options: Options, passed: Table, y_train: Any, fit_params: Any) -> Training:
    """Validate the arguments of `fit`."""
    seed = resolve_seed(options.random_state)
    model = _users_model(options.estimator, can_fit=y_train is not None)
    table = passed if model is None else as_model_expects(passed, model)
    fit_params = checked_fit_params(fit_params)
    data = Data.for_training(table, y_train, offset_in(fit_params, options.estimator, table.n_rows))
    return Training(data, read_schema(options, data.table, passed), seed, model, fit_params)


def read_test(fitted: FittedModel, table: Table, y: Any, by_row: RowArguments) -> Data:
    """Validate the arguments of `importance`."""
    table = _as_fitted_expects(table, fitted.estimator, fitted.schema, fitted.users_model)
    require_rows(table.n_rows, _MIN_TEST_ROWS, "The test set")
    return _with_enough_rows(Data.for_testing(table, y, by_row))


def read_one_call(
    options: Options,
    passed: Table,
    y: Any,
    X_train: Any,
    by_row: RowArguments,
    y_train: Any = None,
    needs_y: bool = True,
) -> tuple[FittedModel, Data | None, Data]:
    """Validate the arguments of a one-call function. Returns the model, training and test rows."""
    estimator, seed = options.estimator, resolve_seed(options.random_state)
    if _users_model(estimator, can_fit=False) is None:
        raise ValueError(
            "estimator is not fitted. Fit it first, or let "
            f"cross_importance({options.method.class_name}(estimator), X, y) fit it on each fold."
        )
    if y_train is not None and X_train is None:
        raise ValueError("y_train was given without X_train. Pass both, or neither.")
    test = Data.for_testing(as_model_expects(passed, estimator), y, by_row, needs_y)
    if X_train is None:
        _require_weighted_rows(test, 2 * SAMPLER_FOLDS, "X, with no X_train to fit the sampler on,")
        schema = read_schema(options, test.table, passed)
        return FittedModel(estimator, estimator, schema, seed), None, test

    table = as_model_expects(open_for_model(options, X_train, "X_train"), estimator)
    train = Data.for_training(_ordered_like(test.table, table, estimator), y_train)
    schema = read_schema(options, train.table, passed)
    test = replace(test, table=_as_fitted_expects(test.table, estimator, schema, estimator))
    fitted = FittedModel(estimator, estimator, schema, seed, train.table.columns.row_hashes())
    return fitted, train, _with_enough_rows(test)


def fit_model(options: Options, training: Training) -> FittedModel:
    """Take the user's fitted model, or else fit a copy of the estimator. LOCO always refits."""
    (data, schema, seed, users_model, fit_params), title = training, options.method.title
    estimator, warnings = users_model, []
    if users_model is None or options.method.refits:
        if data.y is None and users_model is None:
            raise ValueError(
                "estimator is not fitted, so fit needs y_train. Pass it, fit the estimator "
                "first, or use cross_importance."
            )
        if data.y is None:
            raise ValueError(f"{title} refits the model, so fit needs y_train.")
        original, state = refittable(options.estimator, title), _global_random_state()
        y = target_for(data.y, original)
        estimator = fitted_copy(original, data.table.copy(), y, fit_params, seed)
        is_suspect = options.random_state is not None and _global_random_state() != state
        if is_suspect and escapes_seed(original, data.table, y, fit_params, seed):
            warnings.append(
                f"This {type(original).__name__} draws from numpy's global generator when it is "
                "fitted, so random_state does not fix the result. Give its random parts a seed."
            )
    hashes = data.table.columns.row_hashes()
    return FittedModel(
        estimator, users_model, schema, seed, hashes, offset_argument(fit_params), warnings
    )


def _global_random_state() -> bytes:
    return pickle.dumps(np.random.get_state(legacy=False))  # noqa: NPY002


def _users_model(estimator: Any, can_fit: bool) -> Any:
    """Return the estimator if it is to be used as it is, else None."""
    state = state_of(estimator)
    if state is State.BLANK and not can_fit:
        warn(
            f"This {type(estimator).__name__} is no different from a new copy, so it may "
            "never have been fitted. Fit it first, or give it __sklearn_is_fitted__."
        )
        return estimator
    return estimator if state is State.FITTED else None


def _with_enough_rows(test: Data) -> Data:
    _require_weighted_rows(test, _MIN_TEST_ROWS, "The test set")
    return test


def _require_weighted_rows(test: Data, least: int, what: str) -> None:
    require_rows(test.table.n_rows, least, what)
    if (count := np.count_nonzero(test.weights)) < least:
        raise ValueError(
            f"{what} has too few rows with a positive sample_weight: {count}, where at least "
            f"{least} are needed. Rows of weight 0 are left out."
        )


def _as_fitted_expects(table: Table, estimator: Any, schema: Schema, users_model: Any) -> Table:
    """Give the test table the training columns, in the order that the model recalls.

    A model of the user's that recalls none gets them as they were passed, since it may read them
    by position.
    """
    if schema.names is None:
        table = as_model_expects(table, estimator)
    table = schema.conform(table, keeps_order=estimator is users_model)
    expected = as_model_expects(table, estimator)
    if expected.n_columns != table.n_columns:
        raise ValueError(
            "The model has other columns than it had when fit was called. Call fit again."
        )
    return expected


def _ordered_like(test: Table, train: Table, estimator: Any) -> Table:
    """Put the training columns in the order of the test table, if that matters to the model."""
    own = matched(test, train.names, train.n_columns, "X_train", keeps_order=True)
    if train.names is None:
        train.names = test.names
    elif own.names and own.names != train.names:
        reordered = matched(test, train.names, None, "X_train")
        if not np.array_equal(_trial(estimator, own), _trial(estimator, reordered)):
            return matched(train, own.names, None, "X")
    return train


def as_model_expects(table: Table, estimator: Any) -> Table:
    """Give `table` the columns, and the kind of container, that a fitted model recalls."""
    inputs = inputs_of(estimator, table.names)
    names = inputs.names if inputs.needs_names or _goes_by_name(table, inputs) else None
    has_text_names = table.names is not None and all(isinstance(n, str) for n in table.names)
    if names is None and inputs.width and has_text_names:
        # Names are taken away only from a model that is known to have had none, or fails on them.
        if not inputs.was_array and _trial(estimator, table) is not None:
            return table
        return in_library(matched(table, None, inputs.width, _MODEL), None, table.names)
    table = matched(table, names, inputs.width, _MODEL)
    if inputs.needs_names and isinstance(table, ArrayTable):
        return in_library(table, "pandas" if find_spec("pandas") else "polars", names)
    return table


def _goes_by_name(table: Table, inputs: Inputs) -> bool:
    """Tell whether to match columns by name, for a model that would also take them by position.

    They go by position if some of its names are absent and all the others are in their places.
    """
    if inputs.names is None or table.names is None:
        return False
    found = positions_of(inputs.names, table.names)
    is_in_place = all(place in (j, None) for j, place in enumerate(found))
    return None not in found or not is_in_place or table.n_columns > len(found)


def _trial(estimator: Any, table: Table) -> Any:
    """Call the model on a few rows. Returns its output, or None if it refuses them."""
    rows = table.take(np.arange(min(table.n_rows, _TRIAL_ROWS)))
    try:
        return np.array(call(estimator, main_method(estimator), rows.copy()))
    except Exception:
        return None
