"""Questions about an estimator that may be a scikit-learn one, any object, or a function."""

from typing import Any

from sklearn import base
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from .seeds import small_seed


def check_estimator(estimator: Any) -> None:
    predicts = hasattr(estimator, "predict") or hasattr(estimator, "predict_proba")
    # Some meta-estimators gain `predict` only once fitted.
    if isinstance(estimator, type) or not (predicts or callable(estimator) or can_refit(estimator)):
        raise TypeError(
            f"estimator must be an object with predict, or a function of X; got {estimator!r}."
        )


def can_refit(estimator: Any) -> bool:
    return hasattr(estimator, "fit") and hasattr(estimator, "get_params")


def is_fitted(estimator: Any) -> bool:
    if not can_refit(estimator) or not hasattr(estimator, "__sklearn_tags__"):
        return True
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        return False
    return True


def is_classifier(estimator: Any) -> bool:
    is_tagged = isinstance(estimator, base.BaseEstimator)
    if is_tagged and (base.is_classifier(estimator) or base.is_regressor(estimator)):
        return bool(base.is_classifier(estimator))
    return hasattr(estimator, "classes_") or hasattr(estimator, "predict_proba")


def unfrozen(estimator: Any) -> Any:
    while type(estimator) is FrozenEstimator:
        estimator = estimator.estimator
    return estimator


def refittable(estimator: Any, purpose: str) -> Any:
    """The estimator to clone for a refit. A frozen one would silently stay as it is."""
    estimator = unfrozen(estimator)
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


def seeded_clone(estimator: Any, seed: int) -> Any:
    """An unfitted copy in which every `random_state` left at None follows `seed`."""
    copy = base.clone(estimator)
    unset = [
        name
        for name, value in copy.get_params().items()
        if name.split("__")[-1] == "random_state" and value is None
    ]
    if unset:
        copy.set_params(**dict.fromkeys(unset, small_seed(seed, "estimator")))
    return copy
