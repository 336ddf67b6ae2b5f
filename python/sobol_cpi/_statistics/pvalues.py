"""One-sided p-values from the kernels' statistics; their combination and adjustment."""

import numpy as np
from scipy import special, stats

from .._records import ClusteredRanks, DrawRanks, SignedRanks
from .._types import Bools, Floats

ADJUSTMENTS = ("bh", "by", "holm", "bonferroni")
# With fewer changed rows than this, or more skew, the rank statistic is too far from normal.
_RANK_MIN_ROWS = 30
_RANK_MAX_SKEW = 1.0
# A fold's p-value of 1 would count as infinite evidence for the null.
_FOLD_CAP = 0.99


def wilcoxon(sums: SignedRanks) -> Floats:
    approximate = special.ndtr(-sums.total / np.sqrt(np.maximum(sums.squares, 1)))
    return np.where(np.isnan(sums.exact_tail), approximate, sums.exact_tail)


def sign(sums: SignedRanks) -> Floats:
    return stats.binom.sf(sums.positive - 1, sums.changed, 0.5)


def rank(sums: DrawRanks, first_draw: SignedRanks) -> Floats:
    """Which tail is used depends only on each row's unordered losses, so the choice is free."""
    variance = np.maximum(sums.variance, 1)
    z, skew = sums.total / np.sqrt(variance), sums.third_moment / variance**1.5
    pvalues = special.ndtr(-z)
    skewed = skew > 1e-3
    pvalues[skewed] = np.maximum(pvalues[skewed], stats.pearson3.sf(z[skewed], skew[skewed]))
    is_sound = (sums.changed >= _RANK_MIN_ROWS) & (skew <= _RANK_MAX_SKEW)
    return np.where(is_sound, pvalues, wilcoxon(first_draw))


def clustered(sums: ClusteredRanks) -> Floats:
    """Student's test on the groups' scores, from their count, sum and sum of squares. It never
    goes below the chance that all their signs agree."""
    groups, total, squares = sums.changed, sums.total, sums.squares
    spread = (
        np.maximum(squares - total**2 / np.maximum(groups, 1), 0)
        * groups
        / np.maximum(groups - 1, 1)
    )
    return np.maximum(normal(total, np.sqrt(spread), np.maximum(groups - 1, 1)), 0.5**groups)


def normal(estimate: Floats, error: Floats, freedom: Floats | float | None = None) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimate / error
    tails = special.ndtr(-z) if freedom is None else special.stdtr(freedom, -z)
    return np.where((estimate == 0) | np.isnan(tails), 1.0, tails)


def combine_folds(pvalues: Floats, informative: Bools) -> Floats:
    """The Cauchy combination of folds by features, over the folds in which anything changed."""
    if len(pvalues) == 1:
        return pvalues[0]
    scores = 1 / np.tan(np.pi * np.clip(pvalues, 1e-300, _FOLD_CAP))
    counts = informative.sum(axis=0)
    mean = np.sum(scores * informative, axis=0) / np.maximum(counts, 1)
    return np.where(counts > 0, np.arctan2(1, mean) / np.pi, 1.0)


def pool_folds(scores: Floats, repeats: float) -> Floats:
    """One normal score from folds by features, over the folds that have one.

    The model of each fold was fitted on the others, so any two folds enter the sum as a pair twice.
    That can double its variance. Rows that are tested in `repeats` folds each multiply it again.
    """
    counts = np.sum(~np.isnan(scores), axis=0)
    variances = np.minimum(2 * repeats * counts, counts**2)
    return np.nansum(scores, axis=0) / np.sqrt(np.where(counts, variances, np.nan))


def adjusted(pvalues: Floats, method: str) -> Floats:
    count = len(pvalues)
    if method in ("bh", "by"):
        return np.atleast_1d(stats.false_discovery_control(pvalues, method=method))
    if method == "bonferroni":
        return np.minimum(count * pvalues, 1.0)
    order, holm = np.argsort(pvalues), np.empty(count)
    holm[order] = np.maximum.accumulate(pvalues[order] * np.arange(count, 0, -1))
    return np.minimum(holm, 1.0)
