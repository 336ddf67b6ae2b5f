"""Pools of similar rows, among which values and residuals are exchanged."""

import numpy as np

from ..._types import Floats, Ints

# A row is its own donor once in a pool's size, which lowers the importance by as much.
MIN_POOL_ROWS = 20


def _cells(coordinates: Floats, members: Ints, rows: Ints) -> list[tuple[Ints, Ints]]:
    """Cut `members` at medians, as a k-d tree does, and send `rows` down the same cuts."""
    cells, pending = [], [(members, rows)]
    while pending:
        members, rows = pending.pop()
        if len(members) >= 2 * MIN_POOL_ROWS and len(coordinates):
            points = coordinates[:, members]
            axis = points.var(axis=1).argmax() if len(points) > 1 else 0
            ordered = np.sort(points[axis])
            # The nearest gap to the middle, so that tied rows stay together.
            inner = ordered[MIN_POOL_ROWS - 1 : len(ordered) - MIN_POOL_ROWS + 1]
            gaps = np.flatnonzero(np.diff(inner) > 1e-9)
            if len(gaps):
                gap = gaps[np.abs(gaps - (len(inner) - 2) / 2).argmin()]
                cut = (inner[gap] + inner[gap + 1]) / 2
                low_member, low_row = points[axis] < cut, coordinates[axis, rows] < cut
                pending.append((members[~low_member], rows[~low_row]))
                pending.append((members[low_member], rows[low_row]))
                continue
        cells.append((members, rows))
    return cells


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
        if held >= MIN_POOL_ROWS:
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
