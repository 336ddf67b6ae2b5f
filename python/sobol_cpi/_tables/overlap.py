"""Noticing that the test rows are training rows."""

import numpy as np

from .._types import Keys

# Rows that carry less information than this in all can match by chance.
_MIN_BITS = 24


def repeats_training(test: Keys, train: Keys) -> bool:
    """From the fingerprints of their rows."""
    distinct, counts = np.unique(train, return_counts=True)
    if min(len(test), len(train)) * np.log2(len(distinct)) < _MIN_BITS:
        return False
    if np.array_equal(test, train):
        return True
    # Discrete rows recur by chance, about as often as they do within the training rows.
    chance = counts[counts > 1].sum() / len(train)
    test = np.sort(test)
    nearest = distinct[np.searchsorted(distinct[:-1], test)]
    return bool((nearest == test).mean() > max(0.5, (1 + chance) / 2))
