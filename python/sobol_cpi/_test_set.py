"""The test rows with the model and the losses bound to them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ._data.data import Data
from ._data.schema import Feature, Schema
from ._data.table import Table
from ._losses.loss import Loss, Metric
from ._losses.metrics import bind_loss, wanted_output
from ._models.first_call import FirstCall
from ._models.model import Baseline, Model
from ._models.offsets import Offset
from ._models.predictor import Predictor, blas_limit
from ._runtime.memory import require_memory
from ._runtime.parallel import Settings
from ._types import Array, Ints, Keys
from ._warnings import warnings_about_offset, warnings_about_outputs, warnings_about_rows


class FittedModel(NamedTuple):
    """The model that is to be scored, and what is known of its training rows."""

    estimator: Any
    # The model as the user fitted it, or None. Except under LOCO, that is `estimator` itself.
    users_model: Any
    schema: Schema
    seed: int
    # A hash of each training row, if any were given.
    training_hashes: Keys | None = None
    # The entry of `fit_params` that gave it an offset, if any did.
    offset_argument: str | None = None
    # What its fit gave reason to warn of.
    warnings: Sequence[str] = ()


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

    for found in bind_model(fitted.estimator, data, table, features, metrics, settings, order):
        losses = found.losses
        warnings = [
            *fitted.warnings,
            *warnings_about_rows(fitted.estimator, fitted.training_hashes, data, table, losses),
            *found.warnings,
            *warnings_about_offset(
                fitted.estimator, fitted.users_model, fitted.offset_argument, losses[0]
            ),
        ]
        yield found._replace(warnings=warnings)


def bind_model(
    estimator: Any,
    data: Data,
    table: Table,
    features: Sequence[Feature],
    metrics: Sequence[Metric],
    settings: Settings,
    order: Ints | None = None,
) -> Iterator[TestSet]:
    """Do as `open_test_sets` does, for rows that need no checks. The model gets `table`."""
    order = np.arange(table.n_columns) if order is None else order
    for model, baseline, own in _read_model(estimator, table, data.y, metrics, settings):
        offset = None if data.offset is None else Offset.of(model, data.offset)
        losses = [_bind(metric, model, baseline, data, offset) for metric in own]
        predictor = Predictor(model, baseline, table, order, features, settings, offset)
        yield TestSet(data, predictor, losses, warnings_about_outputs(model, own, baseline, data.y))


def _read_model(
    estimator: Any, table: Table, y: Array, metrics: Sequence[Metric], settings: Settings
) -> list[tuple[Model, Baseline, list[Metric]]]:
    """Call the model, and group the metrics by the output of it that they need."""
    first_call = FirstCall(estimator, table, y)
    sharing = defaultdict(list)
    with blas_limit(estimator, settings):
        for metric in metrics:
            model, baseline = first_call.read(wanted_output(metric, estimator), metric.responses)
            sharing[model.output_key].append((model, baseline, metric))

    groups = []
    for members in sharing.values():
        # If any of them needs probabilities, the model is held to that.
        model, baseline, _ = min(members, key=lambda member: member[0].gives_scores)
        groups.append((model, baseline, [metric for *_, metric in members]))
    return groups


def _bind(
    metric: Metric, model: Model, baseline: Baseline, data: Data, offset: Offset | None
) -> Loss:
    if offset is None or data.offset is None:
        return bind_loss(metric, model, baseline, data.y, data.weights)
    predicted = offset.apply(baseline.predicted)
    if not np.isfinite(predicted).all():
        raise ValueError(
            "With offset, the model's predictions are not finite. It is added on the "
            f"{offset.link.name} scale, so for an exposure pass its logarithm."
        )
    loss = bind_loss(metric, model, replace(baseline, predicted=predicted), data.y, data.weights)
    # A constant has no base score for the offset to replace.
    return replace(loss, offset=replace(offset, values=data.offset))
