"""Features that are exact linear functions of the other columns."""

import numpy as np

from ..._types import Ints
from .lasso import LassoFit
from .nodewise import Nodewise
from .products import EXACT

# A standardised coefficient below this is rounding.
_INVOLVED = 1e-5


def find_redundant(nodewise: Nodewise, lasso: LassoFit) -> dict[int, Ints]:
    """For each feature that the others determine, the positions that determine it."""
    own, direct = nodewise.feature_positions, lasso.fit.direct
    is_exact = own.where(lasso.errors > EXACT).sizes == 0
    redundant = {}
    for feature in np.flatnonzero(is_exact & (own.sizes > 0)).tolist():
        terms = slice(*direct.indptr[own.offsets[feature : feature + 2]])
        redundant[feature] = direct.indices[terms][np.abs(direct.data[terms]) > _INVOLVED]
    if nodewise.products.is_wide or nodewise.width >= nodewise.rows - 1:
        return redundant
    # Relations too long for the lasso lie in the null space of the correlation matrix.
    null = nodewise.products.null_space
    is_involved = np.linalg.norm(null, axis=1) > _INVOLVED
    are_involved = own.where(~is_involved[own.items]).sizes == 0
    for feature in np.flatnonzero(are_involved & ~is_exact & (own.sizes <= null.shape[1])).tolist():
        positions = own.get(feature)
        if np.linalg.svd(null[positions], compute_uv=False).min() > _INVOLVED:
            weights = np.abs(null @ null[positions].T).max(axis=1)
            redundant[feature] = np.setdiff1d(np.flatnonzero(weights > 1e-8), positions)
    return redundant
