"""Telling whether an estimator is fitted, making faithful unfitted copies, and fitting those."""

import copy
import re
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import suppress
from enum import Enum, auto
from functools import partial
from itertools import filterfalse
from numbers import Number
from typing import Any

import joblib
import numpy as np
from sklearn import base
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import (
    BaseCrossValidator,
    FixedThresholdClassifier,
    KFold,
    StratifiedKFold,
)
from sklearn.preprocessing import TargetEncoder
from sklearn.utils import _safe_indexing
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted

from .._data.columns import spread_rows
from .._data.table import Table
from .._runtime.messages import is_integer, listing, noting, warn
from .._runtime.seeds import small_seed
from .._types import Array, Ints
from .estimators import call, can_refit, main_method, steps_of
from .libraries import LIBRARIES, UNKNOWN, library_of

_TRIAL_ROWS = 200
_COLUMN_PARAMETERS = {name for one in LIBRARIES.values() for name in one.column_parameters}
_UNSET = ("None", "'auto'", "'from_dtype'")
# Libraries whose estimators point at columns through those parameters alone.
_TRANSPARENT = ("sklearn", "lightgbm", "xgboost")


class State(Enum):
    FITTED = auto()
    UNFITTED = auto()
    # No different from a new copy: either never fitted, or with nothing to learn.
    BLANK = auto()


def state_of(estimator: Any) -> State:
    """Tell whether an estimator is fitted."""
    if not can_refit(estimator):
        return State.FITTED
    is_unknown = library_of(estimator) is UNKNOWN
    if steps := steps_of(estimator):
        return state_of(steps[-1][1])
    if isinstance(estimator, FixedThresholdClassifier) and "estimator_" not in vars(estimator):
        # It predicts without a fit of its own, if its member has had one.
        return state_of(estimator.estimator) if hasattr(estimator, "classes_") else State.UNFITTED
    declared = _declared_state(estimator)
    if not is_unknown or hasattr(estimator, "__sklearn_is_fitted__"):
        return declared
    # The user's own class need not follow scikit-learn's convention of trailing underscores.
    if not all(map(_is_plain, estimator.get_params().values())):
        return declared
    if _has_learnt(estimator):
        return State.FITTED
    return State.BLANK if declared is State.FITTED else declared


def _declared_state(estimator: Any) -> State:
    for name in ("__sklearn_is_fitted__", "is_fitted"):
        if callable(answer := getattr(type(estimator), name, None)):
            return State.FITTED if answer(estimator) else State.UNFITTED
    for name in ("is_fitted", "_is_fitted"):
        if isinstance(getattr(type(estimator), name, None), property):
            return State.FITTED if getattr(estimator, name) else State.UNFITTED
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        return State.UNFITTED
    except AttributeError:
        # It has no tags.
        pass
    return State.FITTED


def _is_plain(parameter: Any) -> bool:
    """Tell whether a parameter is too simple to hold what was learnt, as a network would."""
    if isinstance(parameter, list | tuple):
        return all(map(_is_plain, parameter))
    return parameter is None or isinstance(parameter, Number | str | np.bool_)


def _has_learnt(estimator: Any) -> bool:
    """Tell whether an estimator differs from two new copies, in an attribute where those agree."""
    try:
        first, second = (vars(fresh_copy(estimator)) for _ in range(2))
        return any(
            name not in first
            or joblib.hash(value) != joblib.hash(first[name]) == joblib.hash(second[name])
            for name, value in vars(estimator).items()
        )
    except Exception:
        # Whatever cannot be copied or compared is left to say for itself.
        return _declared_state(estimator) is State.FITTED


def refittable(estimator: Any, purpose: str) -> Any:
    """Give the estimator that a refit should copy. A frozen one would silently stay as it is."""
    while type(estimator) is FrozenEstimator:
        estimator = estimator.estimator
    final = estimator
    while steps := steps_of(final):
        final = steps[-1][1]
    if not can_refit(estimator) or type(final) is FrozenEstimator:
        raise TypeError(
            f"{purpose} refits the model, so estimator must be a scikit-learn-style estimator with "
            f"fit and get_params, whose last step is not frozen; got {type(estimator).__name__}. "
            "For a model that cannot be refitted, use conditional_importance."
        )
    return estimator


def _own_parameters(estimator: Any) -> dict[str, Any]:
    # Not every estimator takes `deep`.
    if isinstance(estimator, base.BaseEstimator):
        return dict(estimator.get_params(deep=False))
    return {name: value for name, value in estimator.get_params().items() if "__" not in name}


