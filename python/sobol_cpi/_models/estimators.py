"""Questions about an estimator, and making unfitted copies of it and fitting them."""

import copy
from collections.abc import Hashable, Iterator, Mapping, Sequence
from enum import Enum, auto
from numbers import Number
from typing import Any

import joblib
import numpy as np
from sklearn import base, get_config
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import FixedThresholdClassifier
from sklearn.model_selection._search import BaseSearchCV
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted

from .._runtime.messages import noting
from .._runtime.seeds import small_seed
from .._types import Array, Ints
from .libraries import LIBRARIES, UNKNOWN, Inputs, Kind, library_of


def check_estimator(estimator: Any) -> None:
    predicts = hasattr(estimator, "predict") or hasattr(estimator, "predict_proba")
    # Some meta-estimators gain `predict` only once fitted.
    if isinstance(estimator, type) or not (predicts or callable(estimator) or can_refit(estimator)):
        raise TypeError(
            f"estimator must be an object with predict, or a function of X; got {estimator!r}."
        )
    if remedy := library_of(estimator).remedy(estimator):
        raise TypeError(f"estimator is a {type(estimator).__name__}, not a fitted model. {remedy}")


def kind_of(estimator: Any) -> Kind:
    return library_of(estimator).kind(estimator)


def is_classifier(estimator: Any) -> bool:
    return kind_of(estimator) is Kind.CLASSIFIER


def is_plain_function(estimator: Any) -> bool:
    """Tell whether the model is a function, or an object that only predicts."""
    return library_of(estimator) is UNKNOWN and not hasattr(estimator, "fit")


def main_method(estimator: Any) -> str:
    """Name the method whose output is scored. It gives probabilities if the model has any."""
    library = library_of(estimator)
    first = ["predict_proba"] if is_classifier(estimator) else []
    for method in (*first, "predict", "__call__"):
        if library.has_method(estimator, method):
            return method
    raise TypeError(
        f"estimator is a fitted {type(estimator).__name__}, which has no predict. Pass a model "
        "that predicts: a pipeline must end in one, and a search needs refit=True."
    )


def call(estimator: Any, method: str, X: Any) -> Any:
    return library_of(estimator).call(estimator, method, X)


def _receivers(estimator: Any) -> Iterator[Any]:
    """Yield the estimator, and then each one inside it that gets X unchanged."""
    while hasattr(estimator, "predict") or hasattr(estimator, "fit"):
        yield estimator
        estimator = library_of(estimator).member(estimator)


def inputs_of(estimator: Any, offered: Sequence[Hashable] | None) -> Inputs:
    """Find the columns that a model recalls. A wrapper may recall none, though its member does."""
    found, width = Inputs(), None
    for part in _receivers(estimator):
        own = library_of(part).inputs(part, offered)
        if width and own.width and own.width != width:
            # A member that sees only some of the columns.
            break
        found, width = own, own.width or width
        if found.names is not None:
            break
    return found._replace(width=width)


def _steps(estimator: Any) -> list[tuple[str, Any]]:
    """List a pipeline's steps that do anything. Any other estimator has none."""
    steps = getattr(estimator, "steps", ()) if library_of(estimator) is not UNKNOWN else ()
    return [(name, step) for name, step in steps if step not in (None, "passthrough")]


def _delegate(estimator: Any) -> Any:
    """Give the member whose predictions a pipeline, a search or a frozen model passes on."""
    if steps := _steps(estimator):
        return steps[-1][1]
    if isinstance(estimator, FrozenEstimator | BaseSearchCV):
        return vars(estimator).get("best_estimator_", estimator.estimator)
    return None


def final_model(estimator: Any) -> Any:
    """Find the model whose predictions come out of `estimator` unchanged."""
    member = _delegate(estimator)
    return estimator if member is None else final_model(member)


def inner_models(estimator: Any) -> Iterator[Any]:
    """Yield the models that predict for `estimator`, within any wrappers.

    Of the alike members of a forest or a bagging, the first stands for all.
    """
    final = final_model(estimator)
    members = _members(final)
    for member in members:
        yield from inner_models(member)
    if not members:
        yield final


def _members(estimator: Any) -> list[Any]:
    """List the estimators inside a wrapper that get X unchanged, and predict from it."""
    own = getattr(estimator, "__dict__", {})
    if library_of(estimator) is not UNKNOWN and own.get("estimators"):
        listed = own.get("estimators_") or [member for _, member in own["estimators"]]
    else:
        listed = [library_of(estimator).member(estimator)]
    return [member for member in listed if hasattr(member, "predict")]


def reads_absent_as_missing(estimator: Any) -> bool:
    """Tell whether all that gets a sparse X takes a cell that is not stored to be missing."""
    if library_of(estimator).reads_absent_as_missing:
        return True
    members = _members(estimator)
    return bool(members) and all(map(reads_absent_as_missing, members))


def fit_keyword(estimator: Any, name: str) -> str:
    """Spell an argument of the final model's `fit` as the `fit` of `estimator` takes it."""
    member, steps = _delegate(estimator), _steps(estimator)
    if member is None or get_config()["enable_metadata_routing"]:
        return name
    return (f"{steps[-1][0]}__" if steps else "") + fit_keyword(member, name)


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
    if steps := _steps(estimator):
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


_COLUMN_PARAMETERS = {name for one in LIBRARIES.values() for name in one.column_parameters}
_UNSET = ("None", "'auto'", "'from_dtype'")
# Libraries whose estimators point at columns through those parameters alone.
_TRANSPARENT = ("sklearn", "lightgbm", "xgboost")


def can_refit(estimator: Any) -> bool:
    is_instance = not isinstance(estimator, type)
    return is_instance and hasattr(estimator, "fit") and hasattr(estimator, "get_params")


def refittable(estimator: Any, purpose: str) -> Any:
    """Give the estimator that a refit should copy. A frozen one would silently stay as it is."""
    while type(estimator) is FrozenEstimator:
        estimator = estimator.estimator
    final = estimator
    while steps := _steps(final):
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
    inside = list(inside.values()) if isinstance(inside, Mapping) else inside
    for part in inside if isinstance(inside, list | tuple) else ():
        yield from parts_of(part)


def fresh_copy(value: Any) -> Any:
    """Clone an estimator, even one that copies its parameters, as CatBoost's do."""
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
    """Make an unfitted copy in which every `random_state` that is None follows `seed`."""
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
    """Fit a seeded copy. `native` must be a private table, since some estimators write into it."""
    fresh = seeded_copy(estimator, seed)
    with noting(
        f"Raised while fitting a copy of the {type(estimator).__name__}. Whatever its fit "
        "needs besides X and y goes in fit_params."
    ):
        fresh.fit(native, y.copy(), **{name: _private(p) for name, p in fit_params.items()})
    return fresh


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


def may_name_columns(estimator: Any, fit_params: Mapping[str, Any], rows: int) -> bool:
    """Tell whether a fit may refer to particular columns, so that dropping one could break it."""
    for value in fit_params.values():
        is_weights = is_by_row(value, rows) and np.ndim(value) == 1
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
