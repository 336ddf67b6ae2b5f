"""From the `loss` option to metrics.

A name of scikit-learn's leads to its scorer, and a scorer to its metric function and arguments.
"""

import inspect
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import get_scorer, get_scorer_names

from .._predictors.opening import Wanted
from .._runtime.messages import listing
from .._runtime.options import is_number
from . import metrics
from .metrics import Metric

_CHOICES = (
    f"{listing(metrics.OWN)}; a name, scorer or metric function of scikit-learn's, such as "
    "'roc_auc' or 'r2'; a function f(y_true, y_pred) giving one loss a row; or a list or dict "
    "of those"
)
# For a metric that is refused: the first whose pattern occurs in the name of its function.
_NEAREST = {
    "average_precision|auc|curve|dcg|rank|coverage": "'roc_auc' or 'roc_auc_ovr'",
    "squared_log": "'neg_mean_squared_log_error'",
    "squared": "'squared_error'",
    "absolute|max_error": "'absolute_error'",
    "variance": "'r2'",
    "pinball": "partial(mean_pinball_loss, alpha=...)",
    "tweedie": "partial(mean_tweedie_deviance, power=...)",
    "brier": "'brier'",
    "log_loss|hinge|top_k": "'log_loss'",
    "hamming": "'accuracy'",
    "": "'balanced_accuracy'",
}
# These only say how to read y, which the model's own classes settle.
_IDLE_ARGUMENTS = ("labels", "pos_label")


class Requested(NamedTuple):
    metric: Metric
    # The user's own name for it in `by_loss`.
    key: str | None = None


def requested(loss: Any) -> list[Requested]:
    if isinstance(loss, Mapping):
        if not all(isinstance(key, str) for key in loss):
            raise ValueError(f"The keys of loss must be strings; got {listing(loss)}.")
        found = [Requested(_metric(one, is_alone=False), key) for key, one in loss.items()]
    elif isinstance(loss, list | tuple):
        found = [Requested(_metric(one, is_alone=len(loss) == 1)) for one in loss]
        names = [one.metric.label.name for one in found]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"loss lists {listing(repeated)} twice. Name each one, in a dict.")
    else:
        found = [Requested(_metric(loss, is_alone=True))]
    if not found:
        raise ValueError("loss is empty. Give at least one loss, or 'auto'.")
    return found


def _metric(loss: Any, *, is_alone: bool) -> Metric:
    if isinstance(loss, str) and loss in metrics.OWN:
        return metrics.OWN[loss]
    if isinstance(loss, str) and loss in get_scorer_names():
        return _of_scorer(get_scorer(loss), loss)
    if not callable(loss):
        raise ValueError(f"loss must be one of {_CHOICES}; got {loss!r}.")
    if hasattr(loss, "_score_func"):
        return _of_scorer(loss, None)
    function, arguments = _unwrapped(loss)
    if _is_metric_function(function):
        return _of_metric_function(function, arguments, None)
    if _is_scoring_function(loss):
        raise ValueError(f"loss is a scorer that takes the model. It must be one of {_CHOICES}.")
    name = getattr(function, "__name__", "")
    return metrics.of_function(loss, name if name.isidentifier() and not is_alone else "custom")


def _unwrapped(function: Any) -> tuple[Any, dict[str, Any]]:
    if isinstance(function, partial) and not function.args:
        inner, arguments = _unwrapped(function.func)
        return inner, arguments | function.keywords
    return function, {}


def _is_metric_function(function: Any) -> bool:
    """Those of `sklearn.metrics.pairwise` can give one value a row, like the user's own."""
    module = str(getattr(function, "__module__", ""))
    return inspect.isfunction(function) and bool(
        re.match(r"sklearn\.metrics\.(?!pairwise)", module)
    )


def _is_scoring_function(loss: Callable[..., Any]) -> bool:
    """Whether it is called as ``f(estimator, X, y)``."""
    if type(loss).__module__.startswith("sklearn.metrics"):
        return True
    try:
        parameters = inspect.signature(loss).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters) == 3


def _of_scorer(scorer: Any, name: str | None) -> Metric:
    function, arguments = _unwrapped(scorer._score_func)
    if not _is_metric_function(function):
        raise ValueError(
            f"loss is a scorer of {getattr(function, '__name__', function)!r}, which gives one "
            "value for all rows. Pass a function f(y_true, y_pred) that gives one loss a row."
        )
    metric = _of_metric_function(function, arguments | scorer._kwargs, name)
    takes_labels = np.atleast_1d(scorer._response_method)[0] == "predict"
    if takes_labels and metric.wanted in (Wanted.PROBABILITIES, Wanted.SCORES):
        raise ValueError(
            f"loss is a scorer that applies {function.__name__} to predicted labels. Give "
            "make_scorer response_method='predict_proba', or pass the function itself."
        )
    return metric


def _of_metric_function(function: Any, arguments: Mapping[str, Any], name: str | None) -> Metric:
    kind, defaults = function.__name__, inspect.signature(function).parameters
    own = {
        key: value
        for key, value in arguments.items()
        if key not in _IDLE_ARGUMENTS and not (key in defaults and _is_same(value, defaults[key]))
    }
    if "sample_weight" in own:
        raise ValueError("loss holds sample_weight. Pass the weights as sample_weight, beside y.")
    listed = ", ".join(f"{key}={value!r}" for key, value in own.items())
    name = name or (f"{kind}({listed})" if listed else kind)
    metric = _with_parameters(kind, own)
    if metric is not None and not own:
        return metric.named(name)
    nearest = next(advice for pattern, advice in _NEAREST.items() if re.search(pattern, kind))
    if metric is not None:
        nearest = f"{kind} without {listing(own)}"
    hint = " Its `normalized` importance is the fall in D²." if kind.startswith("d2_") else ""
    raise ValueError(
        f"loss={name!r} has no built-in form with one loss for each row, which the tests need. "
        f"The nearest that has is {nearest}.{hint}"
    )


def _is_same(value: Any, parameter: inspect.Parameter) -> bool:
    return np.ndim(value) == 0 and bool(value == parameter.default)


def _with_parameters(kind: str, arguments: dict[str, Any]) -> Metric | None:
    """Takes the arguments that it understands out of `arguments`."""
    if kind == "mean_tweedie_deviance":
        power = arguments.pop("power", 0)
        if not is_number(power) or not np.isfinite(power) or 0 < power < 1:
            raise ValueError(f"The power of loss must be at most 0 or at least 1; got {power!r}.")
        return metrics.tweedie(float(power))
    if kind == "mean_pinball_loss":
        alpha = arguments.pop("alpha", 0.5)
        if not is_number(alpha) or not 0 <= alpha <= 1:
            raise ValueError(f"The alpha of loss must be from 0 to 1; got {alpha!r}.")
        return metrics.pinball(float(alpha))
    if kind == "roc_auc_score":
        classes, average = arguments.pop("multi_class", None), arguments.pop("average", "macro")
        if classes is None:
            return metrics.auc("binary")
        is_known = classes == "ovr" and average in ("macro", "weighted")
        return metrics.auc(average) if is_known else None
    return metrics.OF_FUNCTIONS.get(kind)
