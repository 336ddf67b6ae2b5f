"""Per-row losses, and their differences accumulated over draws."""

from collections.abc import Callable

import numpy as np
from scipy import special

from .._records import KernelLoss, RankLoss, RowLoss
from .._types import Array, Floats, Ints, Keys
from ._auc import ROUNDING, misranked
from ._draws import permute_residuals

# A built-in loss, or a function from predictions (..., rows, outputs) to (..., rows).
Loss = str | KernelLoss | Callable[[Floats], Floats]


def most_probable(probabilities: Array) -> Ints:
    """The first class within rounding of the highest probability."""
    top = probabilities.max(axis=-1, keepdims=True)
    return np.argmax(probabilities >= top - ROUNDING, axis=-1)


def row_losses(loss: Loss, target: Array, predicted: Array) -> Floats:
    """The loss of each row. For a classifier `target` is one-hot."""
    predicted = np.asarray(predicted, dtype=float)
    if callable(loss):
        return loss(predicted)
    if isinstance(loss, RankLoss):
        return np.sum(loss.scales * misranked(loss, target, predicted, loss.original), axis=-1)
    if isinstance(loss, str):
        loss = RowLoss(loss, np.finfo(float).eps)
    if loss.formula in ("brier", "log_loss", "zero_one"):
        losses = _class_losses(loss, target, predicted)
        return losses if loss.scales is None else loss.scales[:, 0] * losses
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = _cell_losses(loss, target, predicted)
    if loss.scales is not None:
        terms *= loss.scales
    return terms[..., 0] if target.shape[-1] == 1 else terms.mean(axis=-1)


def _class_losses(loss: RowLoss, target: Array, predicted: Floats) -> Floats:
    if loss.formula == "log_loss":
        return -np.log(np.maximum((target * predicted).sum(axis=-1), loss.parameter))
    if loss.formula == "zero_one":
        return 1.0 - target[np.arange(len(target)), most_probable(predicted)].astype(float)
    return np.square(predicted - target).sum(axis=-1) / (2 if target.shape[-1] == 2 else 1)


def _cell_losses(loss: RowLoss, y: Array, predicted: Floats) -> Floats:
    if loss.formula == "tweedie":
        return _deviances(y, np.where(predicted > 0, predicted, np.nan), loss.parameter)
    if loss.formula == "squared_log_error":
        return np.square(np.log1p(predicted) - np.log1p(y))
    errors = y - predicted
    if loss.formula == "pinball":
        return np.maximum(loss.parameter * errors, (loss.parameter - 1) * errors)
    return (np.abs if loss.formula == "absolute_error" else np.square)(errors, out=errors)


def _deviances(y: Array, mean: Floats, power: float) -> Floats:
    if power == 1:
        return 2 * (special.xlogy(y, y / mean) - y + mean)
    if power == 2:
        return 2 * (np.log(mean / y) + y / mean - 1)
    one, two = 1 - power, 2 - power
    return 2 * (np.maximum(y, 0) ** two / (one * two) + mean**one * (mean / two - y / one))


def _differences(loss: Loss, target: Array, baseline: Array, predicted: Array) -> Floats:
    base = row_losses(loss, target, baseline)
    change = row_losses(loss, target, predicted) - base
    change[np.abs(change) <= ROUNDING * np.abs(base)] = 0.0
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
    means[np.abs(means) < ROUNDING * np.abs(predicted)] = 0.0
    return _differences(loss, target, predicted, means)
