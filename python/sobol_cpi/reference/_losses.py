"""Per-row losses, and their differences accumulated over draws."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array, Floats, Keys
from ._draws import permute_residuals

# The name of a loss, or a function from predictions (..., rows, outputs) to losses (..., rows).
Loss = str | Callable[[Floats], Floats]
# Losses, or probabilities, this close in relative terms differ by rounding alone.
_ROUNDING = 1e-12


def _row_losses(loss: Loss, target: Array, predicted: Array) -> Floats:
    """Give the loss of each row. For a classifier, `target` is one-hot."""
    predicted = np.asarray(predicted, dtype=float)
    if callable(loss):
        return loss(predicted)
    if loss == "log_loss":
        return -np.log(np.maximum((target * predicted).sum(axis=-1), np.finfo(float).eps))
    if loss == "zero_one":
        is_top = predicted >= predicted.max(axis=-1, keepdims=True) - _ROUNDING
        return 1.0 - target[np.arange(len(target)), is_top.argmax(axis=-1)].astype(float)
    if loss == "brier":
        return np.square(predicted - target).sum(axis=-1) / (2 if target.shape[-1] == 2 else 1)
    return (np.abs if loss == "absolute_error" else np.square)(target - predicted).mean(axis=-1)


def _differences(loss: Loss, target: Array, baseline: Array, predicted: Array) -> Floats:
    base = _row_losses(loss, target, baseline)
    change = _row_losses(loss, target, predicted) - base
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
    """Add the changes of prediction and of loss under some draws to running totals.

    Parameters
    ----------
    loss : str or function
        "squared_error", "absolute_error", "brier", "log_loss" or "zero_one"; or a function from
        predictions of shape (..., rows, outputs) to losses of shape (..., rows).
    baseline : tuple of three ndarrays of shape (rows, outputs)
        The target, the original predictions, and the change that counts as none.
    weights : ndarray of shape (rows,)
        They scale the rows' differences in the moments.
    predictions : ndarray of shape (features, draws, rows, outputs)
        Under each draw.
    first : int
        The number of the first of these draws. Draw 0 starts the totals afresh.
    totals : tuple of three ndarrays
        Changed in place: the summed change of prediction (features, rows, outputs); the summed
        loss difference (features, rows); and the weighted difference of draw 0, with the sums of
        its powers 1 to 3 (features, 4, rows).

    Examples
    --------
    >>> zero = np.zeros((1, 1))
    >>> totals = np.empty((1, 1, 1)), np.empty((1, 1)), np.empty((1, 4, 1))
    >>> predictions = np.array([1.0, 2.0]).reshape(1, 2, 1, 1)
    >>> accumulate_losses("squared_error", (zero, zero, zero), np.ones(1), predictions, 0, totals)
    >>> totals[2].ravel().tolist()
    [1.0, 5.0, 17.0, 65.0]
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
    """`permute_residuals` and `accumulate_losses` in one, for a single output that is linear.

    Parameters
    ----------
    loss : str or function
        "squared_error", "absolute_error", "brier", "log_loss" or "zero_one"; or a function from
        predictions of shape (..., rows, outputs) to losses of shape (..., rows).
    baseline : tuple of three ndarrays of shape (rows, 1)
        As in `accumulate_losses`.
    weights : ndarray of shape (rows,)
        They scale the rows' differences in the moments.
    moves : tuple of ndarray of shapes (features, rows), (features,) and (features,)
        The residuals, their keys and the slopes. A prediction moves by slope times change.
    count : int
        The number of draws.
    totals : tuple of three ndarrays
        As in `accumulate_losses`, and started afresh.

    Examples
    --------
    >>> zero = np.zeros((2, 1))
    >>> totals = np.empty((1, 2, 1)), np.empty((1, 2)), np.empty((1, 4, 2))
    >>> moves = np.array([[1.0, -1.0]]), np.array([7], dtype=np.uint64), np.array([3.0])
    >>> accumulate_linear("squared_error", (zero, zero, zero), np.ones(2), moves, 20, totals)
    >>> float(totals[0].sum())
    0.0
    """
    residuals, keys, slopes = moves
    changes = permute_residuals(-residuals, residuals, keys, 0, count)
    predictions = baseline[1] + (slopes[:, None, None] * changes)[..., None]
    accumulate_losses(loss, baseline, weights, predictions, 0, totals)


def averaged_losses(
    loss: Loss, target: Array, predicted: Array, shifts: Array, count: int
) -> Floats:
    """The loss of the mean prediction over the draws, less the original loss.

    Parameters
    ----------
    loss : str or function
        "squared_error", "absolute_error", "brier", "log_loss" or "zero_one"; or a function from
        predictions of shape (..., rows, outputs) to losses of shape (..., rows).
    target, predicted : ndarray of shape (rows, outputs)
        The target, and the original predictions.
    shifts : ndarray of shape (features, rows, outputs)
        The summed changes of prediction.
    count : int
        The number of draws.

    Returns
    -------
    ndarray of shape (features, rows)
        The differences.

    Examples
    --------
    >>> zero = np.zeros((1, 1))
    >>> averaged_losses("squared_error", zero, zero, np.array([[[6.0]]]), 2).tolist()
    [[9.0]]
    """
    means = predicted + np.asarray(shifts, dtype=float) * (1 / count)
    means[np.abs(means) < _ROUNDING * np.abs(predicted)] = 0.0
    return _differences(loss, target, predicted, means)


def add_auc_changes(auc: Any, target: Array, predictions: Array, sums: Floats) -> None:
    """Add the fall of an `Auc` loss under each draw to `sums`, which are features by rows.

    `predictions` are features by draws by rows by outputs.
    """
    before = auc.misranked(auc.predicted, auc.predicted)
    for draws, own in zip(predictions, sums, strict=True):
        for predicted in draws:
            changes = auc.misranked(predicted, predicted) - before
            own += auc.pseudo_values(changes * (np.abs(changes) > _ROUNDING))
