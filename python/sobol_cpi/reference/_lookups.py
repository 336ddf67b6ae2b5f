"""Look-up relations. The constants are explained in rust/lookups.rs."""

from itertools import combinations

import numpy as np

from .._records import Lookups
from .._types import Array, Ints, Keys
from ._levels import mixed, words

_MIN_EVIDENCE, _TOLERANCE, _PROBES, _PROBE_MISSES = 20, 100, 64, 3


def find_lookups(values: Array, keys: Ints, paired: int) -> Lookups:
    """The rows of `values` that are a function of one of `keys`, or else of two of the first
    `paired`: with few exceptions, they agree with the first entry that has the same keys."""
    table, hashes = words(values), np.zeros(values.shape[1], dtype=np.uint64)
    for column in table:
        hashes = mixed(hashes ^ column)
    table = table[:, np.sort(np.unique(hashes, return_index=True)[1])]
    telling, probes = map(np.array, zip(*map(_telling_rows, table), strict=True))
    cells = [_heads(table[key]) for key in keys]

    def search(heads: Ints, own: tuple[int, int], is_open: Array) -> list[tuple[int, int, int]]:
        repeats = heads != np.arange(len(heads))
        differs, evidence = table != table[:, heads], (telling & repeats).sum(axis=1)
        holds = (probes.sum(axis=1) >= _MIN_EVIDENCE) & (
            (differs & probes).sum(axis=1) <= _PROBE_MISSES
        )
        holds &= (evidence >= _MIN_EVIDENCE) & (differs.sum(axis=1) * _TOLERANCE <= evidence)
        holds &= is_open & (2 * repeats.sum() >= len(heads))
        return [(column, *own) for column in np.flatnonzero(holds).tolist() if column not in own]

    found, is_open = [], np.ones(len(table), dtype=bool)
    for key, heads in zip(keys, cells, strict=True):
        found += search(heads, (key, -1), is_open)
    is_open[[column for column, _, _ in found]] = False
    for a, b in combinations(range(paired), 2):
        found += search(_heads(cells[a] * len(cells[a]) + cells[b]), (keys[a], keys[b]), is_open)
    return Lookups(*np.array(found, dtype=np.int64).reshape(-1, 3).T)


def _heads(cells: Array) -> Ints:
    _, first, inverse = np.unique(cells, return_index=True, return_inverse=True)
    return first[inverse]


def _telling_rows(column: Keys) -> tuple[Array, Array]:
    """The rows that differ from the majority, if there is one, and a few of them as probes."""
    _, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
    telling, probes = 2 * counts[inverse] <= len(column), np.zeros(len(column), dtype=bool)
    rows = np.flatnonzero(telling)
    probes[rows[:: -max(-(-len(rows) // _PROBES), 1)]] = True
    return telling, probes
