"""Recognising a model: wrappers are looked through, and anything unknown is left alone."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ..._tables.base import Table
from ..._types import Bools
from ..model import Model
from .base import NoShortcut, Shortcut
from .lightgbm_trees import read_lightgbm
from .linear import SCALERS, coefficients_of, is_linear, read_linear
from .sklearn_trees import read_sklearn_trees
from .trees import tree_shortcut
from .xgboost_trees import read_xgboost

_TREE_READERS = {"sklearn": read_sklearn_trees, "lightgbm": read_lightgbm, "xgboost": read_xgboost}
_SEARCHES = ("GridSearchCV", "RandomizedSearchCV", "HalvingGridSearchCV", "HalvingRandomSearchCV")


def find_shortcut(model: Model, table: Table) -> Shortcut:
    with _reading():
        *scalers, final = _steps(model.estimator)
        for step in scalers:
            if type(step).__name__ not in SCALERS:
                raise NoShortcut(f"the pipeline step {type(step).__name__} is not a plain scaler")
        if is_linear(final):
            return read_linear(final, scalers, model, table)
        if scalers:
            raise NoShortcut(f"there is no shortcut for {type(final).__name__} behind a scaler")
        return tree_shortcut(_TREE_READERS[_library(final)](final, table), final, table)


def columns_read(estimator: Any, table: Table) -> Bools | None:
    """What `find_shortcut` is expected to give as `is_read`, before the model has been called."""
    if (final := _plain_final(estimator)) is None:
        return None
    with suppress(NoShortcut), _reading():
        if is_linear(final):
            return np.count_nonzero(coefficients_of(final), axis=1) > 0
        return _TREE_READERS[_library(final)](final, table).columns_read(table.n_columns)
    return None


@contextmanager
def _reading() -> Iterator[None]:
    """The readers rely on private parts of other libraries, which any release may move."""
    try:
        yield
    except (AttributeError, KeyError, IndexError, TypeError, ValueError) as error:
        raise NoShortcut(
            f"the model's layout is not one that the shortcut knows ({error!r})"
        ) from error


def _plain_final(estimator: Any) -> Any:
    """The final estimator, if only scalers come before it."""
    try:
        *scalers, final = _steps(estimator)
    except (NoShortcut, AttributeError, ValueError):
        return None
    return final if all(type(step).__name__ in SCALERS for step in scalers) else None


def looks_linear(estimator: Any) -> bool:
    return is_linear(_plain_final(estimator))


def gains_from_threads(estimator: Any) -> bool:
    """libsvm predicts on one core, without the GIL and without touching the model."""
    return type(_plain_final(estimator)).__name__ in ("SVR", "NuSVR", "SVC", "NuSVC")


def _library(estimator: Any) -> str:
    return type(estimator).__module__.split(".")[0]


def _steps(estimator: Any) -> list[Any]:
    """The transformers and the final estimator that a prediction passes through."""
    name = type(estimator).__name__
    if _library(estimator) not in _TREE_READERS:
        raise NoShortcut(f"there is no shortcut for {name}; only a library's own classes have one")
    if {"predict", "predict_proba", "decision_function", "transform"} & set(vars(estimator)):
        raise NoShortcut(f"a method of this {name} has been replaced")
    if name == "FrozenEstimator":
        return _steps(estimator.estimator)
    if name in _SEARCHES:
        return _steps(estimator.best_estimator_)
    if name == "Pipeline":
        used = (step for _, step in estimator.steps if step not in (None, "passthrough"))
        return [inner for step in used for inner in _steps(step)]
    return [estimator]
