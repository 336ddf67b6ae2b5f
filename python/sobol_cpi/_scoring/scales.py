"""Metrics that are a plain loss with a factor for each cell, such as R² and balanced accuracy.

Each function takes the target, rows by outputs, and the weights of the rows.
"""

from collections.abc import Callable

import numpy as np

from .._types import Floats

Scaling = Callable[[Floats, Floats], Floats]


def by_variance(target: Floats, weights: Floats) -> Floats:
    """The squared error then averages to 1 - R²."""
    if not np.ptp(target, axis=0).all():
        raise ValueError("y is constant on the test rows, so it has no R². Use 'squared_error'.")
    centred = target - np.average(target, axis=0, weights=weights)
    return np.tile(1 / np.average(centred**2, axis=0, weights=weights), (len(target), 1))


def by_size(target: Floats, weights: Floats) -> Floats:
    """The absolute error is then relative."""
    if not target.all():
        raise ValueError("y holds zeros, which have no percentage error. Use 'absolute_error'.")
    return 1 / np.maximum(np.abs(target), np.finfo(float).eps)


def by_class(target: Floats, weights: Floats) -> Floats:
    """Each class that occurs then counts alike."""
    totals = weights @ target
    factors = weights.sum() / (np.count_nonzero(totals) * (target @ totals))
    return np.repeat(factors[:, None], target.shape[1], axis=1)
