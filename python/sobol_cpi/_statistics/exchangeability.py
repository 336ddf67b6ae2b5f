"""The sign, Wilcoxon and rank tests, which rest on a row's losses being exchangeable.

With groups, rows are still signed and ranked one by one, and their scores are then summed by
group. Summing the losses first would average the draws, which breaks the exchangeability.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._kernels.api import Kernels
from .._records import ClusteredRanks, DrawRanks, SignedRanks, Totals
from .._types import Floats, Ints
from ..reference._ranks import standardised
from . import pvalues

# By the name of the test.
Statistics = dict[str, SignedRanks | DrawRanks | ClusteredRanks]


def first_draw_statistics(differences: Floats, units: Ints | None, kernels: Kernels) -> Statistics:
    if units is None:
        return dict.fromkeys(("sign", "wilcoxon"), kernels.signed_ranks(differences))
    signs = np.sign(differences)
    # Equal sizes tie at one rank, which Student's statistic divides out.
    return {
        "sign": kernels.clustered_ranks(signs, np.abs(signs), units),
        "wilcoxon": kernels.clustered_ranks(signs, np.abs(differences), units),
    }


def all_draws_statistics(
    totals: Totals, draws: int, units: Ints | None, kernels: Kernels
) -> Statistics:
    first = first_draw_statistics(totals.first_draw, units, kernels)
    if units is None:
        return first | {"rank": kernels.draw_ranks(totals.moments, draws)}
    spread, lead, _ = standardised(totals.moments, draws)
    return first | {"rank": kernels.clustered_ranks(lead, spread, units)}


def gathered(parts: Sequence[Statistics], sources: Ints) -> Statistics:
    """The features of all `parts` laid end to end, and then those that `sources` picks."""

    def joined(sums: Sequence[Any]) -> Any:
        return sums[0]._make(np.concatenate(field)[sources] for field in zip(*sums, strict=True))

    return {name: joined([part[name] for part in parts]) for name in parts[0]}


def exchangeability_pvalues(name: str, statistics: Statistics) -> Floats:
    sums, first_draw = statistics[name], statistics["wilcoxon"]
    if isinstance(sums, ClusteredRanks):
        return pvalues.clustered(sums)
    assert isinstance(first_draw, SignedRanks)
    if isinstance(sums, DrawRanks):
        return pvalues.rank(sums, first_draw)
    return (pvalues.sign if name == "sign" else pvalues.wilcoxon)(sums)
