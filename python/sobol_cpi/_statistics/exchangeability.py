"""The sign, Wilcoxon and rank tests, which rest on a row's losses being exchangeable.

With groups, rows are still signed and ranked one by one, and their scores are then summed by
group. Summing the losses first would average the draws, which breaks the exchangeability.
"""

import numpy as np

from .._kernels import Kernels
from .._types import Floats, Ints
from ..reference._ranks import mid_ranks, standardised
from . import pvalues

# By test: features by sums. The first sum is the number of rows or groups that changed.
Statistics = dict[str, Floats]


def first_draw_statistics(differences: Floats, units: Ints | None, kernels: Kernels) -> Statistics:
    if units is None:
        return dict.fromkeys(("sign", "wilcoxon"), kernels.signed_ranks(differences))
    signs = np.sign(differences)
    ranks = signs * mid_ranks(np.abs(differences))
    return {"sign": _group_sums(signs, units), "wilcoxon": _group_sums(ranks, units)}


def all_draws_statistics(
    moments: Floats, draws: int, units: Ints | None, kernels: Kernels
) -> Statistics:
    first = first_draw_statistics(moments[:, 0], units, kernels)
    if units is None:
        return first | {"rank": kernels.draw_ranks(moments, draws)}
    spread, lead, _ = standardised(moments, draws)
    return first | {"rank": _group_sums(lead * mid_ranks(spread), units)}


def _group_sums(scores: Floats, units: Ints) -> Floats:
    sums = np.array([np.bincount(units, row) for row in scores])
    changed = [len(np.unique(units[row != 0])) for row in scores]
    return np.column_stack([changed, sums.sum(axis=1), np.sum(sums**2, axis=1)])


def exchangeability_pvalues(name: str, statistics: Statistics, *, grouped: bool) -> Floats:
    if grouped:
        return pvalues.clustered(statistics[name])
    if name == "rank":
        return pvalues.rank(statistics["rank"], statistics["wilcoxon"])
    return (pvalues.sign if name == "sign" else pvalues.wilcoxon)(statistics[name])
