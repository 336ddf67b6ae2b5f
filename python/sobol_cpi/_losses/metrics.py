"""The metrics that the `loss` option can name, and which of them suit a model.

A name of scikit-learn's leads to its scorer, and a scorer to its metric function and arguments.
"""

import inspect
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics import get_scorer, get_scorer_names

from .._models.estimators import kind_of
from .._models.first_call import regresses_probability
from .._models.libraries import Kind
from .._models.model import Baseline, Model, Wanted
from .._runtime.messages import is_number, listing
from .._types import Array, Floats
from .auc import Auc
from .loss import (
    AbsoluteError,
    Brier,
    LogLoss,
    Loss,
    LossLabel,
    Metric,
    OwnPredictions,
    Pinball,
    SquaredError,
    SquaredLogError,
    TweedieDeviance,
    UndefinedOnRows,
    ZeroOne,
)
from .user import UserLoss


def _by_variance(target: Floats, weights: Floats) -> Floats:
    """Scale each cell so that the squared error averages to 1 - R²."""
    if not np.ptp(target, axis=0).all():
        raise UndefinedOnRows(
            "y is constant on the test rows, so it has no R². Use 'squared_error'."
        )
    centred = target - np.average(target, axis=0, weights=weights)
    return np.tile(1 / np.average(centred**2, axis=0, weights=weights), (len(target), 1))


def _by_size(target: Floats, weights: Floats) -> Floats:
    """Scale each cell so that the absolute error is relative to y."""
    if not target.all():
        raise ValueError("y holds zeros, which have no percentage error. Use 'absolute_error'.")
    return 1 / np.maximum(np.abs(target), np.finfo(float).eps)


def _by_class(target: Floats, weights: Floats) -> Floats:
    """Scale each row so that all the classes that occur count alike."""
    totals = weights @ target
    factors = weights.sum() / (np.count_nonzero(totals) * (target @ totals))
    return np.repeat(factors[:, None], target.shape[1], axis=1)


# By this library's own names.
METRICS = {
    metric.label.name: metric
    for metric in (
        Metric(LossLabel("auto", "loss"), None),
        Metric(LossLabel("squared_error", "squared error"), SquaredError),
        Metric(LossLabel("absolute_error", "absolute error"), AbsoluteError),
        Metric(LossLabel("brier", "Brier score"), Brier),
        Metric(LossLabel("log_loss", "log loss"), LogLoss),
        Metric(LossLabel("zero_one", "error rate"), ZeroOne),
    )
}

WITHOUT_Y = Metric(LossLabel("predictions", "squared error of the predictions"), OwnPredictions)


def _loss(title: str, kind: type[Loss], **fields: Any) -> Metric:
    """Describe one of scikit-learn's losses. It is named later, as the user named it."""
    return Metric(LossLabel("", title), kind, **fields)


def _score(title: str, kind: type[Loss], **fields: Any) -> Metric:
    return Metric(LossLabel("", title, is_score=True), kind, **fields)


def _tweedie(power: float) -> Metric:
    titles = {1.0: "Poisson deviance", 2.0: "gamma deviance"}
    title = titles.get(power, f"Tweedie deviance of power {power:g}")
    return _loss(title, TweedieDeviance, parameter=power) if power else METRICS["squared_error"]


def _auc(average: str) -> Metric:
    title = "ROC AUC" if average == "binary" else f"{average} one-vs-rest ROC AUC"
    return _score(title, Auc, parameter=average, constant_loss=0.5, is_balanced=True)


