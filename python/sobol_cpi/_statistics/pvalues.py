"""One-sided p-values from the kernels' statistics; their combination and adjustment."""

import numpy as np
from scipy import special, stats

from .._types import Bools, Floats

ADJUSTMENTS = ("bh", "by", "holm", "bonferroni")
# With fewer changed rows than this, or more skew, the rank statistic is too far from normal.
_RANK_MIN_ROWS = 30
_RANK_MAX_SKEW = 1.0
# A fold's p-value of 1 would count as infinite evidence for the null.
_FOLD_CAP = 0.99


def wilcoxon(signed_ranks: Floats) -> Floats:
    _, _, signed, squares, exact = signed_ranks.T
    return np.where(np.isnan(exact), special.ndtr(-signed / np.sqrt(np.maximum(squares, 1))), exact)


def sign(signed_ranks: Floats) -> Floats:
    changed, positive = signed_ranks.T[:2]
    return stats.binom.sf(positive - 1, changed, 0.5)


def rank(draw_ranks: Floats, signed_ranks: Floats) -> Floats:
    """Which tail is used depends only on each row's unordered losses, so the choice is free."""
    changed, total, variance, third = draw_ranks.T
    variance = np.maximum(variance, 1)
    z, skew = total / np.sqrt(variance), third / variance**1.5
    pvalues = special.ndtr(-z)
    skewed = skew > 1e-3
    pvalues[skewed] = np.maximum(pvalues[skewed], stats.pearson3.sf(z[skewed], skew[skewed]))
    is_sound = (changed >= _RANK_MIN_ROWS) & (skew <= _RANK_MAX_SKEW)
    return np.where(is_sound, pvalues, wilcoxon(signed_ranks))


def clustered(sums: Floats) -> Floats:
    """Student's test on the groups' scores, from their count, sum and sum of squares. It never
    goes below the chance that all their signs agree."""
    groups, total, squares = sums.T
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


def adjusted(pvalues: Floats, method: str) -> Floats:
    count = len(pvalues)
    if method in ("bh", "by"):
        return np.atleast_1d(stats.false_discovery_control(pvalues, method=method))
    if method == "bonferroni":
        return np.minimum(count * pvalues, 1.0)
    order, holm = np.argsort(pvalues), np.empty(count)
    holm[order] = np.maximum.accumulate(pvalues[order] * np.arange(count, 0, -1))
    return np.minimum(holm, 1.0)
