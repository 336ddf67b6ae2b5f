"""Questions about an estimator that may take a look inside its wrappers."""

from collections.abc import Hashable, Iterator, Sequence
from enum import Enum, auto
from numbers import Number
from typing import Any

import joblib
import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import FixedThresholdClassifier
from sklearn.utils.validation import check_is_fitted

from .libraries import UNKNOWN, library_of
from .library import Inputs, Kind
from .refitting import can_refit, fresh_copy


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
    """A function, or an object that only predicts."""
    return library_of(estimator) is UNKNOWN and not hasattr(estimator, "fit")


def main_method(estimator: Any) -> str:
    """The method whose output is scored: probabilities where there are any."""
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
    """The estimator, then each one inside it that gets X unchanged."""
    while hasattr(estimator, "predict") or hasattr(estimator, "fit"):
        yield estimator
        estimator = library_of(estimator).member(estimator)


def inputs_of(estimator: Any, offered: Sequence[Hashable] | None) -> Inputs:
    """The outermost record of names. A wrapper often has none, though its member does."""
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


def reads_absent_as_missing(estimator: Any) -> bool:
    return any(library_of(part).reads_absent_as_missing for part in _receivers(estimator))


class State(Enum):
    FITTED = auto()
    UNFITTED = auto()
    # No different from a new copy: either never fitted, or with nothing to learn.
    BLANK = auto()


def state_of(estimator: Any) -> State:
    if not can_refit(estimator):
        return State.FITTED
    is_unknown = library_of(estimator) is UNKNOWN
    if not is_unknown and "steps" in vars(estimator):
        steps = [step for _, step in estimator.steps if step not in (None, "passthrough")]
        return state_of(steps[-1]) if steps else State.FITTED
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
    """Anything else may hold what was learnt, as a network does."""
    if isinstance(parameter, list | tuple):
        return all(map(_is_plain, parameter))
    return parameter is None or isinstance(parameter, Number | str | np.bool_)


def _has_learnt(estimator: Any) -> bool:
    """Whether it differs from new copies where they agree: they may start from random weights."""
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
