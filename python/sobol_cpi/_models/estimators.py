"""Questions about an estimator: what it is, how it is called, and what is inside it."""

import inspect
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from sklearn import get_config
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection._search import BaseSearchCV

from .libraries import UNKNOWN, Inputs, Kind, library_of


def check_estimator(estimator: Any) -> None:
    predicts = hasattr(estimator, "predict") or hasattr(estimator, "predict_proba")
    if isinstance(estimator, type):
        raise TypeError(
            f"estimator must be an object with predict, not a class. Pass {estimator.__name__}()."
        )
    # Some meta-estimators gain `predict` only once fitted.
    if not (predicts or callable(estimator) or can_refit(estimator)):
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


def steps_of(estimator: Any) -> list[tuple[str, Any]]:
    """List a pipeline's steps that do anything. Any other estimator has none."""
    steps = getattr(estimator, "steps", ()) if library_of(estimator) is not UNKNOWN else ()
    return [(name, step) for name, step in steps if step not in (None, "passthrough")]


def _delegate(estimator: Any) -> Any:
    """Give the member whose predictions a pipeline, a search or a frozen model passes on."""
    if steps := steps_of(estimator):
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


def takes_argument(estimator: Any, name: str) -> bool:
    """Tell whether an estimator's `fit` has this argument, or takes any."""
    parameters = inspect.signature(estimator.fit).parameters
    return name in parameters or any(one.kind is one.VAR_KEYWORD for one in parameters.values())


def fit_keyword(estimator: Any, name: str) -> str:
    """Spell an argument of the final model's `fit` as the `fit` of `estimator` takes it."""
    member, steps = _delegate(estimator), steps_of(estimator)
    if member is None or get_config()["enable_metadata_routing"]:
        return name
    return (f"{steps[-1][0]}__" if steps else "") + fit_keyword(member, name)


def can_refit(estimator: Any) -> bool:
    is_instance = not isinstance(estimator, type)
    return is_instance and hasattr(estimator, "fit") and hasattr(estimator, "get_params")
