"""The test rows with the model and the losses bound to them, and what may be wrong with them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ._data.columns import Columns, stride
from ._data.data import Data
from ._data.schema import Schema
from ._data.table import Table
from ._losses.loss import Loss, Metric
from ._losses.metrics import bind_loss, wanted_output
from ._models.estimators import is_plain_function
from ._models.model import Baseline, FirstCall, Model
from ._models.predictor import Predictor, blas_limit
from ._runtime.memory import require_memory
from ._runtime.messages import listing
from ._runtime.parallel import Settings
from ._types import Array, Bools, Keys

# Five groups whose signs all agree are the fewest that reach p < 0.05.
_FEW_GROUPS = 5
# Rows that carry less information than this in all can match by chance.
_MIN_BITS = 24
# A look at twice this many rows rules out nearly every column as a copy of y.
_PREVIEW_ROWS = 32
# A leak is reported only if the chance of such a coincidence is below this.
_CHANCE = 1e-6
_COMPARED_COLUMNS = 64


class FittedModel(NamedTuple):
    """The model that is to be scored, and what is known of its training rows."""

    estimator: Any
    # The model as the user fitted it, or None. Except under LOCO, that is `estimator` itself.
    users_model: Any
    schema: Schema
    seed: int
    # A hash of each training row, if any were given.
    training_hashes: Keys | None = None


class TestSet(NamedTuple):
    """Test rows, ready to be scored under some losses."""

    # Its columns are in the order of the training table.
    data: Data
    predictor: Predictor
    losses: Sequence[Loss]
    warnings: Sequence[str]


def open_test_sets(
    fitted: FittedModel, data: Data, metrics: Sequence[Metric], settings: Settings
) -> Iterator[TestSet]:
    """Call the model on the test rows, and bind the losses to its predictions.

    There is usually one test set. Losses that need different outputs of the model, such as its
    labels and its scores, each get their own. Rows of weight 0 are left out.
    """
    data = data.take(np.flatnonzero(data.weights))
    table, features = data.table, fitted.schema.features
    require_memory(
        8.0 * table.n_cells * (3 + 2 * len(features) * len(metrics) / table.n_columns),
        f"Scoring {len(features):,} features on {table.n_rows:,} rows",
        "Pass fewer test rows, or score part of the columns at a time with features=.",
    )
    table.pack_columns()
    # The model keeps the columns in its own order. The sampler needs that of the training table.
    order = fitted.schema.positions_in(table)
    if (order != np.arange(len(order))).any():
        data = replace(data, table=table.select(order.tolist()))
        data.table.pack_columns()

    for model, baseline, losses in _bind_losses(fitted.estimator, table, data, metrics, settings):
        warnings = _warnings(fitted, data, table, losses)
        predictor = Predictor(model, baseline, table, order, features, settings)
        yield TestSet(data, predictor, losses, warnings)


def _bind_losses(
    estimator: Any, table: Table, data: Data, metrics: Sequence[Metric], settings: Settings
) -> list[tuple[Model, Baseline, list[Loss]]]:
    """Group the metrics by the output of the model that they need, and bind each to that output."""
    first_call = FirstCall(estimator, table, data.y)
    sharing = defaultdict(list)
    with blas_limit(estimator, settings):
        for metric in metrics:
            model, baseline = first_call.read(wanted_output(metric, estimator))
            sharing[model.output_key].append((model, baseline, metric))

    bound = []
    for members in sharing.values():
        # If any of them needs probabilities, the model is held to that.
        model, baseline, _ = min(members, key=lambda member: member[0].gives_scores)
        losses = [
            bind_loss(metric, model, baseline, data.y, data.weights) for *_, metric in members
        ]
        bound.append((model, baseline, losses))
    return bound


def _warnings(fitted: FittedModel, data: Data, table: Table, losses: Sequence[Loss]) -> list[str]:
    """List the reasons, known before any draw, to distrust the scores on these rows."""
    # This also refuses predictions for which a loss is not defined, before anything is drawn.
    has_errors = [loss.baseline_losses.any() for loss in losses]
    # A function that is exactly right is a simulation without noise, where y may be a column.
    is_truth = is_plain_function(fitted.estimator) and not any(has_errors)
    warnings = [] if is_truth else _leaked_target(table, data.y)

    trained = fitted.training_hashes
    if trained is not None and _repeats_training(data.table.columns.row_hashes(), trained):
        warnings.append(
            "Most test rows are also training rows, so the importances reflect overfitting and "
            "the p-values are not valid. Pass held-out rows, or use cross_importance."
        )
    if data.groups is not None and data.groups.max() + 1 < _FEW_GROUPS:
        warnings.append(
            f"The test rows (of a fold) hold under {_FEW_GROUPS} groups, so the tests can hardly "
            "reach significance. Use more rows, fewer folds, or finer groups if those are "
            "independent."
        )
    return [*warnings, *(warning for loss in losses for warning in loss.warnings)]


def _repeats_training(test: Keys, train: Keys) -> bool:
    """Tell from their hashes whether most test rows are also training rows."""
    distinct, counts = np.unique(train, return_counts=True)
    if min(len(test), len(train)) * np.log2(len(distinct)) < _MIN_BITS:
        return False
    if np.array_equal(test, train):
        return True
    # Discrete rows recur by chance, about as often as they do within the training rows.
    chance = counts[counts > 1].sum() / len(train)
    if chance ** len(test) > _CHANCE:
        return False
    test = np.sort(test)
    nearest = distinct[np.searchsorted(distinct[:-1], test)]
    return bool((nearest == test).mean() > max(0.5, (1 + chance) / 2))


def _leaked_target(table: Table, y: Array) -> list[str]:
    """Warn if a column is y, perhaps on another scale or with other labels."""
    fields = y.dtype.names
    outputs = [y[name] for name in fields] if fields else list(y.reshape(len(y), -1).T)
    found = {j for output in outputs for j in _copies_of(output, table.columns)}
    if not found:
        return []
    return [
        f"Column {listing(table.labels[j] for j in sorted(found))} is y itself, or y on another "
        "scale. Given the target, no other feature can matter. Drop the column from X and X_train."
    ]


def _copies_of(y: Array, values: Columns) -> list[int]:
    """Find the columns that order the rows as `y` does, or that group them as its labels do."""
    if y.ndim > 1:
        return []
    try:
        codes = np.unique(y, return_inverse=True)[1]
    except TypeError:
        codes = np.unique(y.astype(str), return_inverse=True)[1]
    counts = np.bincount(codes)
    orderings = special.gammaln(len(y) + 1) - special.gammaln(counts + 1).sum()
    if orderings < np.log(values.width / _CHANCE):
        return []
    order, are_labels = np.argsort(codes, kind="stable"), len(counts) <= len(y) / 10

    def follows(columns: Array, rows: Array) -> Bools:
        with np.errstate(over="ignore"):
            steps = np.diff(columns, axis=1)
        shares_ties = ((steps != 0) == (np.diff(codes[rows]) > 0)).all(axis=1)
        return shares_ties & (are_labels | (steps >= 0).all(axis=1) | (steps <= 0).all(axis=1))

    # Neighbouring rows, so that some of them tie, from both ends, so that some do not.
    ends = np.append(order[:_PREVIEW_ROWS], order[_PREVIEW_ROWS:][-_PREVIEW_ROWS:])
    suspects = np.flatnonzero(follows(values.take(ends)[:], ends))
    copies = [
        j
        for run in values.runs(suspects)
        for j in run[follows(values[run][:, order], order)].tolist()
    ]
    if copies:
        # Repeated rows tie in every column, which says nothing: each must count once.
        sampled = np.vstack([codes, values[:: stride(values.width, _COMPARED_COLUMNS)]])
        rows = np.unique(np.nan_to_num(sampled), axis=1, return_index=True)[1]
        if len(counts) == len(rows) < len(y) and values.width > 1:
            return _copies_of(y[rows], values.take(rows))
    return copies
