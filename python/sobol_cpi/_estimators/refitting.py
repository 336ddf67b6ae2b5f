"""Unfitted copies of an estimator, and fitting them."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from sklearn import base
from sklearn.frozen import FrozenEstimator
from sklearn.utils import _safe_indexing

from .._runtime.seeds import small_seed
from .._runtime.threads import fork_safe_openmp
from .._types import Array, Ints
from .libraries import LIBRARIES, library_of

_COLUMN_PARAMETERS = {name for one in LIBRARIES.values() for name in one.column_parameters}
_UNSET = ("None", "'auto'", "'from_dtype'")
# Libraries whose estimators point at columns through those parameters alone.
_TRANSPARENT = ("sklearn", "lightgbm", "xgboost")


def can_refit(estimator: Any) -> bool:
    is_instance = not isinstance(estimator, type)
    return is_instance and hasattr(estimator, "fit") and hasattr(estimator, "get_params")


def refittable(estimator: Any, purpose: str) -> Any:
    """The estimator to copy for a refit. A frozen one would silently stay as it is."""
    while type(estimator) is FrozenEstimator:
        estimator = estimator.estimator
    final = estimator
    while hasattr(final, "steps"):
        final = final.steps[-1][1]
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
    """`value` and all that its parameters hold: steps, splitters, a search's candidates."""
    yield value
    inside = _own_parameters(value) if can_refit(value) else value
    inside = list(inside.values()) if isinstance(inside, Mapping) else inside
    for part in inside if isinstance(inside, list | tuple) else ():
        yield from parts_of(part)


def fresh_copy(value: Any) -> Any:
    """scikit-learn's `clone`, also where parameters are copied on the way, as in CatBoost."""
    if type(value) in (list, tuple):
        return type(value)(map(fresh_copy, value))
    try:
        return base.clone(value, safe=False)
    except (RuntimeError, TypeError):
        if not can_refit(value):
            raise
    parameters = {name: fresh_copy(one) for name, one in _own_parameters(value).items()}
    return library_of(value).built(value, parameters)


def seeded_copy(estimator: Any, seed: int) -> Any:
    """An unfitted copy in which every `random_state` left at None follows `seed`."""
    fresh, own = fresh_copy(estimator), small_seed(seed, "estimator")
    # A frozen part is not copied, and stays the user's.
    shared = {id(part): part for part in parts_of(estimator)}
    for part in parts_of(fresh):
        if id(part) in shared:
            continue
        if can_refit(part) and _own_parameters(part).get("random_state", own) is None:
            part.set_params(random_state=own)
        elif hasattr(part, "get_n_splits") and getattr(part, "random_state", own) is None:
            part.random_state = own
    return fresh


def fitted_copy(
    estimator: Any, native: Any, y: Array, fit_params: Mapping[str, Any], seed: int
) -> Any:
    """`native` must be a copy, as some estimators write into what they are fitted on."""
    fresh = seeded_copy(estimator, seed)
    try:
        with fork_safe_openmp():
            fresh.fit(native, y.copy(), **{name: _private(p) for name, p in fit_params.items()})
    except Exception as error:
        error.add_note(
            f"Raised while fitting a copy of the {type(estimator).__name__}. Whatever its fit "
            "needs besides X and y goes in fit_params."
        )
        raise
    return fresh


def _private(value: Any) -> Any:
    """A callback keeps state, which must reach neither the next fit nor the user's object."""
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


def _is_by_row(value: Any, rows: int) -> bool:
    shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
    # CatBoost's `Pool` has a shape too, but is a table of its own.
    return tuple(shape[:1]) == (rows,) and hasattr(value, "__getitem__")


def fit_params_of_rows(fit_params: Mapping[str, Any], rows: int, chosen: Ints) -> dict[str, Any]:
    """Entries with one value for each of the `rows` are cut down to the `chosen` ones."""
    return {
        name: _safe_indexing(value, chosen) if _is_by_row(value, rows) else value
        for name, value in fit_params.items()
    }


def may_name_columns(estimator: Any, fit_params: Mapping[str, Any], rows: int) -> bool:
    """Dropping a column would break such a fit, or silently shift its positions."""
    for value in fit_params.values():
        is_weights = _is_by_row(value, rows) and np.ndim(value) == 1
        if not (is_weights or value is None or isinstance(value, int | float)):
            return True
    return any(map(_names_columns, parts_of(estimator)))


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
    if is_function_of_rows and not hasattr(value, "get_params"):
        return True
    return name in _COLUMN_PARAMETERS and repr(value) not in _UNSET


def has_frozen_part(estimator: Any) -> bool:
    return any(isinstance(part, FrozenEstimator) for part in parts_of(estimator))
