"""What every loss does once it is bound to the test rows, and the built-in kinds of loss."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import optimize, special

from .._backend import Backend
from .._data.data import as_numbers
from .._models.model import Baseline, Model, Wanted, most_probable
from .._models.offsets import Offset
from .._thresholds import RESIDUAL_CLIP
from .._types import Array, Floats, Ints

# A class that is predicted this many times too often, by this many standard errors, was reweighted.
_REBALANCED_RATIO, _REBALANCED_ERRORS = 1.5, 4


class UndefinedOnRows(ValueError):
    """These rows have no value of the loss, though others may."""


class LossLabel(NamedTuple):
    """What a result calls its loss."""

    # As the user gave it, and in words.
    name: str
    title: str
    # Whether `title` is a score, such as accuracy. The loss is then 1 less that score.
    is_score: bool = False


@dataclass(frozen=True)
class Metric:
    """A loss as the user asked for it, before there are rows to bind it to."""

    label: LossLabel
    # None stands for "auto", which the model's outputs settle.
    kind: "type[Loss] | None"
    # Tweedie's power, the pinball loss's quantile, an AUC's average, or the user's function.
    parameter: Any = 0.0
    # From the target and the weights to a factor for each cell, as for R².
    scaling: Callable[[Floats, Floats], Floats] | None = None
    # The loss of the best constant prediction, where it is the same for any y.
    constant_loss: float | None = None
    # Whether a rare class counts as much as a common one.
    is_balanced: bool = False
    # The methods of the model that a scorer asks for, in its order of preference.
    responses: tuple[str, ...] = ()
    # Its place among the losses of the call, and the user's own name for it in `by_loss`.
    place: int = 0
    key: str | None = None


@dataclass(frozen=True)
class Loss(ABC):
    """A metric that is bound to the test rows: to their target, and to the model's predictions.

    A new kind of loss needs only `__call__`. The class attributes and `best_constant` have defaults
    for a loss of numbers that the mean minimises.
    """

    metric: Metric
    # Both are rows by outputs. For a classifier, the target is one-hot.
    target: Floats
    predicted: Floats
    # The change of prediction that counts as none, rows by outputs.
    tolerance: Floats
    weights: Floats
    is_classification: bool
    parameter: Any = 0.0
    # A factor for each cell, from the metric's `scaling`. Under a loss of classes, each row has
    # one.
    scales: Any = None
    # `predicted` includes it already, and a constant prediction is to be given it too.
    offset: Offset | None = None

    # The name of the same formula in rust/losses.rs. A loss that has none is summed in numpy.
    formula: ClassVar[str | None] = None
    # What it needs of the model's output.
    wanted: ClassVar[Wanted] = Wanted.ANYTHING
    # The loss of the mean of n draws is too high. A quadratic loss is corrected for that exactly.
    # For any other, the lower end of an interval allows for it.
    is_quadratic: ClassVar[bool] = False
    # What predictions must exceed, if anything.
    lowest_prediction: ClassVar[int | None] = None
    calls_user_code: ClassVar[bool] = False
    # Whether `stabilised` bends the scale, as a logarithm does.
    has_own_scale: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, predicted: Floats) -> Floats:
        """Give each row's loss. `predicted` ends in rows by outputs, and may have axes before."""

    @classmethod
    def bind(
        cls, metric: Metric, model: Model, baseline: Baseline, y: Array, weights: Floats
    ) -> Self:
        """Bind `metric` to y and to the model's own predictions, and check that they suit it."""
        target = target_of(y, model)
        cls.check_target(metric, target)
        return cls(
            metric,
            target,
            baseline.predicted,
            baseline.tolerance,
            weights,
            is_classification=model.classes is not None,
            parameter=metric.parameter,
            scales=metric.scaling and metric.scaling(target, weights),
        )

    @classmethod  # noqa: B027
    def check_target(cls, metric: Metric, target: Floats) -> None:
        """Refuse a target for which the loss is not defined."""

    def of_rows(self, predicted: Floats) -> Floats:
        """Give each row's loss, or raise if one is not finite."""
        with np.errstate(over="ignore"):
            losses = self(predicted)
        if not np.isfinite(losses).all():
            raise ValueError(self.undefined("on the test rows"))
        return losses

    def undefined(self, where: str) -> str:
        """Word the error for a loss that is not finite."""
        if self.lowest_prediction is None:
            return (
                f"The loss overflows {where}. Rescale y and the predictions, or clip the model's "
                "input or output."
            )
        return (
            f"loss={self.metric.label.name!r} is not finite {where}: it needs predictions above "
            f"{self.lowest_prediction}. Give the model a log link, or clip its predictions."
        )

    @property
    def baseline_losses(self) -> Floats:
        """One value for each row, whose weighted mean is the model's loss."""
        return self.of_rows(self.predicted)

    def scaled_weights(self) -> Floats:
        """Scale the weights by a power of two that brings losses near 1, as tests cube them."""
        sizes = self.of_rows(self.predicted), self.of_rows(self.predicted[::-1])
        return np.ldexp(self.weights, -max(np.frexp(np.abs(sizes).mean())[1], -1000))

    def differences(self, predicted: Floats, backend: Backend) -> Floats:
        """Give one value for each row, whose weighted mean is the rise of the loss."""
        return self.of_rows(predicted) - self.baseline_losses

    def differences_of_shifts(self, shifts: Floats, count: int, backend: Backend) -> Floats:
        """Give `differences` for each of several predictions, which move by `shifts` / `count`."""
        return backend.averaged_losses(self, self.target, self.predicted, shifts, count)

    def differences_of_mean(self, shifts: Floats, n_draws: int, backend: Backend) -> Floats:
        """Give each feature's `differences` under its mean prediction, from its summed `shifts`."""
        differences = self.differences_of_shifts(shifts, n_draws, backend)
        if self.is_quadratic:
            # The mean of n draws adds 1/n of their variance, which is the index itself.
            differences *= n_draws / (n_draws + 1)
        return differences

    def joined(self, others: Sequence[Self], weights: Floats) -> Self:
        """Add the rows of other folds, and give all rows these `weights`."""
        parts = [self, *others]
        if len({part.target.shape[1] for part in parts}) > 1:
            raise ValueError(
                "Some training folds lack a class of y. Use a stratified cv, or merge rare classes."
            )
        offset = self.offset
        if offset is not None:
            values = [part.offset.values for part in parts if part.offset]
            offset = replace(offset, values=np.concatenate(values))
        return replace(
            self,
            offset=offset,
            target=np.concatenate([part.target for part in parts]),
            predicted=np.concatenate([part.predicted for part in parts]),
            tolerance=np.concatenate([part.tolerance for part in parts]),
            weights=weights,
            scales=None if self.scales is None else np.concatenate([part.scales for part in parts]),
        )

    def take(self, rows: Ints) -> tuple[Self, Floats]:
        """Select some rows. Also returns the factor by which the loss of each changes.

        That is 1 unless the scale of the loss depends on all the rows, as that of R² does.
        """
        scaling, scales, factors = self.metric.scaling, self.scales, np.ones((len(rows), 1))
        target, weights, offset = self.target[rows], self.weights[rows], self.offset
        if scaling:
            factors = scaling(target, weights) / scaling(self.target, self.weights)[rows]
            scales = scales[rows] * factors
        taken = replace(
            self,
            offset=offset and replace(offset, values=offset.values[rows]),
            target=target,
            predicted=self.predicted[rows],
            tolerance=self.tolerance[rows],
            weights=weights,
            scales=scales,
        )
        return taken, factors[:, 0]

    @property
    def obstacle_to_split(self) -> str:
        """Why the loss differences of some rows do not give their own importances, or ""."""
        if self.metric.label.is_score and not self.is_classification and self.target.shape[1] > 1:
            return (
                "The R² of several outputs cannot be split, since each segment weighs the outputs "
                "differently. Use loss='squared_error', or score each segment's rows by themselves."
            )
        return ""

    def for_result(self) -> Self:
        """Give the form that a result can keep, and be pickled with."""
        return self

    @property
    def aims_at_target(self) -> bool:
        """Whether the best prediction follows the target, and not, say, a quantile of it."""
        return True

    def stabilised(self, values: Floats) -> Floats:
        """Put targets or predictions on a scale where this loss weighs all errors about alike."""
        return values

    @property
    def residuals(self) -> Floats:
        """How the model errs on each row and output, with far-out errors cut off."""
        errors = self.stabilised(self.target) - self.stabilised(self.predicted)
        limits = 2 * RESIDUAL_CLIP * np.abs(errors).mean(axis=0)
        return errors.clip(-limits, limits)

    def best_constant(self) -> Floats:
        """Find the constant prediction with the least loss."""
        return np.average(self.target, axis=0, weights=self.weights)

    def null_model(self) -> Floats:
        """Find the best constant, or under an offset the one that is best once it is added."""
        constant, offset = self.best_constant(), self.offset
        if offset is None:
            return constant

        def at(score: float) -> Floats:
            return offset.from_scores(np.array(score), len(constant))

        with np.errstate(all="ignore"):
            scores = offset.scores(np.vstack([self.predicted, constant]))
            scores = scores[np.isfinite(scores)]
            if not len(scores):
                return constant
            bounds = scores.min() - offset.values.max(), scores.max() - offset.values.min()
            best = optimize.minimize_scalar(
                lambda score: self.of_constant(at(score)),
                bounds=bounds,
                options={"xatol": 1e-9 * np.ptp(bounds)},
            )
        return at(best.x)

    def constant_loss(self) -> float:
        """Give the loss of the best constant prediction, or NaN if no constant has a loss."""
        if self.metric.constant_loss is not None:
            return self.metric.constant_loss
        loss = float(np.average(self.constant_losses, weights=self.weights))
        return loss if np.isfinite(loss) else np.nan

    @cached_property
    def constant_losses(self) -> Floats:
        """The loss of the best constant on each row, or NaN where it is not defined."""
        with np.errstate(all="ignore"), suppress(ValueError):
            return self.of_rows(self.predicting(self.null_model()))
        return np.full(len(self.target), np.nan)

    def predicting(self, constant: Floats) -> Floats:
        """Predict a constant for every row, and add any offset."""
        predicted = np.broadcast_to(constant, self.target.shape)
        return predicted if self.offset is None else self.offset.apply(predicted)

    def of_constant(self, constant: Floats) -> float:
        """Give the mean loss of a constant, or infinity where it is not defined."""
        with np.errstate(all="ignore"), suppress(ValueError):
            losses = self.of_rows(self.predicting(constant))
            return float(np.average(losses, weights=self.weights))
        return np.inf

    def is_rebalanced(self) -> bool:
        """Tell whether the loss punishes a classifier for predicting a rare class far too often."""
        if self.metric.is_balanced or not self.is_classification:
            return False
        weights = self.weights
        seen, predicted = (np.average(one, 0, weights) for one in (self.target, self.predicted))
        error = np.sqrt(np.sum(weights**2) * predicted.clip(0)) / weights.sum()
        limit = np.maximum(_REBALANCED_RATIO * seen, seen + _REBALANCED_ERRORS * error)
        return bool(((predicted > limit) & (seen > 0) & (seen < 1 / len(seen))).any())

    @property
    def warnings(self) -> list[str]:
        return []


