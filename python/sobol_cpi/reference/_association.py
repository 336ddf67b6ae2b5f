"""Screening of neighbours, and chi-square tests on quantile bins."""

import numpy as np

from .._types import Array, Floats, Ints

_MAX_BINS = 8
_EDGE_ROWS = 128


def strongest(scores: Array, count: int) -> Ints:
    """The positions of the largest magnitudes in each row.

    Parameters
    ----------
    scores : ndarray of shape (rows, columns)
        Finite numbers.
    count : int
        How many to keep.

    Returns
    -------
    ndarray of shape (rows, count)
        Largest first, then earliest.

    Examples
    --------
    >>> strongest(np.array([[1.0, -3.0, 2.0]]), 2).tolist()
    [[1, 2]]
    """
    sizes = np.abs(scores)
    bar = np.partition(sizes, -count, axis=1)[:, -count, None]
    rows, positions = np.nonzero(sizes >= bar)
    order = np.lexsort((-sizes[rows, positions], rows))
    starts = np.searchsorted(rows, np.arange(len(sizes)))
    return positions[order][starts[:, None] + np.arange(count)]


def quantile_bins(values: Array, bins: int) -> Array:
    """For each value, how many of its column's ``bins - 1`` quantiles it exceeds.

    Parameters
    ----------
    values : ndarray of shape (columns, rows)
        The quantiles are those of at most 128 evenly spaced rows.
    bins : int
        At most 8.

    Returns
    -------
    ndarray of uint8 of shape (columns, rows)
        The bin of each value.

    Examples
    --------
    >>> quantile_bins(np.array([[4.0, 1.0, 3.0, 2.0]]), 2).tolist()
    [[1, 0, 1, 0]]
    """
    sample = np.sort(values[:, :: -(-values.shape[1] // _EDGE_ROWS)], axis=1)
    codes = np.zeros(values.shape, dtype=np.uint8)
    for edge in range(1, bins):
        codes += values > sample[:, (sample.shape[1] - 1) * edge // bins, None]
    return codes


def chi_squares(codes: Array, probes: Array, partners: Ints) -> Floats:
    """Pearson's test of independence between binned columns.

    Parameters
    ----------
    codes : ndarray of uint8 of shape (targets, rows)
        Bins, below 8.
    probes : ndarray of uint8 of shape (columns, rows)
        Bins, below 8.
    partners : ndarray of shape (targets, count)
        For each target, the columns of `probes` to test it against.

    Returns
    -------
    ndarray of shape (targets, count, 2)
        The statistic and its degrees of freedom.

    Examples
    --------
    >>> codes = np.array([[0, 0, 1, 1]], dtype=np.uint8)
    >>> chi_squares(codes, codes, np.array([[0]])).tolist()
    [[[4.0, 1.0]]]
    """
    cells = _MAX_BINS**2
    offsets = cells * np.arange(len(codes))[:, None] + _MAX_BINS * codes
    counts = [
        np.bincount((offsets + probes[partner]).ravel(), minlength=cells * len(codes))
        for partner in partners.T
    ]
    tables = np.reshape(counts, (-1, len(codes), _MAX_BINS, _MAX_BINS)).swapaxes(0, 1)
    across, down = tables.sum(axis=3), tables.sum(axis=2)
    expected = np.maximum(across[..., :, None] * down[..., None, :], 1)
    statistic = codes.shape[1] * ((tables * tables / expected).sum(axis=(2, 3)) - 1)
    freedom = (np.count_nonzero(across, axis=2) - 1) * (np.count_nonzero(down, axis=2) - 1)
    return np.stack([statistic, freedom], axis=-1)
