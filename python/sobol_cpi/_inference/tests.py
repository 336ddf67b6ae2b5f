"""The tests that a feature adds nothing, and the adjustment of their p-values for many features.

Under the null, a row's loss and its losses under the draws are exchangeable. Each test in `TESTS`
rests on that alone. It takes the `LossChanges` of some features, and returns a one-sided p-value
for each, or NaN for a feature that changes no loss.

With groups, rows are still signed and ranked one by one, and their scores are then summed by
group. Summing the losses first would average the draws, which breaks the exchangeability.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special, stats

from .._backend import Backend
from .._thresholds import RANK_MAX_SKEW, RANK_MIN_ROWS
from .._types import Floats, Ints

ADJUSTMENTS = ("bh", "by", "holm", "bonferroni")


@dataclass
class LossChanges:
    """How the draws of some features changed each row's weighted loss."""

    # The changes under the first draw, features by rows.
    first_draw: Floats
    # The sums of their powers over all draws: see `reference.accumulate_losses`. LOCO has none.
    moments: Floats | None
    n_draws: int
    groups: Ints | None
    backend: Backend

    @cached_property
    def signed_ranks(self) -> Floats:
        """For each feature: changed rows, positive ones, Σ sign·rank, Σ rank², the exact tail."""
        return self.backend.signed_ranks(self.first_draw).T


def wilcoxon(changes: LossChanges) -> Floats:
    """Wilcoxon's signed-rank test on the first draw."""
    first = changes.first_draw
    if changes.groups is not None:
        return _by_groups(
            changes.backend.clustered_ranks(np.sign(first), np.abs(first), changes.groups)
        )
    changed, _, total, squares, exact = changes.signed_ranks
    approximate = special.ndtr(-total / np.sqrt(np.maximum(squares, 1)))
    return np.where(changed > 0, np.where(np.isnan(exact), approximate, exact), np.nan)


def sign(changes: LossChanges) -> Floats:
    """The sign test on the first draw."""
    if changes.groups is not None:
        # Equal sizes tie at one rank, which Student's statistic divides out.
        signs = np.sign(changes.first_draw)
        return _by_groups(changes.backend.clustered_ranks(signs, np.abs(signs), changes.groups))
    changed, positive, *_ = changes.signed_ranks
    # This is the binomial's upper tail, without the overhead of scipy.stats on every block.
    tails = special.betainc(np.maximum(positive, 1), changed - positive + 1, 0.5)
    return np.where(changed > 0, np.where(positive > 0, tails, 1.0), np.nan)


def rank(changes: LossChanges) -> Floats:
    """The rank test on all draws: is the original loss low among each row's losses?"""
    moments, backend = changes.moments, changes.backend
    assert moments is not None
    if changes.groups is not None:
        return _by_groups(backend.clustered_draw_ranks(moments, changes.n_draws, changes.groups))
    changed, total, variance, third_moment = backend.draw_ranks(moments, changes.n_draws).T
    variance = np.maximum(variance, 1)
    z, skew = total / np.sqrt(variance), third_moment / variance**1.5

    # Which tail is used depends only on each row's unordered losses, so choosing it is no bias.
    pvalues, is_skewed = special.ndtr(-z), skew > 1e-3
    pvalues[is_skewed] = np.maximum(pvalues[is_skewed], _gamma_tail(z[is_skewed], skew[is_skewed]))
    is_sound = (changed >= RANK_MIN_ROWS) & (skew <= RANK_MAX_SKEW)
    pvalues = np.where(is_sound, pvalues, np.nan_to_num(wilcoxon(changes), nan=1.0))
    return np.where(changed > 0, pvalues, np.nan)


# By the name that the `test` option gives them.
TESTS: dict[str, Callable[[LossChanges], Floats]] = {
    "wilcoxon": wilcoxon,
    "sign": sign,
    "rank": rank,
}
# Those that need only one change for each row, which is all that a refit gives.
REFIT_TESTS = ("wilcoxon", "sign")


def z_test(estimate: Floats, error: Floats, freedom: Floats | float | None = None) -> Floats:
    """Test that a mean is positive, by the normal tail or, given `freedom`, by Student's."""
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimate / error
    tails = special.ndtr(-z) if freedom is None else special.stdtr(freedom, -z)
    return np.where((estimate == 0) | np.isnan(tails), 1.0, tails)


def adjusted(pvalues: Floats, method: str) -> Floats:
    """Adjust p-values for testing all features at once, by one of `ADJUSTMENTS`."""
    count = len(pvalues)
    if method in ("bh", "by"):
        return np.atleast_1d(stats.false_discovery_control(pvalues, method=method))
    if method == "bonferroni":
        return np.minimum(count * pvalues, 1.0)
    order, holm = np.argsort(pvalues), np.empty(count)
    holm[order] = np.maximum.accumulate(pvalues[order] * np.arange(count, 0, -1))
    return np.minimum(holm, 1.0)


def _gamma_tail(z: Floats, skew: Floats) -> Floats:
    """Give the upper tail of a standardised gamma (Pearson III) distribution with this skewness."""
    shape = 4 / skew**2
    return special.gammaincc(shape, np.maximum(shape + 2 * z / skew, 0))


def _by_groups(sums: Floats) -> Floats:
    """Apply Student's test to the groups' scores, given their count, sum and sum of squares.

    The p-value never goes below the chance that all their signs agree.
    """
    groups, total, squares = sums.T
    freedom = np.maximum(groups - 1, 1)
    variance = np.maximum(squares - total**2 / np.maximum(groups, 1), 0) * groups / freedom
    pvalues = np.maximum(z_test(total, np.sqrt(variance), freedom), 0.5**groups)
    return np.where(groups > 0, pvalues, np.nan)
