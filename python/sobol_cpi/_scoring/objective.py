"""The loss, tied to a model's outputs and to the target."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy import optimize

from .._estimators.library import Kind
from .._estimators.questions import kind_of
from .._predictors.model import Model, is_one_hot
from .._predictors.opening import Wanted
from .._runtime.messages import listing
from .._runtime.options import check_choice
from .._types import Array, Floats
from ..reference._losses import Loss, most_probable, row_losses
from .outcome import as_numbers

REGRESSION_LOSSES = ("squared_error", "absolute_error")
CLASS_LOSSES = ("brier", "log_loss", "zero_one")
# A class that is predicted this many times too often, by this many standard errors, was reweighted.
_REBALANCED_RATIO, _REBALANCED_ERRORS = 1.5, 4
_SEARCH_STEPS = 500


def check_loss(loss: Any) -> None:
    if not callable(loss):
        names = ("auto", *REGRESSION_LOSSES, *CLASS_LOSSES)
        check_choice("loss", loss, names, also="a function f(y_true, y_pred) giving one loss a row")


def wanted_by(loss: Any, estimator: Any) -> Wanted:
    if callable(loss) or loss in REGRESSION_LOSSES:
        return Wanted.ANYTHING
    if loss == "auto":
        return Wanted.SUITABLE
    if kind_of(estimator) is Kind.REGRESSOR:
        _refuse(loss, "a regressor", REGRESSION_LOSSES)
    return Wanted.DECISIONS if loss == "zero_one" else Wanted.PROBABILITIES


def _refuse(loss: str, model: str, suitable: tuple[str, ...]) -> None:
    raise ValueError(
        f"loss={loss!r} does not suit {model}. Use {listing(suitable)}, 'auto', or a function."
    )


@dataclass
class _UserLoss:
    function: Callable[[Array, Array], Any]
    y: Array
    # For a classifier without probabilities: the function is given labels.
    labels: Array | None
    # If not, y is nothing that the model could predict, such as events with their times.
    is_like_output: bool

    def __call__(self, predicted: Floats) -> Floats:
        stacked = predicted.reshape(-1, *predicted.shape[-2:])
        return np.reshape([self._of_rows(one) for one in stacked], predicted.shape[:-1])

    def _of_rows(self, predicted: Floats) -> Floats:
        if self.labels is not None:
            predicted = self.labels[most_probable(predicted)]
        elif predicted.shape[1] == 1:
            predicted = predicted[:, 0]
        try:
            losses = np.asarray(self.function(self.y.copy(), predicted.copy()), dtype=float)
        except Exception as error:
            error.add_note(
                "Raised by loss, which is called as loss(y_true, y_pred) on numpy arrays and must "
                "return one loss for each row. A scorer, or a metric of all rows, will not do."
            )
            raise
        if losses.shape not in ((len(self.y),), (len(self.y), 1)):
            raise ValueError(
                f"loss must return one value for each row, shape ({len(self.y)},); got shape "
                f"{losses.shape}. A metric that averages, such as mean_squared_error, will not do."
            )
        if not np.isfinite(losses).all():
            raise ValueError("loss returned NaN or infinite values. Clip what it takes the log of.")
        return losses.ravel()


@dataclass
class Objective:
    loss: Loss
    # Rows by outputs; one-hot for a classifier. Where y is not like the output, the predictions.
    target: Floats
    # The model's own predictions.
    predicted: Floats
    is_classification: bool

    @classmethod
    def of(cls, loss: Any, model: Model, y: Array, predicted: Floats) -> "Objective":
        classifies = model.classes is not None
        if callable(loss):
            y, like_output = _for_user_loss(y, model)
            labels = model.classes if model.gives_labels else None
            own = _UserLoss(loss, y, labels, is_like_output=like_output is not None)
            if like_output is None:
                return cls(own, predicted, predicted, is_classification=False)
            return cls(own, like_output, predicted, classifies)
        suitable: tuple[str, ...]
        if not classifies:
            kind, suitable = "a regressor", REGRESSION_LOSSES
        elif model.gives_labels:
            kind, suitable = "a classifier without predict_proba", ("zero_one",)
        else:
            kind, suitable = "a classifier", CLASS_LOSSES
        if loss not in ("auto", *suitable):
            _refuse(loss, kind, suitable)
        target = model.class_target(y) if classifies else _numeric_target(y, model)
        return cls(suitable[0] if loss == "auto" else loss, target, predicted, classifies)

    @classmethod
    def joined(cls, parts: Sequence["Objective"]) -> "Objective":
        """The rows of several folds. Their models must share their classes."""
        if len({part.target.shape[1] for part in parts}) > 1:
            raise ValueError(
                "Some training folds lack a class of y. Use a stratified cv, or merge rare classes."
            )
        loss = parts[0].loss
        if isinstance(loss, _UserLoss):
            loss = replace(loss, y=np.concatenate([cast(_UserLoss, part.loss).y for part in parts]))
        target = np.concatenate([part.target for part in parts])
        predicted = np.concatenate([part.predicted for part in parts])
        return cls(loss, target, predicted, parts[0].is_classification)

    @property
    def name(self) -> str:
        return self.loss if isinstance(self.loss, str) else "custom"

    @property
    def is_quadratic(self) -> bool:
        return self.loss in ("squared_error", "brier")

    @property
    def aims_at_target(self) -> bool:
        """A user's loss of one output may aim at something else, such as a quantile."""
        loss = self.loss
        return not isinstance(loss, _UserLoss) or (loss.is_like_output and self.target.shape[1] > 1)

    @property
    def has_response(self) -> bool:
        return self.aims_at_target or self.predicted.shape[1] == 1

    def response(self, centre: Floats) -> Floats:
        """What a model should follow in order to lower the loss, near the predictions `centre`.

        Unless that is the target, it is one Newton step from `centre`: y, for squared error.
        """
        if self.aims_at_target:
            return self.target
        # Within the range of the predictions, where the loss is known to be defined.
        step = min(self.predicted.std(), np.ptp(self.predicted) / 4)
        middle = centre.clip(self.predicted.min() + step, self.predicted.max() - step)
        low, level, high = (self.losses(middle + side * step) for side in (-1, 0, 1))
        slopes, curvature = (high - low) / 2, np.mean(low - 2 * level + high)
        # A loss that is all but straight gets a step of limited length.
        curvature = max(curvature, 1e-3 * np.abs(slopes).mean(), np.finfo(float).tiny)
        return middle - step * (slopes / curvature)[:, None]

    def losses(self, predicted: Floats) -> Floats:
        with np.errstate(over="ignore"):
            losses = row_losses(self.loss, self.target, predicted)
        if not np.isfinite(losses).all():
            raise ValueError("The loss overflows. Rescale y and the model's predictions.")
        return losses

    def constant_loss(self, weights: Floats) -> float:
        """The loss of the best constant prediction, or NaN if no constant has a loss."""
        loss = self._loss_of(self.best_constant(weights), weights)
        return loss if np.isfinite(loss) else np.nan

    def best_constant(self, weights: Floats) -> Floats:
        """For a user's loss, the best of the mean and the percentiles. Where y is not like the
        output, those of the predictions are only the start of a search."""
        if self.loss == "absolute_error":
            return _quantiles(self.target, weights, np.array([0.5]))[0]
        mean = np.average(self.target, axis=0, weights=weights)
        if not isinstance(self.loss, _UserLoss) or is_one_hot(self.target):
            return mean
        candidates = [mean, *_quantiles(self.target, weights, np.arange(1, 100) / 100)]
        best = min(candidates, key=lambda constant: self._loss_of(constant, weights))
        if self.loss.is_like_output or np.isinf(self._loss_of(best, weights)):
            return best
        if np.allclose(self.target.sum(axis=1), 1):
            # A free search would leave the probabilities.
            return best
        options = {"maxfev": _SEARCH_STEPS}
        return optimize.minimize(self._loss_of, best, weights, "Nelder-Mead", options=options).x

    def _loss_of(self, constant: Floats, weights: Floats) -> float:
        # A user's loss may be undefined at some constant, as a deviance is at zero.
        with np.errstate(all="ignore"), suppress(ValueError):
            losses = self.losses(np.broadcast_to(constant, self.target.shape))
            return float(np.average(losses, weights=weights))
        return np.inf

    def is_rebalanced(self, weights: Floats) -> bool:
        """Whether a classifier predicts a rare class far more often than it occurs."""
        if not self.is_classification:
            return False
        seen, predicted = (np.average(one, 0, weights) for one in (self.target, self.predicted))
        error = np.sqrt(np.sum(weights**2) * predicted.clip(0)) / weights.sum()
        is_excess = predicted > np.maximum(
            _REBALANCED_RATIO * seen, seen + _REBALANCED_ERRORS * error
        )
        return bool((is_excess & (seen > 0) & (seen < 1 / len(seen))).any())


