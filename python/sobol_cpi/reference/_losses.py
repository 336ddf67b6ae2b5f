"""Per-row losses, and their differences accumulated over draws."""

from collections.abc import Callable

import numpy as np

from .._types import Array, Floats, Ints, Keys
from ._draws import permute_residuals

# A built-in loss by name, or a function from predictions (..., rows, outputs) to (..., rows).
Loss = str | Callable[[Floats], Floats]

_ROUNDING = 1e-12


def most_probable(probabilities: Array) -> Ints:
    """The first class within rounding of the highest probability."""
    top = probabilities.max(axis=-1, keepdims=True)
    return np.argmax(probabilities >= top - _ROUNDING, axis=-1)


def row_losses(loss: Loss, target: Array, predicted: Array) -> Floats:
    """The loss of each row. For a classifier `target` is one-hot."""
    predicted = np.asarray(predicted, dtype=float)
    if callable(loss):
        return loss(predicted)
    if loss == "log_loss":
        return -np.log(np.maximum((target * predicted).sum(axis=-1), np.finfo(float).eps))
    if loss == "zero_one":
        return 1.0 - target[np.arange(len(target)), most_probable(predicted)].astype(float)
    outputs, errors = target.shape[-1], predicted - target
    terms = (
        np.abs(errors, out=errors) if loss == "absolute_error" else np.square(errors, out=errors)
    )
    if outputs == 1:
        return terms[..., 0]
    return terms.sum(axis=-1) / (1 if loss == "brier" and outputs > 2 else outputs)


def _differences(loss: Loss, target: Array, baseline: Array, predicted: Array) -> Floats:
    base = row_losses(loss, target, baseline)
    change = row_losses(loss, target, predicted) - base
    change[np.abs(change) <= _ROUNDING * np.abs(base)] = 0.0
    return change


def accumulate_losses(
    loss: Loss,
    baseline: tuple[Array, Array, Array],
    weights: Array,
    predictions: Array,
    first: int,
    totals: tuple[Floats, Floats, Floats],
) -> None:
    """Add `predictions` (features, draws, rows, outputs), from draw `first` on, to `totals`.

    `baseline` is the target, the original predictions and the change that counts as none, each
    rows by outputs. `weights` scale the rows' differences in the moments.
    `totals` is the summed change of prediction (features, rows, outputs), the summed loss
    difference (features, rows), and for each row the weighted difference of draw 0 and the sums
    of its powers 1 to 3 (features, 4, rows). Draw 0 starts them afresh.
    """
    target, original, tolerance = (np.asarray(part, dtype=float) for part in baseline)
    shifts, differences, moments = totals
    for sums in totals if first == 0 else ():
        sums[:] = 0.0
    # One draw at a time: the sums then do not depend on how the draws were batched.
    for draw in range(predictions.shape[1]):
        predicted = predictions[:, draw]
        predicted = np.where(np.abs(predicted - original) <= tolerance, original, predicted)
        shifts += predicted - original
        change = _differences(loss, target, original, predicted)
        differences += change
        change *= weights
        if first + draw == 0:
            moments[:, 0] = change
        square = change * change
        moments[:, 1] += change
        moments[:, 2] += square
        moments[:, 3] += square * change


def accumulate_linear(
    loss: Loss,
    baseline: tuple[Array, Array, Array],
    weights: Array,
    moves: tuple[Array, Keys, Array],
    count: int,
    totals: tuple[Floats, Floats, Floats],
) -> None:
    """`permute_residuals` and `accumulate_losses` in one, for a single output that moves by slope
    times change. `moves` is the residuals (features by rows), their keys and the slopes."""
    residuals, keys, slopes = moves
    changes = permute_residuals(-residuals, residuals, keys, 0, count)
    predictions = baseline[1] + (slopes[:, None, None] * changes)[..., None]
    accumulate_losses(loss, baseline, weights, predictions, 0, totals)


def averaged_losses(
    loss: Loss, target: Array, predicted: Array, shifts: Array, count: int
) -> Floats:
    """Features by rows: the loss of the mean of `count` draws, less the original loss."""
    means = predicted + np.asarray(shifts, dtype=float) * (1 / count)
    means[np.abs(means) < _ROUNDING * np.abs(predicted)] = 0.0
    return _differences(loss, target, predicted, means)
