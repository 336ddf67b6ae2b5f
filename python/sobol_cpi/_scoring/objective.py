"""The loss, tied to a model's outputs and to the target."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from sklearn import base

from .._predictors.model import Model, one_hot
from .._runtime.messages import listing
from .._runtime.options import check_choice
from .._types import Array, Floats
from ..reference._losses import Loss, most_probable, row_losses
from .outcome import as_numbers

REGRESSION_LOSSES = ("squared_error", "absolute_error")
CLASS_LOSSES = ("brier", "log_loss", "zero_one")


def check_loss(loss: Any) -> None:
    if not callable(loss):
        names = ("auto", *REGRESSION_LOSSES, *CLASS_LOSSES)
        check_choice("loss", loss, names, also="a function f(y_true, y_pred) giving one loss a row")


def wants_classes(loss: Any, estimator: Any) -> bool:
    """Whether a model that is not known as a classifier is to be read as one."""
    if (
        loss in CLASS_LOSSES
        and isinstance(estimator, base.BaseEstimator)
        and base.is_regressor(estimator)
    ):
        _refuse(loss, "a regressor", REGRESSION_LOSSES)
    return loss in CLASS_LOSSES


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

    def __call__(self, predicted: Floats) -> Floats:
        stacked = predicted.reshape(-1, *predicted.shape[-2:])
        return np.reshape([self._of_rows(one) for one in stacked], predicted.shape[:-1])

    def _of_rows(self, predicted: Floats) -> Floats:
        if self.labels is not None:
            predicted = self.labels[most_probable(predicted)]
        elif predicted.shape[1] == 1:
            predicted = predicted[:, 0]
        losses = np.asarray(self.function(self.y.copy(), predicted.copy()), dtype=float)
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
    # Rows by outputs; one-hot for a classifier.
    target: Floats

    @classmethod
    def of(cls, loss: Any, model: Model, y: Array) -> "Objective":
        if model.classes is None:
            kind, suitable = "a regressor", REGRESSION_LOSSES
            remedy = " For class labels, pass a classifier or a classification loss."
            y = as_numbers(y, "y", remedy)
            target = y.reshape(len(y), -1)
            if target.shape[1] != model.outputs:
                raise ValueError(
                    f"The model returned shape ({len(y)}, {model.outputs}), but y has shape "
                    f"{y.shape}. They need the same number of outputs. For class probabilities, "
                    "pass loss='brier'."
                )
        else:
            kind, suitable = "a classifier", CLASS_LOSSES  # type: ignore[assignment]
            if model.gives_labels:
                kind, suitable = "a classifier without predict_proba", ("zero_one",)  # type: ignore[assignment]
            target = one_hot(y, model.classes, "y holds")
        if callable(loss):
            return cls(_UserLoss(loss, y, model.classes if model.gives_labels else None), target)
        if loss not in ("auto", *suitable):
            _refuse(loss, kind, suitable)
        return cls(suitable[0] if loss == "auto" else loss, target)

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
        return cls(loss, np.concatenate([part.target for part in parts]))

    @property
    def name(self) -> str:
        return self.loss if isinstance(self.loss, str) else "custom"

    @property
    def is_quadratic(self) -> bool:
        return self.loss in ("squared_error", "brier")

    def losses(self, predicted: Floats) -> Floats:
        with np.errstate(over="ignore"):
            losses = row_losses(self.loss, self.target, predicted)
        if not np.isfinite(losses).all():
            raise ValueError("The loss overflows. Rescale y and the model's predictions.")
        return losses

    def constant_loss(self, weights: Floats) -> float:
        """The loss of the best constant prediction. For a user's loss, the best of the mean and
        the percentiles."""
        candidates = [np.average(self.target, axis=0, weights=weights)]
        is_one_hot = np.isin(self.target, (0, 1)).all() and self.target.shape[1] > 1
        if self.loss == "absolute_error":
            candidates = list(_quantiles(self.target, weights, np.array([0.5])))
        elif callable(self.loss) and not is_one_hot:
            candidates += list(_quantiles(self.target, weights, np.arange(1, 100) / 100))
        constants = (np.broadcast_to(candidate, self.target.shape) for candidate in candidates)
        losses = []
        for constant in constants:
            # A user's loss may be undefined at some percentile, as a deviance is at zero.
            with np.errstate(all="ignore"), suppress(ValueError):
                losses.append(np.average(self.losses(constant), weights=weights))
        return float(min(losses, default=np.nan))


def _quantiles(target: Floats, weights: Floats, levels: Floats) -> Floats:
    columns = []
    for values in target.T:
        order = np.argsort(values)
        shares = np.cumsum(weights[order]) / weights.sum()
        columns.append(values[order][np.searchsorted(shares, levels)])
    return np.transpose(columns)