def _numeric_target(y: Array, model: Model) -> Floats:
    remedy = " For class labels, pass a classifier or a classification loss; else a loss function."
    target = as_numbers(y, "y", remedy).reshape(len(y), -1)
    if target.shape[1] != model.outputs:
        raise ValueError(
            f"The model returned shape ({len(y)}, {model.outputs}), but y has shape {y.shape}. "
            "They need the same number of outputs. For class probabilities, pass loss='brier'; "
            "for any other output, a loss function."
        )
    return target


def _for_user_loss(y: Array, model: Model) -> tuple[Array, Floats | None]:
    """y as the function gets it, and as rows by outputs if it is like the model's output."""
    if model.classes is not None:
        has_labels = (y.ndim == 1 and not y.dtype.names) or is_one_hot(y)
        return y, model.class_target(y) if has_labels else None
    try:
        y = as_numbers(y, "y")
    except ValueError:
        return y, None
    return y, y.reshape(len(y), -1) if y.size == len(y) * model.outputs else None


def _quantiles(target: Floats, weights: Floats, levels: Floats) -> Floats:
    columns = []
    for values in target.T:
        order = np.argsort(values)
        shares = np.cumsum(weights[order]) / weights.sum()
        columns.append(values[order][np.searchsorted(shares, levels)])
    return np.transpose(columns)
