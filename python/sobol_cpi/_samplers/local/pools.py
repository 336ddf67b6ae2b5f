"""Pools of similar rows, among which values and residuals are exchanged."""

import numpy as np

from ..._types import Floats, Ints

_TIE = 1e-9


def _least_pool(rows: int) -> int:
    """A row is its own donor once in a pool's size, which lowers the importance by as much. So
    pools grow with the table, and that bias falls as fast as the standard error."""
    return max(20, int(0.7 * np.sqrt(rows)))


def _cells(coordinates: Floats, members: Ints, rows: Ints) -> list[tuple[Ints, Ints]]:
    """Cut `members` at medians, as a k-d tree does, and send `rows` down the same cuts."""
    cells, pending, least = [], [(members, rows, -1)], _least_pool(coordinates.shape[1])
    while pending:
        members, rows, sorted_by = pending.pop()
        if len(members) >= 2 * least and len(coordinates):
            axis = coordinates[:, members].var(axis=1).argmax() if len(coordinates) > 1 else 0
            along = coordinates[axis]
            if axis != sorted_by:
                members = members[np.argsort(along[members].round(9), kind="stable")]
            if (middle := _middle_gap(along[members], least)) is not None:
                is_low = along[rows] < (along[members[middle - 1]] + along[members[middle]]) / 2
                pending.append((members[middle:], rows[~is_low], axis))
                pending.append((members[:middle], rows[is_low], axis))
                continue
        cells.append((members, rows))
    return cells


def _middle_gap(ordered: Floats, least: int) -> int | None:
    """The cut nearest to the middle that keeps tied rows together and `least` on each side."""
    middle = len(ordered) // 2
    if ordered[middle] - ordered[middle - 1] > _TIE:
        return middle
    cuts = least + np.flatnonzero(np.diff(ordered[least - 1 : len(ordered) - least + 1]) > _TIE)
    return int(cuts[np.abs(cuts - middle).argmin()]) if len(cuts) else None


def strata(coordinates: Floats, regions: Ints) -> Ints:
    """A label for each row, shared by rows of one region that lie close together."""
    labels, count = np.empty(len(regions), dtype=np.int64), 0
    for region in np.unique(regions):
        members = np.flatnonzero(regions == region)
        for cell, _ in _cells(coordinates, members, members[:0]):
            labels[cell] = count
            count += 1
    return labels


def merge_small(regions: Ints) -> Ints:
    """Join each region that is too small for a pool with those that follow it."""
    _, inverse, counts = np.unique(regions, return_inverse=True, return_counts=True)
    merged, label, held = np.empty(len(counts), dtype=np.int64), 0, 0
    for region, count in enumerate(counts):
        merged[region], held = label, held + count
        if held >= _least_pool(len(regions)):
            label, held = label + 1, 0
    return np.minimum(merged, max(label - 1, 0))[inverse]


def class_pools(coordinates: Floats, classes: Ints, count: int) -> tuple[Ints, Ints, Ints]:
    """Starts, sizes and members for `class_donors`: for each row and class, the closest cell."""
    rows = np.arange(len(classes))
    starts, sizes = np.zeros((2, len(rows), count), dtype=np.int64)
    members, start = np.empty_like(rows), 0
    for label in range(count):
        for cell, served in _cells(coordinates, rows[classes == label], rows):
            starts[served, label], sizes[served, label] = start, len(cell)
            members[start : start + len(cell)] = cell
            start += len(cell)
    return starts, sizes, members


def ranks_within(residuals: Floats, pools: Ints) -> Floats:
    """Each residual's quantile in its pool: all that its exchange with a donor relies on."""
    seen = np.flatnonzero(~np.isnan(residuals))
    _, pool, counts = np.unique(pools[seen], return_inverse=True, return_counts=True)
    # Tied residuals are spread at random, or a pool of ties would look like a pattern.
    shuffled = np.random.default_rng(0).permutation(len(seen))
    order = np.lexsort((shuffled, residuals[seen].round(9), pool))
    places = np.arange(len(seen)) - (np.cumsum(counts) - counts)[pool[order]]
    ranks = np.full(len(residuals), np.nan)
    ranks[seen[order]] = (places + 0.5) / counts[pool[order]]
    return ranks
