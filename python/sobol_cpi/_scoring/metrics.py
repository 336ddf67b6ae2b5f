"""The built-in metrics, each as a loss of one row."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._estimators.library import Kind
from .._estimators.questions import kind_of
from .._predictors.model import Model
from .._predictors.opening import Wanted
from .._runtime.messages import listing
from .._statistics.evidence import LossLabel
from . import scales


@dataclass(frozen=True)
class Metric:
    label: LossLabel
    # A formula of `RowLoss`, with its parameter; else "auc", "function" or "auto".
    formula: str
    parameter: float = 0.0
    wanted: Wanted = Wanted.ANYTHING
    scaling: scales.Scaling | None = None
    # The loss of the best constant prediction, where it is the same for any y.
    constant_loss: float | None = None
    # Of an AUC over its classes: "binary", "macro" or "weighted".
    average: str = ""
    function: Callable[..., Any] | None = None

    def named(self, name: str) -> "Metric":
        return replace(self, label=self.label._replace(name=name))

    @property
    def is_of_classes(self) -> bool:
        return self.wanted in (Wanted.PROBABILITIES, Wanted.DECISIONS, Wanted.SCORES)

    def wanted_of(self, estimator: Any) -> Wanted:
        if self.is_of_classes and kind_of(estimator) is Kind.REGRESSOR:
            self._refuse("a regressor", _FOR_NUMBERS)
        return self.wanted

    def suited_to(self, model: Model) -> "Metric":
        """This metric, or the one that "auto" stands for."""
        others: tuple[str, ...]
        if model.classes is None:
            kind, others, suits = "a regressor", _FOR_NUMBERS, not self.is_of_classes
        elif model.gives_labels:
            kind, others = "a classifier without predict_proba", ("zero_one", "balanced_accuracy")
            suits = self.wanted is Wanted.DECISIONS
        else:
            kind, suits = "a classifier", self.is_of_classes
            others = "brier", "log_loss", "zero_one", "roc_auc"
        if self.formula == "auto":
            return OWN[others[0]]
        if not (suits or self.function):
            self._refuse(kind, others)
        return self

    def _refuse(self, model: str, others: tuple[str, ...]) -> None:
        raise ValueError(
            f"loss={self.label.name!r} does not suit {model}. Use {listing(others)}, 'auto', or "
            "a function."
        )


def _loss(formula: str, title: str, **fields: Any) -> Metric:
    return Metric(LossLabel(formula, title, is_score=False), formula, **fields)


def _score(formula: str, title: str, **fields: Any) -> Metric:
    return Metric(LossLabel(formula, title, is_score=True), formula, **fields)


def tweedie(power: float) -> Metric:
    titles = {1.0: "Poisson deviance", 2.0: "gamma deviance"}
    title = titles.get(power, f"Tweedie deviance of power {power:g}")
    return _loss("tweedie", title, parameter=power) if power else OWN["squared_error"]


def pinball(quantile: float) -> Metric:
    return _loss("pinball", f"pinball loss at {quantile:g}", parameter=quantile)


def auc(average: str) -> Metric:
    title = "ROC AUC" if average == "binary" else f"{average} one-vs-rest ROC AUC"
    return _score("auc", title, wanted=Wanted.SCORES, constant_loss=0.5, average=average)


def of_function(function: Callable[..., Any], name: str) -> Metric:
    title = "custom loss" if name == "custom" else name
    return Metric(LossLabel(name, title, is_score=False), "function", function=function)


_FOR_NUMBERS = "squared_error", "absolute_error", "r2"
# By the library's own names.
OWN = {
    metric.formula: metric
    for metric in (
        _loss("auto", "loss", wanted=Wanted.SUITABLE),
        _loss("squared_error", "squared error"),
        _loss("absolute_error", "absolute error"),
        _loss("brier", "Brier score", wanted=Wanted.PROBABILITIES),
        _loss("log_loss", "log loss", wanted=Wanted.PROBABILITIES),
        _loss("zero_one", "error rate", wanted=Wanted.DECISIONS),
    )
}
# By scikit-learn's metric functions that take no parameter.
OF_FUNCTIONS = {
    "mean_squared_error": OWN["squared_error"],
    "mean_absolute_error": OWN["absolute_error"],
    "r2_score": _score("squared_error", "R²", scaling=scales.by_variance, constant_loss=1.0),
    "mean_absolute_percentage_error": _loss(
        "absolute_error", "relative absolute error", scaling=scales.by_size
    ),
    "mean_squared_log_error": _loss("squared_log_error", "squared log error"),
    "mean_poisson_deviance": tweedie(1.0),
    "mean_gamma_deviance": tweedie(2.0),
    "brier_score_loss": OWN["brier"],
    "log_loss": OWN["log_loss"],
    "zero_one_loss": OWN["zero_one"],
    "accuracy_score": _score("zero_one", "accuracy", wanted=Wanted.DECISIONS),
    "balanced_accuracy_score": _score(
        "zero_one", "balanced accuracy", wanted=Wanted.DECISIONS, scaling=scales.by_class
    ),
}