def parts_of(value: Any) -> Iterator[Any]:
    """Yield `value` and all that its parameters hold: steps, splitters, a search's candidates."""
    yield value
    inside = _own_parameters(value) if can_refit(value) else value
    inside = [value.args, value.keywords] if isinstance(value, partial) else inside
    inside = list(inside.values()) if isinstance(inside, Mapping) else inside
    for part in inside if isinstance(inside, list | tuple) else ():
        yield from parts_of(part)


def fresh_copy(value: Any) -> Any:
    """Make an unfitted copy with the same parameters, or warn that this cannot be done.

    Cloning fails for an estimator that copies its parameters, as CatBoost's do. And it silently
    empties a parameter that is not built from its own `get_params`, as pyGAM's terms are not.
    """
    if type(value) in (list, tuple):
        return type(value)(map(fresh_copy, value))
    with suppress(RuntimeError, TypeError):
        if _outline(fresh := base.clone(value, safe=False)) == _outline(value):
            return fresh
    if not can_refit(value):
        return copy.deepcopy(value)
    parameters = {name: fresh_copy(one) for name, one in _own_parameters(value).items()}
    fresh = library_of(value).built(value, parameters)
    own = _own_parameters(fresh)
    if lost := [key for key, one in parameters.items() if _outline(own.get(key)) != _outline(one)]:
        warn(
            f"A copy of this {type(value).__name__} does not keep its {listing(lost)}, so the "
            "refits are of another model. Make __init__ store its arguments unchanged, or use "
            "conditional_importance, which refits nothing."
        )
    return fresh


def _outline(value: Any) -> list[str]:
    """Describe all that the parameters of `value` hold, in a way that a faithful copy shares."""
    return sorted(
        type(part).__name__
        if can_refit(part) or isinstance(part, Mapping | Set | list | tuple)
        else re.sub("0x[0-9a-fA-F]+", "", repr(part))
        for part in parts_of(value)
    )


def seeded_copy(estimator: Any, seed: int) -> Any:
    """Make an unfitted copy in which every `random_state` that is None follows `seed`."""
    fresh, own = fresh_copy(estimator), small_seed(seed, "estimator")
    # A frozen part is not copied, and stays the user's.
    shared = {id(part): part for part in parts_of(estimator)}
    for part in parts_of(fresh):
        if id(part) in shared:
            continue
        if can_refit(part) and _own_parameters(part).get("random_state", own) is None:
            part.set_params(random_state=own)
        elif _shuffles_without_seed(part):
            part.set_params(cv=_SeededFolds(part.cv, own, part.target_type != "continuous"))
        elif hasattr(part, "get_n_splits") and getattr(part, "random_state", own) is None:
            part.random_state = own
    return fresh


def _shuffles_without_seed(part: Any) -> bool:
    """Recognise a `TargetEncoder` from scikit-learn 1.9 on, which takes a seed only in its cv."""
    return (
        isinstance(part, TargetEncoder)
        and is_integer(part.cv)
        and getattr(part, "random_state", "deprecated") == "deprecated"
        and getattr(part, "shuffle", True) is not False
    )


class _SeededFolds(BaseCrossValidator):
    """The folds that an integer `cv` gives a `TargetEncoder`, with a seed."""

    def __init__(self, count: int, seed: int, may_stratify: bool) -> None:
        self.count, self.seed, self.may_stratify = count, seed, may_stratify

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        return self.count

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Any:
        has_classes = self.may_stratify and type_of_target(y) in ("binary", "multiclass")
        kind = StratifiedKFold if has_classes else KFold
        return kind(self.count, shuffle=True, random_state=self.seed).split(X, y)


def fitted_copy(
    estimator: Any, native: Any, y: Array, fit_params: Mapping[str, Any], seed: int
) -> Any:
    """Fit a seeded copy. `native` must be a private table, since some estimators write into it."""
    return fit_fresh(seeded_copy(estimator, seed), native, y, fit_params)


def fit_fresh(fresh: Any, native: Any, y: Array, fit_params: Mapping[str, Any]) -> Any:
    """Fit and return an estimator that is our own copy already."""
    with noting(
        f"Raised while fitting a copy of the {type(fresh).__name__}. Whatever its fit "
        "needs besides X and y goes in fit_params."
    ):
        fresh.fit(native, y.copy(), **{name: _private(p) for name, p in fit_params.items()})
    return fresh


