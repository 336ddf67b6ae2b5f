"""Draws, and the expanded table that receives them."""

from collections.abc import Iterable
from itertools import product

import numpy as np

from .._runtime.seeds import mix
from .._types import Array, Floats, Ints, Keys

# The rand_sfc crate discards this many outputs when it is seeded.
_WARM_UP = 18


def _random_words(keys: Iterable[int], first: int, count: int, size: int) -> Keys:
    """Give the first `size` words of each random stream of the Rust core, by key and draw."""
    # One generator is rewound, as making one is slow.
    generator, words = np.random.SFC64(0), []
    for key, draw in product(map(int, keys), range(first, first + count)):
        start = mix(key ^ mix(draw))
        state = np.array([start, mix(start), mix(mix(start) ^ key), 1], dtype=np.uint64)
        generator.state = generator.state | {"state": {"state": state}}
        words.append(generator.random_raw(_WARM_UP + size)[_WARM_UP:])
    return np.reshape(words, (-1, count, size))


def _permutations(keys: Iterable[int], first: int, count: int, rows: int) -> Array:
    """Permute the rows for each key and draw, by the inside-out Fisher-Yates shuffle."""
    words = _random_words(keys, first, count, (rows + 1) // 2)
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
    """Draws that add another row's residual to each row's location.

    Parameters
    ----------
    location, residuals : ndarray of shape (columns, rows)
        They add up to the original values.
    keys : ndarray of uint64 of shape (columns,)
        A permutation depends only on the column's key and the number of the draw.
    first, count : int
        The number of the first draw, and how many to make.

    Returns
    -------
    ndarray of shape (columns, count, rows)
        The draws.

    Examples
    --------
    >>> residuals, keys = np.array([[1.0, 2.0, 3.0]]), np.array([7], dtype=np.uint64)
    >>> np.sort(permute_residuals(0 * residuals + 10, residuals, keys, 0, 1)).tolist()
    [[[11.0, 12.0, 13.0]]]
    """
    columns, rows = residuals.shape
    cells = _permutations(keys, first, count, rows) + rows * np.arange(columns)[:, None, None]
    return np.add(np.take(residuals, cells), location[:, None], dtype=float)


def local_donors(strata: Ints, key: int, first: int, count: int) -> Ints:
    """Permutations of the rows that keep each row in its stratum.

    Parameters
    ----------
    strata : ndarray of shape (rows,)
        Labels, from 0 to below the number of rows.
    key : int
        Names the random stream.
    first, count : int
        The number of the first draw, and how many to make.

    Returns
    -------
    ndarray of shape (count, rows)
        The donor of each row.

    Examples
    --------
    >>> strata = np.array([0, 1, 0, 1])
    >>> strata[local_donors(strata, 7, 0, 1)].tolist()
    [[0, 1, 0, 1]]
    """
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
    """Draw a class by each row's probabilities, then a donor of that class.

    Parameters
    ----------
    cumulative : ndarray of shape (rows, classes)
        The probability of each class or an earlier one.
    pools : tuple of ndarray of shapes (rows, classes), (rows, classes) and (rows,)
        With ``starts, sizes, members = pools``, the donors of class c for row i are
        ``members[starts[i, c]:][:sizes[i, c]]``.
    key : int
        Names the random stream.
    first, count : int
        The number of the first draw, and how many to make.

    Returns
    -------
    ndarray of shape (count, rows)
        The donor of each row.

    Examples
    --------
    >>> pools = np.array([[0, 1], [0, 1]]), np.ones((2, 2), dtype=int), np.array([0, 1])
    >>> class_donors(np.array([[0.0, 1.0], [1.0, 1.0]]), pools, 7, 0, 1).tolist()
    [[1, 0]]
    """
    starts, sizes, members = pools
    rows = np.arange(len(members))
    words = _random_words([key], first, count, 2 * len(rows)).reshape(count, -1, 2)
    uniform = (words >> np.uint64(11)) / 2.0**53
    classes = (cumulative[:, :-1] <= uniform[..., :1]).sum(axis=-1)
    places = (uniform[..., 1] * sizes[rows, classes]).astype(np.int64)
    return members[starts[rows, classes] + places]


def write_columns(buffer: Array, copies: Ints, columns: Ints, values: Array) -> None:
    """Set ``buffer[copies[w], :, columns[w]] = values[w]`` for each write w, in order.

    Parameters
    ----------
    buffer : ndarray of shape (n_copies, rows, n_columns)
        Changed in place.
    copies, columns : ndarray of shape (writes,)
        Where each write goes.
    values : ndarray of shape (writes, rows)
        What it writes.

    Examples
    --------
    >>> buffer = np.zeros((1, 2, 2))
    >>> write_columns(buffer, np.array([0]), np.array([1]), np.array([[5.0, 6.0]]))
    >>> buffer.tolist()
    [[[0.0, 5.0], [0.0, 6.0]]]
    """
    for copy, column, source in zip(copies, columns, values, strict=True):
        buffer[copy, :, column] = source
