"""Draws, and the expanded table that receives them."""

from collections.abc import Iterable

import numpy as np

from .._runtime.seeds import random_words
from .._types import Array, Floats, Ints, Keys


def _permutations(keys: Iterable[int], first: int, count: int, rows: int) -> Array:
    """Keys by draws by rows: inside-out Fisher-Yates, on all streams at once."""
    words = random_words(keys, first, count, (rows + 1) // 2)
    bits = words.astype("<u8", copy=False).view("<u4")[..., :rows].reshape(-1, rows)
    streams = len(bits)
    partners = (bits.T * np.arange(1, rows + 1, dtype=np.uint64)[:, None]) >> np.uint64(32)
    cells = np.ascontiguousarray(partners).view(np.int64) * streams + np.arange(streams)
    order = np.zeros((rows, streams), dtype=np.int32)
    flat = order.ravel()
    for row, partner in enumerate(cells):
        order[row] = flat[partner]
        flat[partner] = row
    return order.T.reshape(-1, count, rows)


def permute_residuals(
    location: Array, residuals: Array, keys: Keys, first: int, count: int
) -> Floats:
    """``location + permuted residuals`` as columns by draws by rows.

    `location` and `residuals` are columns by rows. The permutation depends only on the column's
    key and on the number of the draw, which runs from `first` for `count` draws.
    """
    columns, rows = residuals.shape
    cells = _permutations(keys, first, count, rows) + rows * np.arange(columns)[:, None, None]
    return np.add(np.take(residuals, cells), location[:, None], dtype=float)


def local_donors(strata: Ints, key: int, first: int, count: int) -> Ints:
    """Draws by rows: permutations of the rows that keep each row in its stratum."""
    (shuffled,) = _permutations([key], first, count, len(strata))
    # numpy sorts 16-bit integers by radix.
    labels = strata.astype(np.min_scalar_type(len(strata)))
    grouped = np.argsort(labels[shuffled], axis=1, kind="stable")
    donors = np.empty((count, len(strata)), dtype=np.int64)
    donors[:, np.argsort(labels, kind="stable")] = np.take_along_axis(shuffled, grouped, axis=1)
    return donors


def class_donors(
    cumulative: Array, pools: tuple[Ints, Ints, Ints], key: int, first: int, count: int
) -> Ints:
    """Draws by rows: a class by each row's cumulative probabilities, then a donor of that class.

    With ``starts, sizes, members = pools``, the donors of class c for row i are
    ``members[starts[i, c]:][:sizes[i, c]]``.
    """
    starts, sizes, members = pools
    rows = np.arange(len(members))
    words = random_words([key], first, count, 2 * len(rows)).reshape(count, -1, 2)
    uniform = (words >> np.uint64(11)) / 2.0**53
    classes = (cumulative[:, :-1] <= uniform[..., :1]).sum(axis=-1)
    places = (uniform[..., 1] * sizes[rows, classes]).astype(np.int64)
    return members[starts[rows, classes] + places]


def write_columns(buffer: Array, copies: Ints, columns: Ints, values: Array) -> None:
    """Set ``buffer[copies[w], :, columns[w]] = values[w]`` for each write w, in order."""
    for copy, column, source in zip(copies, columns, values, strict=True):
        buffer[copy, :, column] = source
