"""Fitting and scoring in one call, for a model that is already fitted."""

from typing import Any

from .._runtime.seeds import resolve_seed
from .._samplers.choice import cross_fitted
from .._samplers.folds import FOLDS
from .._scoring.outcome import read_column, read_outcome, require_rows
from .._tables.base import Table
from .._tables.matching import as_model_expects, matched, reads_by_position
from .base import Method, procedure_of
from .procedure import MIN_TRAIN_ROWS, Fitted, Result, Training
from .resampling import Learnt


def in_one_call(
    method: Method[Result],
    sampler: Any,
    X: Any,
    y: Any,
    X_train: Any,
    y_train: Any,
    sample_weight: Any,
    groups: Any,
) -> Result:
    estimator = method.estimator
    procedure = procedure_of(method)
    if procedure.trained_model(can_fit=False) is None:
        raise ValueError(
            "estimator is not fitted. Fit it first, or let "
            f"cross_importance({type(method).__name__}(estimator), X, y) fit it on each fold."
        )
    if y_train is not None and X_train is None:
        raise ValueError("y_train was given without X_train. Pass both, or neither.")
    passed, seed = procedure.open(X, "X"), resolve_seed(method.random_state)
    table = as_model_expects(passed, estimator)
    # Bad test data is reported before the sampler is fitted.
    outcome = read_outcome(y, sample_weight, groups, table)
    if X_train is not None:
        train = _beside(
            table, as_model_expects(procedure.open(X_train, "X_train"), estimator), estimator
        )
        require_rows(train.n_rows, MIN_TRAIN_ROWS, "X_train")
        known = (
            None if y_train is None else read_column(y_train, train, "y_train", may_be_wide=True)
        )
        training = Training(train, known, procedure.schema(train, passed), seed, is_kept=False)
        fitted = procedure.fit(training, estimator)
    else:
        require_rows(table.n_rows, 2 * FOLDS, "X, with no X_train to fit the sampler on,")
        schema = procedure.schema(table, passed)
        units = outcome.take(outcome.scored_rows).units
        learnt = Learnt(cross_fitted(sampler, units, schema, seed))
        fitted = Fitted(estimator, estimator, schema, seed, learnt, training_rows=None)
    return procedure.importance(fitted, table, y, sample_weight, groups)


def _beside(test: Table, train: Table, estimator: Any) -> Table:
    """The training table, in the order of the test table if that matters to the model."""
    own = matched(test, train.names, train.n_columns, "X_train", keeps_order=True)
    if train.names is None:
        train.names = test.names
    elif own.names and own.names != train.names:
        reordered = matched(test, train.names, None, "X_train")
        if reads_by_position(estimator, own, reordered):
            return matched(train, own.names, None, "X")
    return train
