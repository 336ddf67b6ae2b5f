"""Pools of similar test rows, among which values and residuals are exchanged."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Floats, Ints

_GRID, _FAR, _MATCHING_ROUNDS = 1024, 32, 12
_MIN_NEIGHBOURS, _MIN_NEIGHBOUR_SHARE = 40, 16


class Pools(NamedTuple):
    """All but `members` are classes by rows."""

    members: Ints
    starts: Ints
    sizes: Ints
    cumulative: Floats


def make_pools(
    classes: Ints, chances: Floats, strata: Ints, axes: Sequence[Floats], least: int
) -> Pools:
    grid = (np.nan_to_num(np.clip(axes, -_FAR, _FAR)) * _GRID).astype(np.int64)
    starts, sizes = np.zeros((2, *chances.shape), dtype=np.int64)
    matched = np.zeros(chances.shape)
    members: list[int] = []
    for stratum in np.unique(strata):
        rows = np.flatnonzero(strata == stratum)
        held, counts = np.unique(classes[rows], return_counts=True)
        matched[np.ix_(held, rows)] = _matched(chances[np.ix_(held, rows)] + 1e-9, counts)
        for label in held:
            for pool, served in _divide(rows[classes[rows] == label], rows, grid, least):
                starts[label, served], sizes[label, served] = len(members), len(pool)
                members += pool.tolist()
    return Pools(np.array(members), starts, sizes, matched.cumsum(axis=0))


def neighbourhoods(strata: Ints, axes: Sequence[Floats]) -> Ints:
    least = max(_MIN_NEIGHBOURS, len(strata) // _MIN_NEIGHBOUR_SHARE)
    return make_pools(0 * strata, np.ones((1, len(strata))), strata, axes, least).starts[0]


def _divide(members: Ints, served: Ints, axes: Ints, least: int) -> Iterator[tuple[Ints, Ints]]:
    def narrowness(axis: Ints) -> int:
        return int(axis[members].sum()) ** 2 - len(members) * int(np.square(axis[members]).sum())

    for axis in sorted(axes, key=narrowness) if len(members) >= 2 * least else ():
        median = np.sort(axis[members])[len(members) // 2]
        lows = np.array([np.sum(axis[members] < median), np.sum(axis[members] <= median)])
        smaller_sides = np.minimum(lows, len(members) - lows)
        if smaller_sides.max() >= least:
            is_low = axis < median + smaller_sides.argmax()
            for side in (is_low, ~is_low):
                yield from _divide(members[side[members]], served[side[served]], axes, least)
            return
    yield members, served


def _matched(chances: Floats, counts: Ints) -> Floats:
    for _ in range(_MATCHING_ROUNDS):
        chances = chances * (counts / chances.sum(axis=1))[:, None]
        chances = chances / chances.sum(axis=0)
    return chances