# By the names of scikit-learn's metric functions that take no parameter.
_OF_FUNCTIONS = {
    "mean_squared_error": METRICS["squared_error"],
    "mean_absolute_error": METRICS["absolute_error"],
    "r2_score": _score("R²", SquaredError, scaling=_by_variance, constant_loss=1.0),
    "mean_absolute_percentage_error": _loss(
        "relative absolute error", AbsoluteError, scaling=_by_size
    ),
    "mean_squared_log_error": _loss("squared log error", SquaredLogError),
    "mean_poisson_deviance": _tweedie(1.0),
    "mean_gamma_deviance": _tweedie(2.0),
    "brier_score_loss": METRICS["brier"],
    "log_loss": METRICS["log_loss"],
    "zero_one_loss": METRICS["zero_one"],
    "accuracy_score": _score("accuracy", ZeroOne),
    "balanced_accuracy_score": _score(
        "balanced accuracy", ZeroOne, scaling=_by_class, is_balanced=True
    ),
}
_FOR_NUMBERS = "squared_error", "absolute_error", "r2"
_OF_CLASSES = Wanted.PROBABILITIES, Wanted.DECISIONS, Wanted.SCORES
_CHOICES = (
    f"{listing(METRICS)}; a name, scorer or metric function of scikit-learn's, such as "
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


def read_metrics(loss: Any) -> list[Metric]:
    """Validate the `loss` option, and list the metrics that it asks for."""
    if isinstance(loss, Mapping):
        if not all(isinstance(key, str) for key in loss):
            raise ValueError(f"The keys of loss must be strings; got {listing(loss)}.")
        found = [replace(_metric(one, is_alone=False), key=key) for key, one in loss.items()]
    elif isinstance(loss, list | tuple):
        found = [_metric(one, is_alone=len(loss) == 1) for one in loss]
        names = [metric.label.name for metric in found]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"loss lists {listing(repeated)} twice. Name each one, in a dict.")
    else:
        found = [_metric(loss, is_alone=True)]
    if not found:
        raise ValueError("loss is empty. Give at least one loss, or 'auto'.")
    return [replace(metric, place=place) for place, metric in enumerate(found)]


def label_of(name: str) -> LossLabel:
    """Describe the loss that a result calls `name`, as far as the name tells."""
    if name in _OF_FUNCTIONS:
        return _OF_FUNCTIONS[name].label._replace(name=name)
    with suppress(ValueError):
        return _metric(name, is_alone=True).label
    return LossLabel(name, name)


def wanted_output(metric: Metric, estimator: Any) -> Wanted:
    """Tell what a metric needs of the model's output, before the model is called."""
    wanted = metric.kind.wanted if metric.kind else Wanted.SUITABLE
    if (
        wanted in _OF_CLASSES
        and kind_of(estimator) is Kind.REGRESSOR
        and not regresses_probability(estimator)
    ):
        remedy = " If its predictions are probabilities or scores, pass its predict method."
        raise _unsuited(metric, "a regressor", _FOR_NUMBERS, remedy)
    return wanted


def bind_loss(metric: Metric, model: Model, baseline: Baseline, y: Array, weights: Floats) -> Loss:
    """Bind a metric to y and to the model's predictions. "auto" becomes a loss that suits them."""
    wanted = metric.kind and metric.kind.wanted
    suitable: tuple[str, ...]
    if model.classes is None:
        model_kind, suitable, suits = "a regressor", _FOR_NUMBERS, wanted not in _OF_CLASSES
    elif model.gives_labels:
        model_kind, suits = "a classifier without predict_proba", wanted is Wanted.DECISIONS
        suitable = "zero_one", "balanced_accuracy"
    else:
        model_kind, suits = "a classifier", wanted in _OF_CLASSES
        suitable = "brier", "log_loss", "zero_one", "roc_auc"
    if metric.kind is None:
        default = replace(METRICS[suitable[0]], place=metric.place, key=metric.key)
        return bind_loss(default, model, baseline, y, weights)
    if not (suits or metric.kind in (UserLoss, OwnPredictions)):
        raise _unsuited(metric, model_kind, suitable)
    return metric.kind.bind(metric, model, baseline, y, weights)


