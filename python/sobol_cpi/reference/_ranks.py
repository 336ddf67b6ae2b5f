"""Sign and rank statistics, with zeros dropped and ties given mid-ranks."""

import numpy as np

from .._types import Array, Floats, Ints

_EXACT_LIMIT = 50
_TIE = 1e-10


def _sorted_ranks(magnitudes: Floats) -> tuple[Ints, Floats]:
    """The order of each row, and the mid-ranks in that order. Zeros get rank 0."""
    order = np.argsort(magnitudes, axis=1)
    ordered = np.take_along_axis(magnitudes, order, axis=1)
    places = np.arange(ordered.shape[1])
    opens = np.ones(ordered.shape, dtype=bool)
    opens[:, 1:] = np.diff(ordered, axis=1) > _TIE * ordered[:, 1:]
    closes = np.roll(opens, -1, axis=1)
    low = np.maximum.accumulate(np.where(opens, places, 0), axis=1)
    high = np.minimum.accumulate(np.where(closes, places, len(places))[:, ::-1], axis=1)[:, ::-1]
    zeros = ordered == 0
    return order, np.where(zeros, 0.0, (low + high) / 2 + 1 - zeros.sum(axis=1, keepdims=True))


def _exact_tail(ranks: Floats, observed: float) -> float:
    ways = np.zeros(round(2 * ranks.sum()) + 1)
    ways[0] = 1.0
    for step in (2 * ranks).astype(int):
        ways[step:] = ways[step:] + ways[:-step]
    return float(ways[round(2 * observed) :].sum() / 2.0 ** len(ranks))


def signed_ranks(differences: Array) -> Floats:
    """For each row of `differences`: its non-zero count, its positive count, the sum of
    sign * rank, the sum of rank**2, and the exact upper tail (NaN above 50 non-zero values)."""
    differences = np.asarray(differences, dtype=float)
    order, ranks = _sorted_ranks(np.abs(differences))
    signs = np.sign(np.take_along_axis(differences, order, axis=1))
    counts = np.count_nonzero(signs, axis=1)
    tails = np.full(len(signs), np.nan)
    for row in np.flatnonzero(counts <= _EXACT_LIMIT):
        tails[row] = _exact_tail(ranks[row, signs[row] != 0], ranks[row, signs[row] > 0].sum())
    sums = (signs > 0).sum(axis=1), (signs * ranks).sum(axis=1), (ranks * ranks).sum(axis=1)
    return np.column_stack([counts, *sums, tails])


def draw_ranks(moments: Array, count: int) -> Floats:
    """The rank test's sums for each feature, from the moments of `accumulate_losses`.

    Over the units whose ``count + 1`` losses vary, let u be the standardised lead of the original
    loss and w the rank of their standard deviation. The columns are the number of such units and
    the sums of w * u, w**2, w**3 * skewness(u) and (w * u)**2.
    """
    mean, square, cube = np.moveaxis(np.asarray(moments[:, 1:], float) * (1 / (count + 1)), 1, 0)
    spread = np.sqrt(np.maximum(square - mean * mean, 0.0))
    order, sorted_ranks = _sorted_ranks(spread)
    ranks = np.empty_like(spread)
    np.put_along_axis(ranks, order, sorted_ranks, axis=1)
    inverse = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0)
    lead = mean * inverse
    skewness = lead * lead * lead + 3 * lead - cube * inverse * inverse * inverse
    weighted, squares = ranks * lead, ranks * ranks
    terms = spread > 0, weighted, squares, squares * ranks * skewness, weighted * weighted
    return np.column_stack([term.sum(axis=1) for term in terms])
