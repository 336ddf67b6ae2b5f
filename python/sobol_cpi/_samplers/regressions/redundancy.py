"""Features that are exact linear functions of the other columns."""

import numpy as np
from scipy import linalg

from ..._runtime.threads import interruptible, serial_blas
from ..._types import Floats, Ints
from .lasso import LassoFit
from .nodewise import Nodewise

# Unexplained variance below this share is rounding, in float32 data too.
_EXACT = 1e-11
# A standardised coefficient below this is rounding too.
_INVOLVED = 1e-5
# The ridge leaves an exact relation a pivot of its own size times the squared coefficients.
_SUSPECT = 1e-7


def find_redundant(nodewise: Nodewise, lasso: LassoFit) -> dict[int, Ints]:
    """For each feature that the others determine, the positions that determine it."""
    own, direct = nodewise.feature_positions, lasso.fit.direct
    is_exact = own.where(lasso.errors > _EXACT).sizes == 0
    redundant = {}
    for feature in np.flatnonzero(is_exact & (own.sizes > 0)).tolist():
        terms = slice(*direct.indptr[own.offsets[feature : feature + 2]])
        redundant[feature] = direct.indices[terms][np.abs(direct.data[terms]) > _INVOLVED]
    if nodewise.is_wide or nodewise.width >= nodewise.rows - 1:
        return redundant
    # Relations too long for the lasso lie in the null space of the correlation matrix.
    null = _null_space(nodewise)
    is_involved = np.linalg.norm(null, axis=1) > _INVOLVED
    are_involved = own.where(~is_involved[own.items]).sizes == 0
    for feature in np.flatnonzero(are_involved & ~is_exact & (own.sizes <= null.shape[1])).tolist():
        positions = own.get(feature)
        if np.linalg.svd(null[positions], compute_uv=False).min() > _INVOLVED:
            weights = np.abs(null @ null[positions].T).max(axis=1)
            redundant[feature] = np.setdiff1d(np.flatnonzero(weights > 1e-8), positions)
    return redundant


def _null_space(nodewise: Nodewise) -> Floats:
    """Orthonormal columns, found far more cheaply than by decomposing the whole matrix.

    With a trace of ridge, a Cholesky factor has a tiny pivot wherever a column depends on earlier
    ones, and the factor's inverse points along that relation.
    """
    gram, width = nodewise.gram, nodewise.width
    lifted = gram.copy()
    lifted.flat[:: width + 1] += _EXACT / 10
    try:
        factor = interruptible(width**3, np.linalg.cholesky, lifted)
    except np.linalg.LinAlgError:
        return nodewise.spectrum.vectors[:, nodewise.spectrum.values < _EXACT]
    suspects = np.flatnonzero(np.diag(factor) ** 2 < _SUSPECT)
    if not len(suspects):
        return np.zeros((width, 0))
    units = np.equal.outer(np.arange(width), suspects).astype(float)
    with serial_blas():
        basis = np.linalg.qr(linalg.solve_triangular(factor.T, units, check_finite=False))[0]
    values, vectors = np.linalg.eigh(basis.T @ gram @ basis)
    return basis @ vectors[:, values < _EXACT]
