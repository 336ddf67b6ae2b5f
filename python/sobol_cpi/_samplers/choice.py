"""From the `sampler` option to a fitted sampler."""

from typing import Any

from .._runtime.estimators import is_classifier
from .._runtime.options import check_choice
from .._settings import Settings
from .._tables.base import Table
from .._tables.schema import Schema
from .._types import Ints
from .base import FittedSampler
from .bound import BuiltinSampler
from .conditional import ConditionalModel
from .protocol import Sampler, UserSampler

NAMES = ("auto", "ridge", "lasso", "gaussian")


def check_sampler(sampler: Any) -> None:
    is_regressor = all(hasattr(sampler, name) for name in ("fit", "predict", "get_params"))
    is_object = (is_regressor and not is_classifier(sampler)) or isinstance(sampler, Sampler)
    if not is_object or isinstance(sampler, type):
        check_choice("sampler", sampler, NAMES, also="a scikit-learn regressor or a Sampler object")


def fit_sampler(
    sampler: Any, table: Table, schema: Schema, settings: Settings, rows: Ints | None, seed: int
) -> FittedSampler:
    """Fit on these `rows` of `table`, or on all."""
    if isinstance(sampler, Sampler):
        return UserSampler(
            sampler, table if rows is None else table.take(rows), schema.features, seed
        )
    train = table.columns if rows is None else table.columns.take(rows)
    return BuiltinSampler(ConditionalModel(sampler, train, schema, seed, settings))
