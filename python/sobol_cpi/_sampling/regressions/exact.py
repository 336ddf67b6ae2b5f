"""Exact linear relations: finding them, and holding them to single rows.

A sum of squares is easily fooled. One wild cell in two columns makes them look like copies, and a
few distinct rows fit any relation. So a relation must also hold row by row, on enough rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._data.columns import Columns
from ..._thresholds import BROKEN_SHARE, EXACT_SHARE, EXACT_TOLERANCE, MIN_BROKEN_ROWS
from ..._types import Ints
from ..design import Design, Matrix
from .lasso import LassoFit
from .nodewise import Nodewise

# A standardised coefficient below this is rounding.
_INVOLVED = 1e-5
# A relation needs this many more distinct rows than it has free numbers to fit them with.
_SPARE_ROWS = 3


class LinearRelation(NamedTuple):
    """How other columns determine one feature."""

    # Those other table columns.
    columns: Ints
    # The feature's design columns. For each, the weights by which all design columns add up to
    # zero.
    targets: Ints
    weights: sparse.csr_array

    def holds(self, matrix: Matrix, design: Design, table: Columns | None = None) -> bool:
        """Tell whether nearly all rows obey it, to within the precision of their `table`."""
        errors, values = np.abs(matrix.times(self.weights)), matrix.take(self.targets)
        precisions = {table.storage[j].precision for j in self.columns} if table else set()
        rounding = 8 * max(np.finfo(one).eps for one in {float, *precisions})
        is_broken, is_telling = np.zeros((2, matrix.rows), dtype=bool)
        for target, own, error in zip(self.targets, values, errors, strict=True):
            middle = np.partition(own, len(own) // 2)[len(own) // 2]
            # A column that is mostly one value is judged by its other rows.
            distances = np.abs(own - middle)[own != middle]
            spread = np.median(distances) if len(distances) else 1.0
            size = abs(middle + design.centre[target] / design.scale[target]) + spread
            is_broken |= error > EXACT_TOLERANCE * spread + rounding * size
            is_telling |= own != middle
        broken = np.count_nonzero(is_broken)
        return bool(broken < MIN_BROKEN_ROWS or broken <= BROKEN_SHARE * is_telling.sum())


def find_linear_relations(
    nodewise: Nodewise, lasso: LassoFit, design: Design
) -> dict[int, LinearRelation]:
    """Find the features that are exact linear functions of other columns."""
    found, matrix = {}, nodewise.products.matrix
    for feature, weights in _candidates(nodewise, lasso):
        targets = nodewise.feature_columns.get(feature)
        involved = np.unique(weights.indices[np.abs(weights.data) > _INVOLVED])
        columns = np.unique(design.table_columns[np.setdiff1d(involved, targets)])
        relation = LinearRelation(columns, targets, weights)
        if _has_evidence(matrix, design, involved) and relation.holds(matrix, design):
            found[feature] = relation
    return found


def _candidates(nodewise: Nodewise, lasso: LassoFit) -> Iterator[tuple[int, sparse.csr_array]]:
    """Yield each feature that leaves no sum of squares, with the weights of its relations."""
    own, direct = nodewise.feature_columns, lasso.fit.direct
    is_exact = own.where(lasso.errors > EXACT_SHARE).sizes == 0
    for feature in np.flatnonzero(is_exact & (own.sizes > 0)).tolist():
        slopes, columns = direct[own.offsets[feature] : own.offsets[feature + 1]], own.get(feature)
        itself = (np.ones(len(columns)), columns, np.arange(len(columns) + 1))
        yield feature, sparse.csr_array(itself, slopes.shape) - slopes
    if nodewise.products.is_wide or nodewise.width >= nodewise.rows - 1:
        return

    # Relations too long for the lasso lie in the null space of the correlation matrix.
    null = nodewise.products.null_space
    is_involved = np.linalg.norm(null, axis=1) > _INVOLVED
    are_involved = own.where(~is_involved[own.items]).sizes == 0
    for feature in np.flatnonzero(are_involved & ~is_exact & (own.sizes <= null.shape[1])).tolist():
        rows = null[own.get(feature)]
        if np.linalg.svd(rows, compute_uv=False).min() > _INVOLVED:
            weights = np.linalg.solve(rows @ rows.T, rows) @ null.T
            yield feature, sparse.csr_array(np.where(np.abs(weights) > 1e-9, weights, 0.0))


def _has_evidence(matrix: Matrix, design: Design, involved: Ints) -> bool:
    """Tell whether the rows differ enough. Copies and repeated subjects prove nothing."""
    numbers = np.count_nonzero(design.facts.is_many_valued[design.table_columns[involved]])
    if numbers <= 2:
        return True
    weights = np.zeros((1, matrix.width))
    weights[0, involved] = np.random.default_rng(0).normal(size=len(involved))
    distinct = np.unique(matrix.times(sparse.csr_array(weights)).round(9))
    return bool(len(distinct) >= numbers + _SPARE_ROWS)