def _unsuited(
    metric: Metric, model_kind: str, suitable: tuple[str, ...], remedy: str = ""
) -> ValueError:
    return ValueError(
        f"loss={metric.label.name!r} does not suit {model_kind}. Use {listing(suitable)}, 'auto', "
        f"or a function.{remedy}"
    )


def _metric(loss: Any, *, is_alone: bool) -> Metric:
    if isinstance(loss, str) and loss in METRICS:
        return METRICS[loss]
    if isinstance(loss, str) and loss in get_scorer_names():
        return _of_scorer(get_scorer(loss), loss)
    if not callable(loss):
        alike = [
            name for name in get_scorer_names() if isinstance(loss, str) and loss.lower() in name
        ]
        hint = f" Did you mean {alike[0]!r}?" if len(alike) == 1 else ""
        raise ValueError(f"loss must be one of {_CHOICES}; got {loss!r}.{hint}")
    if hasattr(loss, "_score_func"):
        return _of_scorer(loss, None)
    function, arguments = _unwrapped(loss)
    if _is_metric_function(function):
        return _of_metric_function(function, arguments, None)
    if _is_scoring_function(loss):
        raise ValueError(f"loss is a scorer that takes the model. It must be one of {_CHOICES}.")
    name = getattr(function, "__name__", "")
    label = LossLabel(name, name)
    if is_alone or not name.isidentifier() or name == "custom":
        label = LossLabel("custom", "custom loss")
    return Metric(label, UserLoss, parameter=loss)


def _unwrapped(function: Any) -> tuple[Any, dict[str, Any]]:
    if isinstance(function, partial) and not function.args:
        inner, arguments = _unwrapped(function.func)
        return inner, arguments | function.keywords
    return function, {}


def _is_metric_function(function: Any) -> bool:
    """Recognise scikit-learn's metrics, apart from the pairwise ones, which can score each row."""
    module = str(getattr(function, "__module__", ""))
    return inspect.isfunction(function) and bool(
        re.match(r"sklearn\.metrics\.(?!pairwise)", module)
    )


def _is_scoring_function(loss: Callable[..., Any]) -> bool:
    """Tell whether `loss` is called as ``f(estimator, X, y)``."""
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
    if takes_labels and metric.kind and metric.kind.wanted in (Wanted.PROBABILITIES, Wanted.SCORES):
        raise ValueError(
            f"loss is a scorer that applies {function.__name__} to predicted labels. Give "
            "make_scorer response_method='predict_proba', or pass the function itself."
        )
    responses = tuple(np.atleast_1d(scorer._response_method).tolist())
    if responses == ("decision_function",) and metric.kind is not Auc:
        raise ValueError(
            f"loss is a scorer that applies {function.__name__} to decision_function, which only "
            "the AUC can take. Give make_scorer another response_method."
        )
    # A name always takes the probabilities, where the model has them.
    return replace(metric, responses=responses) if name is None else metric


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
        return replace(metric, label=metric.label._replace(name=name))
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
    """Find the metric of this name, and pop the `arguments` that it understands."""
    if kind == "mean_tweedie_deviance":
        power = arguments.pop("power", 0)
        if not is_number(power) or not np.isfinite(power) or 0 < power < 1:
            raise ValueError(f"The power of loss must be at most 0 or at least 1; got {power!r}.")
        return _tweedie(float(power))
    if kind == "mean_pinball_loss":
        alpha = arguments.pop("alpha", 0.5)
        if not is_number(alpha) or not 0 <= alpha <= 1:
            raise ValueError(f"The alpha of loss must be from 0 to 1; got {alpha!r}.")
        return _loss(f"pinball loss at {alpha:g}", Pinball, parameter=float(alpha))
    if kind == "roc_auc_score":
        classes, average = arguments.pop("multi_class", None), arguments.pop("average", "macro")
        if classes is None:
            return _auc("binary")
        is_known = classes == "ovr" and average in ("macro", "weighted")
        return _auc(average) if is_known else None
    return _OF_FUNCTIONS.get(kind)
