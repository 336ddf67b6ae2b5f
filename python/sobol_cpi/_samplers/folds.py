"""The folds within which a sampler is cross-fitted."""

import numpy as np

from .._runtime.seeds import derive
from .._types import Ints

# Each fit sees four fifths of the rows.
FOLDS = 5


def assign_folds(rows: int, seed: int, units: Ints | None = None) -> Ints:
    """The fold of each row. The rows of a unit stay together, or a fit would know its test rows by
    heart, unless the units are too few or too unequal to share out."""
    if units is not None:
        folds = assign_folds(units.max() + 1, seed)[units]
        sizes = np.bincount(folds, minlength=FOLDS)
        if sizes.min() > 1 and sizes.max() <= rows / 2:
            return folds
    order = np.random.default_rng(derive(seed, "sampler folds")).permutation(rows)
    folds = np.empty(rows, dtype=np.int64)
    folds[order] = np.repeat(np.arange(FOLDS), [len(part) for part in np.array_split(order, FOLDS)])
    return folds


def fold_seeds(seed: int) -> list[int]:
    return [derive(seed, f"sampler {fold}") for fold in range(FOLDS)]
