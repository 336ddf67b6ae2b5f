"""A loss function of the user's own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import optimize

from .._data.data import as_numbers
from .._models.model import Baseline, Model, is_one_hot, most_probable
from .._runtime.messages import noting
from .._types import Array, Floats, Ints
from .loss import Loss, Metric, quantiles

_SEARCH_STEPS = 500


@dataclass(frozen=True)
class _Local:
    """A function that stays in its process. A lambda would keep a result from being pickled."""

    function: Any = None

    def __call__(self, y: Array, predicted: Array) -> Any:
        return self.function(y, predicted)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Local, ()

    def __deepcopy__(self, memo: Any) -> Self:
        return self


@dataclass(frozen=True, kw_only=True)
class UserLoss(Loss):
    """The user's function, which is the metric's `parameter`."""

    # y as the function gets it.
    y: Array
    # For a classifier without probabilities, its classes: the function is given labels.
    labels: Array | None
    # If not, y is nothing that the model could predict, such as events with their times, and
    # `target` holds the predictions.
    is_like_output: bool

    calls_user_code = True

    @classmethod
    def bind(
        cls, metric: Metric, model: Model, baseline: Baseline, y: Array, weights: Floats
    ) -> Self:
        y, target = _as_given(y, model)
        return cls(
            metric,
            baseline.predicted if target is None else target,
            baseline.predicted,
            baseline.tolerance,
            weights,
            is_classification=target is not None and model.classes is not None,
            y=y,
            labels=model.classes if model.gives_labels else None,
            is_like_output=target is not None,
        )

    def __call__(self, predicted: Floats) -> Floats:
        stacked = np.asarray(predicted, dtype=float).reshape(-1, *predicted.shape[-2:])
        return np.reshape([self._call_function(one) for one in stacked], predicted.shape[:-1])

    def _call_function(self, predicted: Floats) -> Floats:
        if self.labels is not None:
            predicted = self.labels[most_probable(predicted)]
        elif predicted.shape[1] == 1:
            predicted = predicted[:, 0]
        with noting(
            "Raised by loss, which is called as loss(y_true, y_pred) on numpy arrays and must "
            "return one loss for each row."
        ):
            losses = np.asarray(self.metric.parameter(self.y.copy(), predicted.copy()), dtype=float)
        if losses.shape not in ((len(self.y),), (len(self.y), 1)):
            raise ValueError(
                f"loss must return one value for each row, shape ({len(self.y)},); got shape "
                f"{losses.shape}. Leave out the averaging, or pass scikit-learn's metric function "
                "itself, with functools.partial for its arguments."
            )
        if not np.isfinite(losses).all():
            raise ValueError("loss returned NaN or infinite values. Clip what it takes the log of.")
        return losses.ravel()

    def joined(self, others: Sequence[Self], weights: Floats) -> Self:
        y = np.concatenate([part.y for part in (self, *others)])
        return replace(super().joined(others, weights), y=y)

    def take(self, rows: Ints) -> tuple[Self, Floats]:
        taken, factors = super().take(rows)
        taken = replace(taken, y=self.y[rows])
        # A function that cannot take these rows should say so, and not give a constant no loss.
        taken.of_rows(taken.predicted)
        return taken._settled(), factors

    @property
    def obstacle_to_split(self) -> str:
        if self.metric.parameter.function is not None:
            return ""
        return (
            "split needs the loss function, which a pickled result leaves behind. Split the result "
            "in the process that made it."
        )

    def for_result(self) -> Self:
        kept = replace(self, metric=replace(self.metric, parameter=_Local(self.metric.parameter)))
        return kept._settled()

    def _settled(self) -> Self:
        """Find the best constant now, while the function is at hand."""
        self.constant_loss()
        return self

    @property
    def aims_at_target(self) -> bool:
        return self.is_like_output and self.target.shape[1] > 1

    @property
    def residuals(self) -> Floats:
        if self.is_like_output:
            return super().residuals
        # With no target to subtract, the losses themselves show where the model errs.
        return np.broadcast_to(self.baseline_losses[:, None], self.predicted.shape)

    def best_constant(self) -> Floats:
        """Take the best of the mean and the percentiles.

        Where y is not like the output, those of the predictions are only the start of a search.
        """
        mean = super().best_constant()
        if is_one_hot(self.target):
            return mean
        percentiles = quantiles(self.target, self.weights[:, None], np.arange(1, 100) / 100)
        best = min([mean, *percentiles], key=self.of_constant)
        if self.is_like_output or np.isinf(self.of_constant(best)):
            return best
        if np.allclose(self.target.sum(axis=1), 1):
            # A free search would leave the probabilities.
            return best
        options = {"maxfev": _SEARCH_STEPS}
        return optimize.minimize(self.of_constant, best, method="Nelder-Mead", options=options).x


def _as_given(y: Array, model: Model) -> tuple[Array, Floats | None]:
    """Give y as the function gets it, and as rows by outputs if it is like the model's output."""
    if model.classes is not None:
        has_labels = (y.ndim == 1 and not y.dtype.names) or is_one_hot(y)
        return y, model.class_target(y) if has_labels else None
    try:
        y = as_numbers(y, "y")
    except ValueError:
        return y, None
    return y, y.reshape(len(y), -1) if y.size == len(y) * model.outputs else None
