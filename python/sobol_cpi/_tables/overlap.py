"""Noticing that the test rows are training rows."""

import numpy as np

from .._types import Keys
from .base import Columns

_COLUMNS = 64
# Rows that carry less information than this in all can match by chance.
_MIN_BITS = 24
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def fingerprints(columns: Columns) -> Keys:
    """A hash of each row's numbers. Label codes differ between tables, so they are left out."""
    numeric = [j for j, storage in enumerate(columns.storage) if storage.form != "labels"]
    hashes = np.zeros(columns.values.shape[1], dtype=np.uint64)
    for column in numeric[:: 1 + len(numeric) // _COLUMNS]:
        hashes = (hashes ^ columns.values[column].astype(float).view(np.uint64)) * _MULTIPLIER
        hashes ^= hashes >> np.uint64(29)
    return hashes


def repeats_training(test: Keys, train: Keys) -> bool:
    distinct, counts = np.unique(train, return_counts=True)
    if min(len(test), len(train)) * np.log2(len(distinct)) < _MIN_BITS:
        return False
    if np.array_equal(test, train):
        return True
    # Discrete rows recur by chance, about as often as they do within the training rows.
    chance = counts[counts > 1].sum() / len(train)
    return bool(np.isin(test, distinct).mean() > max(0.5, (1 + chance) / 2))
