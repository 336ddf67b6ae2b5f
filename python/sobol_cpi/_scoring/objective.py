"""A metric on the test rows: tied to their target, and to the model's own predictions."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._kernels.api import Kernels
from .._records import RowLoss
from .._types import Floats
from ..reference._losses import row_losses
from . import scales
from .metrics import OWN, Metric

# A class that is predicted this many times too often, by this many standard errors, was reweighted.
_REBALANCED_RATIO, _REBALANCED_ERRORS = 1.5, 4
# By formula: what predictions must exceed.
_LOWEST = {"tweedie": 0, "squared_log_error": -1}


@dataclass(frozen=True)
class Objective:
    """For a built-in metric that is a mean over rows. The AUC and a user's loss override it."""

    metric: Metric
    # What the `engine` takes as a loss.
    loss: Any
    # Rows by outputs; one-hot for a classifier. Where y is not like the output, the predictions.
    target: Floats
    # The model's own predictions.
    predicted: Floats
    is_classification: bool

    def engine(self, kernels: Kernels) -> Kernels:
        return kernels

    def losses(self, predicted: Floats) -> Floats:
        """By row. Under the null these are exchangeable between a row and its draws."""
        with np.errstate(over="ignore"):
            losses = row_losses(self.loss, self.target, predicted)
        if not np.isfinite(losses).all():
            raise ValueError(self.undefined("on the test rows"))
        return losses

    def undefined(self, where: str) -> str:
        if (lowest := _LOWEST.get(self.metric.formula)) is None:
            return (
                f"The loss overflows {where}. Rescale y and the predictions, or clip the model's "
                "input or output."
            )
        return (
            f"loss={self.metric.label.name!r} is not finite {where}: it needs predictions above "
            f"{lowest}. Give the model a log link, or clip its predictions."
        )

    @property
    def own_losses(self) -> Floats:
        """By row. Their weighted mean is the model's loss."""
        return self.losses(self.predicted)

    def changes(self, predicted: Floats, kernels: Kernels) -> Floats:
        """By row. Their weighted mean is the rise of the loss under other predictions."""
        return self.losses(predicted) - self.own_losses

    def averaged_changes(self, shifts: Floats, draws: int, kernels: Kernels) -> Floats:
        """`changes` for each feature under the mean of its draws, from their summed `shifts`."""
        changes = self.engine(kernels).averaged_losses(
            self.loss, self.target, self.predicted, shifts, draws
        )
        if self.metric.formula in ("squared_error", "brier"):
            # The mean of n draws adds 1/n of their variance, which is the index itself.
            changes *= draws / (draws + 1)
        return changes

    def averaging_bias(self, draws: int) -> float:
        """The share of `averaged_changes` that an interval allows to be bias. A quadratic loss
        would add 1/n of the index; twice that also covers the AUC of a rare class."""
        # These are corrected for it, or have had their intervals since the first release.
        is_exempt = self.metric.formula in (*OWN, "function")
        return 0.0 if is_exempt else 2 / (draws + 2)

    def joined(self, others: Sequence[Self]) -> Self:
        """With the rows of other folds. Their models must share their classes."""
        parts = [self, *others]
        if len({part.target.shape[1] for part in parts}) > 1:
            raise ValueError(
                "Some training folds lack a class of y. Use a stratified cv, or merge rare classes."
            )
        return replace(
            self,
            loss=self._joined_loss([part.loss for part in parts]),
            target=np.concatenate([part.target for part in parts]),
            predicted=np.concatenate([part.predicted for part in parts]),
        )

    def _joined_loss(self, losses: Sequence[Any]) -> Any:
        if self.metric.scaling is None:
            return self.loss
        return self.loss._replace(scales=np.concatenate([loss.scales for loss in losses]))

    @property
    def aims_at_target(self) -> bool:
        """If not, the loss may aim at something else, such as a quantile."""
        return self.metric.formula != "pinball" or self.target.shape[1] > 1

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

    def constant_loss(self, weights: Floats) -> float:
        """The loss of the best constant prediction, or NaN if no constant has a loss."""
        if self.metric.constant_loss is not None:
            return self.metric.constant_loss
        loss = self._loss_of(self.best_constant(weights), weights)
        return loss if np.isfinite(loss) else np.nan

    def best_constant(self, weights: Floats) -> Floats:
        formula = self.metric.formula
        if formula in ("absolute_error", "pinball"):
            factors = np.ones(self.target.shape) if self.loss.scales is None else self.loss.scales
            level = self.metric.parameter if formula == "pinball" else 0.5
            return quantiles(self.target, weights[:, None] * factors, np.array([level]))[0]
        if formula == "squared_log_error":
            return np.expm1(np.average(np.log1p(self.target), axis=0, weights=weights))
        return np.average(self.target, axis=0, weights=weights)

    def _loss_of(self, constant: Floats, weights: Floats) -> float:
        # A loss may be undefined at some constant, as a deviance is at zero.
        with np.errstate(all="ignore"), suppress(ValueError):
            losses = self.losses(np.broadcast_to(constant, self.target.shape))
            return float(np.average(losses, weights=weights))
        return np.inf

    def is_rebalanced(self, weights: Floats) -> bool:
        """Whether a classifier predicts a rare class far more often than it occurs, and the loss
        holds that against it."""
        is_fair = self.metric.formula == "auc" or self.metric.scaling is scales.by_class
        if is_fair or not self.is_classification:
            return False
        seen, predicted = (np.average(one, 0, weights) for one in (self.target, self.predicted))
        error = np.sqrt(np.sum(weights**2) * predicted.clip(0)) / weights.sum()
        is_excess = predicted > np.maximum(
            _REBALANCED_RATIO * seen, seen + _REBALANCED_ERRORS * error
        )
        return bool((is_excess & (seen > 0) & (seen < 1 / len(seen))).any())

    @property
    def cautions(self) -> list[str]:
        return []


def row_loss(metric: Metric, target: Floats, weights: Floats, epsilon: float) -> RowLoss:
    """`epsilon` is that of the model's output, where scikit-learn's log loss stops too."""
    _require_range(metric, float(target.min()))
    parameter = epsilon if metric.formula == "log_loss" else metric.parameter
    return RowLoss(metric.formula, parameter, metric.scaling and metric.scaling(target, weights))


def _require_range(metric: Metric, least: float) -> None:
    power = metric.parameter if metric.formula == "tweedie" else 0
    if metric.formula == "squared_log_error" and least <= -1:
        needed = "above -1"
    elif (power >= 2 and least <= 0) or (power >= 1 and least < 0):
        needed = "above 0" if power >= 2 else "of 0 or more"
    else:
        return
    raise ValueError(
        f"loss={metric.label.name!r} needs y {needed}, but y holds {least:g}. Use another loss, "
        "or drop those rows."
    )


def quantiles(target: Floats, weights: Floats, levels: Floats) -> Floats:
    """Levels by outputs. `weights` are rows by outputs, or by one."""
    columns = []
    for values, own in zip(target.T, np.broadcast_to(weights, target.shape).T, strict=True):
        order = np.argsort(values)
        totals = np.cumsum(own[order])
        columns.append(values[order][np.searchsorted(totals / totals[-1], levels)])
    return np.transpose(columns)
