"""Features that are exact linear functions of the other columns."""

import numpy as np
from scipy.linalg import lapack

from ..._runtime.threads import interruptible
from .lasso import LassoFit
from .problems import Problems

# Unexplained variance below this share is rounding, in float32 data too.
_EXACT = 1e-11
_INVOLVED = 1e-5


def find_redundant(problems: Problems, lasso: LassoFit) -> dict[int, list[int]]:
    """For each group that the others determine, the design columns that determine it."""
    offsets, direct = problems.offsets, lasso.fit.direct
    loose = np.bincount(problems.group_of, lasso.errors > _EXACT, len(problems.groups))
    redundant = {}
    for group in np.flatnonzero((loose == 0) & (np.diff(offsets) > 0)).tolist():
        terms = slice(direct.indptr[offsets[group]], direct.indptr[offsets[group + 1]])
        redundant[group] = direct.indices[terms][np.abs(direct.data[terms]) > _INVOLVED].tolist()
    if problems.is_wide or problems.width >= problems.rows - 1 or _has_full_rank(problems):
        return redundant
    # Relations too long for the lasso lie in the null space of the correlation matrix.
    values, vectors = problems.spectrum
    null = vectors[:, values < _EXACT]
    for group, columns in enumerate(problems.groups):
        if group in redundant or not 0 < len(columns) <= null.shape[1]:
            continue
        if np.linalg.svd(null[columns], compute_uv=False).min() > _INVOLVED:
            weights = np.abs(null @ null[columns].T).max(axis=1)
            redundant[group] = np.setdiff1d(np.flatnonzero(weights > 1e-8), columns).tolist()
    return redundant


def _has_full_rank(problems: Problems) -> bool:
    factor, failed = interruptible(problems.width**3, lapack.dpotrf, problems.gram)
    return not failed and np.diag(factor).min() ** 2 > 1e3 * _EXACT
