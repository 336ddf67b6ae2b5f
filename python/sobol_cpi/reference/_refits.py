"""Out-of-fold predictions of least squares on a given support."""

import numpy as np

from .._records import Lists, Vectors
from .._types import Floats, Ints

_COLLINEAR = 1e-8


def out_of_fold(design: Vectors, targets: Ints, supports: Lists, folds: Ints) -> Floats:
    """Predict each fold of each target from an intercept and its support, fitted on the others.

    `design` is standardised. A term that the earlier ones explain is left out of
    that fold's fit, and an empty support predicts 0.
    """
    rows = design.rows
    predicted = np.zeros((len(targets), rows))
    for place in np.flatnonzero(supports.sizes).tolist():
        terms = np.vstack([np.ones(rows), design.expanded(supports.get(place))])
        (target,) = design.expanded(targets[[place]])
        for fold in np.unique(folds):
            train = terms[:, folds != fold]
            gram = train @ train.T
            kept = _independent(gram, _COLLINEAR * rows)
            right = train[kept] @ target[folds != fold]
            slopes = np.linalg.solve(gram[np.ix_(kept, kept)], right)
            predicted[place, folds == fold] = slopes @ terms[np.ix_(kept, folds == fold)]
    return predicted


def _independent(gram: Floats, least: float) -> Ints:
    kept = []
    for term in range(len(gram)):
        if gram[term, term] > least:
            kept.append(term)
            gram = gram - np.outer(gram[term], gram[term]) / gram[term, term]
    return np.array(kept, dtype=np.int64)
