"""Sign and rank statistics, with zeros dropped and ties given mid-ranks."""

import numpy as np

from .._types import Array, Floats, Ints

_EXACT_LIMIT = 50
_TIE = 1e-10


def _mid_ranks(magnitudes: Floats) -> Floats:
    """Rank each value among the non-zero ones of its row. Zeros get rank 0."""
    order = np.argsort(magnitudes, axis=1)
    ordered = np.take_along_axis(magnitudes, order, axis=1)
    places = np.arange(ordered.shape[1])
    opens = np.ones(ordered.shape, dtype=bool)
    opens[:, 1:] = np.diff(ordered, axis=1) > _TIE * ordered[:, 1:]
    closes = np.roll(opens, -1, axis=1)
    low = np.maximum.accumulate(np.where(opens, places, 0), axis=1)
    high = np.minimum.accumulate(np.where(closes, places, len(places))[:, ::-1], axis=1)[:, ::-1]
    zeros, ranks = ordered == 0, np.empty_like(ordered)
    ordered_ranks = (low + high) / 2 + 1 - zeros.sum(axis=1, keepdims=True)
    np.put_along_axis(ranks, order, np.where(zeros, 0.0, ordered_ranks), axis=1)
    return ranks


def _standardised(moments: Array, count: int) -> tuple[Floats, Floats, Floats]:
    """Standardise each row's ``count + 1`` losses.

    Returns their standard deviation, how many of those the original loss lies below their mean, and
    the skewness of that figure.
    """
    mean, square, cube = np.moveaxis(np.asarray(moments[:, 1:], float) * (1 / (count + 1)), 1, 0)
    spread = np.sqrt(np.maximum(square - mean * mean, 0.0))
    inverse = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0)
    direction = mean * inverse
    return (
        spread,
        direction,
        direction * direction * direction + 3 * direction - cube * inverse * inverse * inverse,
    )


def _exact_tail(ranks: Floats, observed: float) -> float:
    ways = np.zeros(round(2 * ranks.sum()) + 1)
    ways[0] = 1.0
    for step in (2 * ranks).astype(int):
        ways[step:] = ways[step:] + ways[:-step]
    return float(ways[round(2 * observed) :].sum() / 2.0 ** len(ranks))


def signed_ranks(differences: Array) -> Floats:
    """The sums of the sign test and of Wilcoxon's.

    Parameters
    ----------
    differences : ndarray of shape (features, rows)
        Zeros are dropped, and tied magnitudes get mid-ranks.

    Returns
    -------
    ndarray of shape (features, 5)
        The non-zero count, the positive count, the sum of sign * rank, the sum of rank**2, and the
        exact upper tail (NaN above 50 non-zero values).

    Examples
    --------
    >>> signed_ranks(np.array([[0.0, 1.0, -1.0, 2.0]])).tolist()
    [[3.0, 2.0, 3.0, 13.5, 0.375]]
    """
    differences = np.asarray(differences, dtype=float)
    ranks, signs = _mid_ranks(np.abs(differences)), np.sign(differences)
    counts = np.count_nonzero(signs, axis=1)
    tails = np.full(len(signs), np.nan)
    for row in np.flatnonzero(counts <= _EXACT_LIMIT):
        tails[row] = _exact_tail(ranks[row, signs[row] != 0], ranks[row, signs[row] > 0].sum())
    sums = (signs > 0).sum(axis=1), (signs * ranks).sum(axis=1), (ranks * ranks).sum(axis=1)
    return np.column_stack([counts, *sums, tails])


def draw_ranks(moments: Array, count: int) -> Floats:
    """The sums of the rank test.

    Over the rows whose ``count + 1`` losses vary, let u be how many standard deviations the
    original loss lies below their mean, and w the rank of their standard deviation.

    Parameters
    ----------
    moments : ndarray of shape (features, 4, rows)
        From `accumulate_losses`.
    count : int
        The number of draws.

    Returns
    -------
    ndarray of shape (features, 4)
        The number of such rows, and the sums of w * u, w**2 and w**3 * skewness(u).

    Examples
    --------
    >>> draw_ranks(np.array([[[2.0], [2.0], [4.0], [8.0]]]), 1).tolist()
    [[1.0, 1.0, 1.0, 0.0]]
    """
    spread, direction, skewness = _standardised(moments, count)
    ranks = _mid_ranks(spread)
    terms = spread > 0, ranks * direction, ranks * ranks, ranks * ranks * ranks * skewness
    return np.column_stack([term.sum(axis=1) for term in terms])


def clustered_ranks(directions: Array, sizes: Array, groups: Ints) -> Floats:
    """Sum the scores of rows by group, for a test on rows in dependent `groups`.

    A row scores its direction times the rank of its size. Both are features by rows.
    """
    scores = directions * _mid_ranks(np.asarray(sizes, dtype=float))
    sums = np.array([np.bincount(groups, row) for row in scores])
    changed = [len(np.unique(groups[row != 0])) for row in scores]
    return np.column_stack([changed, sums.sum(axis=1), np.sum(sums**2, axis=1)])


def clustered_draw_ranks(moments: Array, count: int, groups: Ints) -> Floats:
    """Give the sums of `clustered_ranks` for the u and the standard deviations of `draw_ranks`."""
    spread, direction, _ = _standardised(moments, count)
    return clustered_ranks(direction, spread, groups)
