"""A loss function of the user's own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from .._kernels.api import Kernels
from .._kernels.twins import NumpyKernels
from .._predictors.model import Model, is_one_hot
from .._types import Array, Floats
from ..reference._losses import most_probable
from .metrics import Metric
from .objective import Objective, quantiles
from .outcome import as_numbers

_SEARCH_STEPS = 500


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
        try:
            losses = np.asarray(self.function(self.y.copy(), predicted.copy()), dtype=float)
        except Exception as error:
            error.add_note(
                "Raised by loss, which is called as loss(y_true, y_pred) on numpy arrays and must "
                "return one loss for each row."
            )
            raise
        if losses.shape not in ((len(self.y),), (len(self.y), 1)):
            raise ValueError(
                f"loss must return one value for each row, shape ({len(self.y)},); got shape "
                f"{losses.shape}. Leave out the averaging, or pass scikit-learn's metric function "
                "itself, with functools.partial for its arguments."
            )
        if not np.isfinite(losses).all():
            raise ValueError("loss returned NaN or infinite values. Clip what it takes the log of.")
        return losses.ravel()


@dataclass(frozen=True)
class UserObjective(Objective):
    # If not, y is nothing that the model could predict, such as events with their times.
    is_like_output: bool

    @classmethod
    def of(cls, metric: Metric, model: Model, y: Array, predicted: Floats) -> "UserObjective":
        assert metric.function is not None
        y, target = _as_given(y, model)
        loss = _UserLoss(metric.function, y, model.classes if model.gives_labels else None)
        if target is None:
            return cls(metric, loss, predicted, predicted, False, is_like_output=False)
        return cls(metric, loss, target, predicted, model.classes is not None, is_like_output=True)

    def engine(self, kernels: Kernels) -> Kernels:
        """Only the twins can call Python."""
        return NumpyKernels()

    def _joined_loss(self, losses: Sequence[_UserLoss]) -> _UserLoss:
        return replace(losses[0], y=np.concatenate([loss.y for loss in losses]))

    @property
    def aims_at_target(self) -> bool:
        return self.is_like_output and self.target.shape[1] > 1

    def best_constant(self, weights: Floats) -> Floats:
        """The best of the mean and the percentiles. Where y is not like the output, those of the
        predictions are only the start of a search."""
        mean = super().best_constant(weights)
        if is_one_hot(self.target):
            return mean
        candidates = [mean, *quantiles(self.target, weights[:, None], np.arange(1, 100) / 100)]
        best = min(candidates, key=lambda constant: self._loss_of(constant, weights))
        if self.is_like_output or np.isinf(self._loss_of(best, weights)):
            return best
        if np.allclose(self.target.sum(axis=1), 1):
            # A free search would leave the probabilities.
            return best
        options = {"maxfev": _SEARCH_STEPS}
        return optimize.minimize(self._loss_of, best, weights, "Nelder-Mead", options=options).x


def _as_given(y: Array, model: Model) -> tuple[Array, Floats | None]:
    """y as the function gets it, and as rows by outputs if it is like the model's output."""
    if model.classes is not None:
        has_labels = (y.ndim == 1 and not y.dtype.names) or is_one_hot(y)
        return y, model.class_target(y) if has_labels else None
    try:
        y = as_numbers(y, "y")
    except ValueError:
        return y, None
    return y, y.reshape(len(y), -1) if y.size == len(y) * model.outputs else None
