"""Finding columns that are sums, products or ratios of a few others, exactly or very nearly."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._types import Bools, Floats, Ints, Lists

# The share of a column's variance that a formula may leave unexplained; and that which is rounding.
_NEARLY, _ROUNDING = 1e-3, 1e-6
# The associates that a column is regressed on, and the complete rows that this needs.
_CANDIDATES, _MIN_ROWS = 12, 60
_RUN_COLUMNS = 128


class Terms(NamedTuple):
    """The terms of some formulas: ``others[k]`` is in the formula for ``columns[k]``."""

    columns: Ints
    others: Ints
    is_exact: Bools


def find_formulas(values: Floats, associates: Lists) -> Iterator[Terms]:
    """Search each column's `associates` for a formula. `values` are columns by rows."""
    ranks = np.arange(len(associates.items)) - associates.offsets[associates.item_lists]
    # A column stands first among its own candidates, and fills the places that are left.
    listed = np.repeat(np.arange(len(values))[:, None], 1 + _CANDIDATES, axis=1)
    is_kept = ranks < _CANDIDATES
    listed[associates.item_lists[is_kept], 1 + ranks[is_kept]] = associates.items[is_kept]
    listed = listed[associates.sizes > 0]
    sizes = np.fmax.reduce(np.abs(values), axis=1, keepdims=True, initial=1e-300)
    # A product is a sum of logarithms. Rows with a zero are left out, like those with a missing
    # value.
    logarithms = np.log(np.abs(np.where(values == 0, np.nan, values)))
    for scaled in (values / sizes, logarithms):
        for start in range(0, len(listed), _RUN_COLUMNS):
            run = listed[start : start + _RUN_COLUMNS]
            gram = _correlations(scaled[run])
            is_term, left = _select(gram, run != run[:, :1])
            places, terms = np.nonzero(is_term)
            yield Terms(run[places, 0], run[places, terms], left[places] < _ROUNDING)


def _correlations(cells: Floats) -> Floats:
    """Compute the correlation matrix of each list of columns, on its complete rows.

    A column that would leave too few such rows gets zeros, as does one that is constant.
    """
    is_complete = np.ones(cells[:, 0].shape, dtype=bool)
    for column in cells.transpose(1, 0, 2):
        remaining = is_complete & ~np.isnan(column)
        is_kept = remaining.sum(axis=1) >= _MIN_ROWS
        is_complete[is_kept], column[~is_kept] = remaining[is_kept], 0.0
    cells = np.where(is_complete[:, None], cells, 0.0)
    cells -= cells.sum(axis=2, keepdims=True) / is_complete.sum(axis=1)[:, None, None]
    cells *= is_complete[:, None]
    gram = cells @ cells.transpose(0, 2, 1)
    lengths = np.sqrt(np.einsum("fii->fi", gram))
    lengths[lengths < 1e-10] = np.inf
    return gram / lengths[:, :, None] / lengths[:, None, :]


def _select(gram: Floats, is_open: Bools) -> tuple[Bools, Floats]:
    """Select terms for the first column of each list. Returns them, and the variance they leave."""
    every, swept, is_term = np.arange(len(gram)), gram.copy(), np.zeros_like(is_open)
    for _ in range(_CANDIDATES):
        variances, left = np.einsum("fii->fi", swept), swept[:, 0, 0]
        gains = swept[:, 0] ** 2 / np.where(is_open & (variances > 1e-9), variances, np.inf)
        best = gains.argmax(axis=1)
        # Once a formula nearly holds, only a term that explains most of the rest belongs to it.
        least = np.where(left > _NEARLY, 0.01 * left, np.maximum(0.9 * left, _ROUNDING))
        moves = np.flatnonzero(gains[every, best] > least)
        pivots = swept[moves, best[moves]]
        scaled = pivots / variances[moves, best[moves], None]
        swept[moves] -= scaled[:, :, None] * pivots[:, None, :]
        is_term[moves, best[moves]] = True
    left = swept[:, 0, 0]
    is_term &= (left < _NEARLY)[:, None]
    # An early term may have been made needless by later ones.
    inverse = np.linalg.inv(
        np.where(is_term[:, None] & is_term[:, :, None], gram, np.eye(len(gram[0])))
    )
    slopes = np.einsum("fij,fj->fi", inverse, gram[:, 0] * is_term)
    is_needed = slopes**2 / np.einsum("fii->fi", inverse) > np.maximum(left, _ROUNDING)[:, None]
    return is_term & is_needed, left