def escapes_seed(
    estimator: Any, table: Table, y: Array, fit_params: Mapping[str, Any], seed: int
) -> bool:
    """Tell whether two fits with one seed differ, on a few of the rows."""
    rows = np.arange(table.n_rows)[spread_rows(table.n_rows, _TRIAL_ROWS)]
    few, own = table.take(rows), fit_params_of_rows(fit_params, table.n_rows, rows)
    try:
        first, second = (
            np.asarray(call(fitted, main_method(fitted), few.copy()), dtype=float)
            for fitted in (fitted_copy(estimator, few.copy(), y[rows], own, seed) for _ in range(2))
        )
    except Exception:
        # The rows may be too few for this estimator, or it may predict text.
        return False
    return bool(np.abs(first - second).max() > 1e-6 * np.ptp(first))


def _private(value: Any) -> Any:
    """Copy a fit parameter, since a callback's state must not reach the next fit or the user."""
    try:
        return copy.deepcopy(value)
    except Exception:
        # Such as a library's handle to its own kind of table.
        return value


def checked_fit_params(fit_params: Any) -> Mapping[str, Any]:
    if fit_params is None:
        return {}
    if not isinstance(fit_params, Mapping) or not all(isinstance(n, str) for n in fit_params):
        raise ValueError(
            "fit_params must be None or a dict of keyword arguments of the estimator's fit, such "
            f"as {{'sample_weight': weights}}; got {type(fit_params).__name__}."
        )
    return fit_params


def is_by_row(value: Any, rows: int) -> bool:
    shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
    # CatBoost's `Pool` has a shape too, but is a table of its own.
    return tuple(shape[:1]) == (rows,) and hasattr(value, "__getitem__")


def fit_params_of_rows(fit_params: Mapping[str, Any], rows: int, chosen: Ints) -> dict[str, Any]:
    """Cut the parameters that have a value for each of the `rows` down to the `chosen` rows."""
    return {
        name: _safe_indexing(value, chosen) if is_by_row(value, rows) else value
        for name, value in fit_params.items()
    }


def may_name_columns(
    estimator: Any,
    fit_params: Mapping[str, Any],
    shape: tuple[int, int],
    is_exempt: Callable[[Any], bool] = lambda _: False,
) -> bool:
    """Tell whether a fit may refer to particular columns, so that dropping one could break it.

    A part of the estimator that `is_exempt` is trusted not to, though the parts within it may.
    """
    rows, width = shape
    for value in fit_params.values():
        is_weights = is_by_row(value, rows) and np.ndim(value) == 1
        if not (is_weights or value is None or isinstance(value, int | float)):
            return True
    parts = filterfalse(is_exempt, parts_of(estimator))
    return any(_names_columns(part) or _is_by_column(part, width) for part in parts)


def selects_by_rule(part: Any) -> bool:
    """Recognise a `ColumnTransformer` that picks all its columns by their dtype or a pattern."""
    return type(part) is ColumnTransformer and all(
        isinstance(columns, make_column_selector) for *_, columns in part.transformers
    )


def _is_by_column(part: Any, width: int) -> bool:
    """Tell whether a parameter, whatever its name, has a number for each column, or positions."""
    if isinstance(part, partial):
        return not all(
            np.isscalar(one) or one is None for one in (*part.args, *part.keywords.values())
        )
    if isinstance(part, list):
        return len(part) == width and all(isinstance(one, Number) for one in part)
    # A class, such as the dtype numpy.float64, has no shape of its own.
    return not isinstance(part, type) and width in getattr(part, "shape", ())


def _names_columns(part: Any) -> bool:
    if hasattr(part, "fit") and type(part).__module__.split(".")[0] not in _TRANSPARENT:
        return True
    # A mapping may be a search space, which sets such a parameter on its own.
    settings = _own_parameters(part) if can_refit(part) else part
    return isinstance(settings, Mapping) and any(
        _is_reference(str(name).split("__")[-1], value) for name, value in settings.items()
    )


def _is_reference(name: str, value: Any) -> bool:
    is_function_of_rows = name in ("metric", "kernel") and callable(value)
    if name in ("score_func", "importance_getter") and callable(value):
        return not str(getattr(value, "func", value).__module__).startswith("sklearn")
    if is_function_of_rows and not hasattr(value, "get_params"):
        return True
    return name in _COLUMN_PARAMETERS and repr(value) not in _UNSET


def has_frozen_part(estimator: Any) -> bool:
    return any(isinstance(part, FrozenEstimator) for part in parts_of(estimator))
