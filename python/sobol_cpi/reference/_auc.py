"""The area under the ROC curve, row by row.

For one class against the rest, a row is misranked by the share of the other side that is on the
wrong side of its score, ties counting half. Over either side, that averages to 1 - AUC.
"""

import numpy as np

from .._records import RankLoss
from .._types import Array, Floats

# Losses, or probabilities, this close in relative terms differ by rounding alone.
ROUNDING = 1e-12


def misranked(loss: RankLoss, target: Array, predicted: Array, among: Array) -> Floats:
    """For `predicted` (..., rows, outputs), when the other rows have the scores `among`."""
    shares = np.zeros(predicted.shape)
    for output in np.flatnonzero(loss.shares):
        is_class, size = target[:, output] > 0, np.abs(loss.original[:, output]).mean()
        for side in (False, True):
            is_own = is_class == side
            order = np.argsort(among[~is_own, output])
            others, scores = among[~is_own, output][order], predicted[..., is_own, output]
            before = np.append(0.0, np.cumsum(loss.weights[~is_own][order]))
            window = loss.rounding * (np.abs(scores) + size)
            low = np.searchsorted(others, scores - window, side="left")
            high = np.searchsorted(others, scores + window, side="right")
            below = (before[low] + before[high]) / (2 * before[-1])
            shares[..., is_own, output] = 1 - below if side else below
    return shares


def pseudo_values(loss: RankLoss, target: Array, shares: Floats) -> Floats:
    """One value for each row, from its misranked `shares`. Their weighted mean is 1 - AUC, and the
    standard error of that mean is DeLong's."""
    weights = loss.weights[:, None] * target
    means = np.sum(weights * shares, axis=0) / np.where(loss.shares > 0, weights.sum(axis=0), 1)
    return np.sum(loss.shares * means + loss.scales * (shares - means), axis=1)


def add_auc_changes(loss: RankLoss, target: Array, predictions: Array, sums: Floats) -> None:
    """Add the fall of the AUC under each draw of `predictions` (features, draws, rows, outputs) to
    `sums` (features, rows), as `pseudo_values`."""
    before = misranked(loss, target, loss.original, loss.original)
    for draws, own in zip(predictions, sums, strict=True):
        for predicted in draws:
            changes = misranked(loss, target, predicted, predicted) - before
            own += pseudo_values(loss, target, changes * (np.abs(changes) > ROUNDING))
