"""Which rows count: copies, groups and rows with a wild cell."""

import numpy as np

from .._data.columns import Columns, spread_rows
from .._data.data import MIN_TRAINING_ROWS
from .._data.facts import ColumnFacts
from .._data.sparse_columns import cell_hashes
from .._thresholds import COPIED_SHARE, MIN_TEXT_LEVELS, NEAR_MISS_SHARE, WILD_WIDTHS
from .._types import Array, Bools, Ints

# A cell cannot be wild unless it is this many standard deviations from its column's mean.
_SUSPECT_DEVIATIONS = 6
_CENTRAL = 0.01, 0.99


def dependent_rows(table: Columns, groups: Ints | None) -> Ints | None:
    """Label the rows that are not independent: by their groups, or else as copies of one row."""
    return _copies(table) if groups is None else groups


def rows_to_learn_from(table: Columns, facts: ColumnFacts) -> Ints:
    """Choose the first of each set of copies, and leave out the rows that have a wild cell."""
    is_kept = ~_has_wild_cell(table, facts)
    if (copies := _copies(table)) is not None:
        is_first = np.zeros(table.rows, dtype=bool)
        is_first[np.unique(copies, return_index=True)[1]] = True
        is_kept &= is_first
    return np.flatnonzero(is_kept) if is_kept.sum() >= MIN_TRAINING_ROWS else np.arange(table.rows)


def _copies(table: Columns) -> Ints | None:
    """Label equal rows alike, if there are many and they cannot be equal by chance."""
    most = (1 - COPIED_SHARE) * table.rows
    # This hash reads only some columns, so it quickly rules out most tables.
    if _count_distinct(table.row_hashes()) >= most or not table.may_be_dense(table.width):
        return None
    hashes = table.row_hashes(is_whole=True)
    _, first, labels, sizes = np.unique(
        hashes, return_index=True, return_inverse=True, return_counts=True
    )
    if not MIN_TEXT_LEVELS <= len(first) < most:
        return None

    # Discrete rows recur by chance. That is ruled out where one column tells most rows apart, or
    # where far fewer rows differ in just one column than in none.
    near_misses = 0
    for column in range(table.width):
        own = cell_hashes(table[column][first].astype(float).view(np.uint64), np.array([column]))
        if 2 * _count_distinct(own) > len(first):
            return labels
        near_misses += len(first) - _count_distinct(hashes[first] - own)
    return labels if near_misses < NEAR_MISS_SHARE * np.count_nonzero(sizes > 1) else None


def _count_distinct(values: Array) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(values))))


def _has_wild_cell(table: Columns, facts: ColumnFacts) -> Bools:
    reach = np.maximum(facts.high - facts.mean, facts.mean - facts.low)
    is_suspect = facts.is_many_valued & (reach > _SUSPECT_DEVIATIONS * facts.deviation)
    is_wild = np.zeros(table.rows, dtype=bool)
    for column in np.flatnonzero(is_suspect & (facts.usual_share < 0.9)).tolist():
        values = table[column]
        sample = values[spread_rows(len(values), 2000)]
        low, high = np.nanquantile(sample, _CENTRAL, method="nearest")
        margin = WILD_WIDTHS * (high - low)
        is_wild |= (high > low) & ((values < low - margin) | (values > high + margin))
    return is_wild