class LossOfNumbers(Loss):
    """A loss of each output by itself, averaged over the outputs."""

    @abstractmethod
    def of_cells(self, y: Floats, predicted: Floats) -> Floats: ...

    def __call__(self, predicted: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            cells = self.of_cells(self.target, predicted)
        if self.scales is not None:
            cells *= self.scales
        return cells[..., 0] if self.target.shape[1] == 1 else cells.mean(axis=-1)


class SquaredError(LossOfNumbers):
    formula = "squared_error"
    is_quadratic = True

    def of_cells(self, y: Floats, predicted: Floats) -> Floats:
        return np.square(y - predicted)


class OwnPredictions(SquaredError):
    """The squared distance from the model's own predictions, for rows that have no y."""

    @classmethod
    def bind(
        cls, metric: Metric, model: Model, baseline: Baseline, y: Array, weights: Floats
    ) -> Self:
        predicted, is_classification = baseline.predicted, model.classes is not None
        return cls(metric, predicted, predicted, baseline.tolerance, weights, is_classification)


class AbsoluteError(LossOfNumbers):
    formula = "absolute_error"

    def of_cells(self, y: Floats, predicted: Floats) -> Floats:
        return np.abs(y - predicted)

    def stabilised(self, values: Floats) -> Floats:
        # This loss hardly minds how far out a wild y lies.
        low, high = np.quantile(self.target, [0.05, 0.95], axis=0)
        margin = np.where(high > low, 3 * (high - low), np.inf)
        return values.clip(low - margin, high + margin)

    def best_constant(self) -> Floats:
        weights = self.weights[:, None] * (1.0 if self.scales is None else self.scales)
        return quantiles(self.target, weights, np.array([0.5]))[0]


class Pinball(LossOfNumbers):
    formula = "pinball"

    def of_cells(self, y: Floats, predicted: Floats) -> Floats:
        errors, quantile = y - predicted, self.parameter
        return np.maximum(quantile * errors, (quantile - 1) * errors)

    @property
    def aims_at_target(self) -> bool:
        # With several outputs, the target is the only response that there is to regress.
        return self.target.shape[1] > 1

    def best_constant(self) -> Floats:
        return quantiles(self.target, self.weights[:, None], np.array([self.parameter]))[0]


class SquaredLogError(LossOfNumbers):
    formula = "squared_log_error"
    lowest_prediction = -1
    has_own_scale = True

    def stabilised(self, values: Floats) -> Floats:
        return np.log1p(values.clip(-1 + 1e-12))

    def of_cells(self, y: Floats, predicted: Floats) -> Floats:
        return np.square(np.log1p(predicted) - np.log1p(y))

    @classmethod
    def check_target(cls, metric: Metric, target: Floats) -> None:
        if target.min() <= -1:
            raise _out_of_range(metric, target, "above -1")

    def best_constant(self) -> Floats:
        return np.expm1(np.average(np.log1p(self.target), axis=0, weights=self.weights))


class TweedieDeviance(LossOfNumbers):
    formula = "tweedie"
    lowest_prediction = 0
    has_own_scale = True

    def stabilised(self, values: Floats) -> Floats:
        # The variance of y is its mean to the power of the parameter.
        if self.parameter < 1:
            return values
        if self.parameter < 2:
            return values.clip(0) ** (1 - self.parameter / 2)
        return np.log(values.clip(np.finfo(float).tiny))

    def of_cells(self, y: Floats, predicted: Floats) -> Floats:
        mean, power = np.where(predicted > 0, predicted, np.nan), self.parameter
        if power == 1:
            return 2 * (special.xlogy(y, y / mean) - y + mean)
        if power == 2:
            return 2 * (np.log(mean / y) + y / mean - 1)
        one, two = 1 - power, 2 - power
        return 2 * (np.maximum(y, 0) ** two / (one * two) + mean**one * (mean / two - y / one))

    @classmethod
    def check_target(cls, metric: Metric, target: Floats) -> None:
        if metric.parameter >= 2 and target.min() <= 0:
            raise _out_of_range(metric, target, "above 0")
        if metric.parameter >= 1 and target.min() < 0:
            raise _out_of_range(metric, target, "of 0 or more")


class LossOfClasses(Loss):
    """A loss of each row's probabilities, or of its most probable class."""

    wanted = Wanted.PROBABILITIES

    @abstractmethod
    def of_probabilities(self, predicted: Floats) -> Floats: ...

    def __call__(self, predicted: Floats) -> Floats:
        losses = self.of_probabilities(predicted)
        return losses if self.scales is None else self.scales[:, 0] * losses


class Brier(LossOfClasses):
    formula = "brier"
    is_quadratic = True

    def of_probabilities(self, predicted: Floats) -> Floats:
        # With two classes, only one of them counts, as in scikit-learn.
        return np.square(predicted - self.target).sum(axis=-1) / (
            2 if self.target.shape[1] == 2 else 1
        )


class LogLoss(LossOfClasses):
    formula = "log_loss"

    @classmethod
    def bind(
        cls, metric: Metric, model: Model, baseline: Baseline, y: Array, weights: Floats
    ) -> Self:
        # Probabilities are cut off at the epsilon of the model's output, as in scikit-learn.
        return replace(
            super().bind(metric, model, baseline, y, weights), parameter=baseline.epsilon
        )

    def of_probabilities(self, predicted: Floats) -> Floats:
        return -np.log(np.maximum((self.target * predicted).sum(axis=-1), self.parameter))


class ZeroOne(LossOfClasses):
    formula = "zero_one"
    wanted = Wanted.DECISIONS

    def of_probabilities(self, predicted: Floats) -> Floats:
        return 1.0 - self.target[np.arange(len(self.target)), most_probable(predicted)]


def target_of(y: Array, model: Model) -> Floats:
    """Convert y to rows by outputs, like the model's predictions."""
    if model.classes is not None:
        return model.class_target(y)
    remedy = " For class labels, pass a classifier or a classification loss; else a loss function."
    target = as_numbers(y, "y", remedy).reshape(len(y), -1)
    if target.shape[1] != model.outputs:
        raise ValueError(
            f"The model returned shape ({len(y)}, {model.outputs}), but y has shape {y.shape}. "
            "They need the same number of outputs. For class probabilities, pass loss='brier'; "
            "for any other output, a loss function."
        )
    return target


def quantiles(target: Floats, weights: Floats, levels: Floats) -> Floats:
    """Give weighted quantiles, as levels by outputs. `weights` are rows by outputs, or by one."""
    columns = []
    for values, own in zip(target.T, np.broadcast_to(weights, target.shape).T, strict=True):
        order = np.argsort(values)
        totals = np.cumsum(own[order])
        columns.append(values[order][np.searchsorted(totals / totals[-1], levels)])
    return np.transpose(columns)


def _out_of_range(metric: Metric, target: Floats, needed: str) -> ValueError:
    return ValueError(
        f"loss={metric.label.name!r} needs y {needed}, but y holds {target.min():g}. Use another "
        "loss, or drop those rows."
    )
