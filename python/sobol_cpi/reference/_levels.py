"""The values that a column takes: counting them, numbering them, and snapping draws to them."""

import numpy as np

from .._records import Levels, Lists
from .._types import Array, Floats, Ints, Keys


def words(values: Array) -> Keys:
    """Equal for equal values, and rising with them. Gaps are alike, and come last."""
    bits = (np.asarray(values, dtype=float) + 0.0).view(np.uint64)
    rising = np.where(values < 0, ~bits, bits | np.uint64(1 << 63))
    return np.where(np.isnan(values), ~np.uint64(0), rising)


def mixed(values: Keys) -> Keys:
    """SplitMix64, as in rust/random.rs."""
    z = values + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def count_levels(values: Array) -> Levels:
    """The distinct values of each row of `values`, with their counts and first places."""
    found = [np.unique(words(column), return_index=True, return_counts=True) for column in values]
    first_rows = Lists.of([first for _, first, _ in found])
    counts = Lists.of([counts for _, _, counts in found]).items
    distinct = values[first_rows.item_lists, first_rows.items].astype(float)
    return Levels(first_rows.offsets, distinct, counts, first_rows.items)


def level_codes(values: Array, listed: Lists) -> Floats:
    """Each value's first position in its row's list, or -1. A gap matches NaN."""
    codes = np.full(values.shape, -1.0)
    for row, column in enumerate(words(values)):
        for code, word in reversed(list(enumerate(words(listed.get(row))))):
            codes[row, column == word] = code
    return codes


def snap(draws: Floats, slots: Ints, held: Floats, known: Lists) -> None:
    """Move the `draws` of each of `slots` to the nearest value that it may take.

    Those are its row of `held`, and the values in its list of `known` that lie between them.
    """
    for place, slot in enumerate(slots):
        support = np.unique(held[place][~np.isnan(held[place])]).astype(float)
        others = known.get(place)
        if not len(support):
            continue
        support = np.union1d(support, others[(others > support[0]) & (others < support[-1])])
        # Just off the midpoint, where sums of whole numbers land and rounding would decide.
        bounds = support[:-1] + np.diff(support) * (0.5 + 1e-7)
        np.copyto(
            draws[slot], support[np.searchsorted(bounds, draws[slot])], where=~np.isnan(draws[slot])
        )
