"""Screening of neighbours, and chi-square tests on quantile bins."""

import numpy as np

from .._types import Array, Floats, Ints

_MAX_BINS = 8
_EDGE_ROWS = 128


def strongest(scores: Array, count: int) -> Ints:
    """Positions of the `count` largest magnitudes in each row: largest first, then earliest."""
    sizes = np.abs(scores)
    bar = np.partition(sizes, -count, axis=1)[:, -count, None]
    rows, positions = np.nonzero(sizes >= bar)
    order = np.lexsort((-sizes[rows, positions], rows))
    starts = np.searchsorted(rows, np.arange(len(sizes)))
    return positions[order][starts[:, None] + np.arange(count)]


def quantile_bins(values: Array, bins: int) -> Array:
    """For each value, how many of its row's ``bins - 1`` quantiles it exceeds.

    The quantiles are those of at most 128 evenly spaced values.
    """
    sample = np.sort(values[:, :: -(-values.shape[1] // _EDGE_ROWS)], axis=1)
    codes = np.zeros(values.shape, dtype=np.uint8)
    for edge in range(1, bins):
        codes += values > sample[:, (sample.shape[1] - 1) * edge // bins, None]
    return codes


def chi_squares(codes: Array, probes: Array, partners: Ints) -> Floats:
    """Pearson's statistic and its degrees of freedom, as (rows of `codes`, partners, 2).

    Row t of `codes` is tested against the rows ``partners[t]`` of `probes`.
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
