"""Draws, and the expanded table that receives them."""

import numpy as np

from .._runtime.seeds import Streams
from .._types import Array, Floats, Ints, Keys


def permute_residuals(
    location: Array, residuals: Array, keys: Keys, first: int, count: int
) -> Floats:
    """``location + permuted residuals`` as columns by draws by rows.

    `location` and `residuals` are columns by rows. The permutation depends only on the column's
    key and on the number of the draw, which runs from `first` for `count` draws.
    """
    draws = np.repeat(np.asarray(residuals, dtype=float)[:, None], count, axis=1)
    streams = Streams()
    for key, column in zip(keys, draws, strict=True):
        for number, draw in enumerate(column, first):
            streams.start(int(key), number).shuffle(draw)
    draws += location[:, None]
    return draws


def local_donors(strata: Ints, key: int, first: int, count: int) -> Ints:
    """Draws by rows: permutations of the rows that keep each row in its stratum."""
    streams = Streams()
    shuffled = np.array(
        [streams.start(key, first + draw).permutation(len(strata)) for draw in range(count)]
    )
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
    rows, streams = np.arange(len(members)), Streams()
    uniform = np.array(
        [streams.start(key, first + draw).random_sample((len(rows), 2)) for draw in range(count)]
    )
    classes = (cumulative[:, :-1] <= uniform[..., :1]).sum(axis=-1)
    places = (uniform[..., 1] * sizes[rows, classes]).astype(np.int64)
    return members[starts[rows, classes] + places]


def write_columns(buffer: Array, copies: Ints, columns: Ints, values: Array) -> None:
    """Set ``buffer[copies[w], :, columns[w]] = values[w]`` for each write w, in order."""
    for copy, column, source in zip(copies, columns, values, strict=True):
        buffer[copy, :, column] = source
