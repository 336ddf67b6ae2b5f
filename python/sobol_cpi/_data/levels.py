"""The levels of a category: testing whether they matter, and taking their effects out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _native
from .._types import Array, Floats, Ints
from .storage import are_exact_as_floats

# Random values on this many rows give a factor to within a few percent.
_PROBED_ROWS = 4000


def level_numbers(values: Array) -> Ints:
    """Number the distinct values from 0. All missing values share one number."""
    if values.dtype == float or (values.dtype.kind in "iub" and are_exact_as_floats(values)):
        return _native.level_numbers(values.ravel())
    return np.unique(values, return_inverse=True)[1].ravel()


def taken_levels(labels: Ints | None, rows: Ints) -> Ints | None:
    """Select some rows of any groups or times, and number them from 0 again."""
    return None if labels is None else level_numbers(labels[rows])


def taken_times(time: Ints | None, rows: Ints) -> Ints | None:
    """Select a segment's times. Rows of a single time are no series, and get None."""
    steps = taken_levels(time, rows)
    return steps if steps is not None and steps.any() else None


def sum_by(values: Floats, labels: Ints) -> Floats:
    """Sum each row of `values` within each label. Returns its rows by the labels."""
    sums = [np.bincount(labels, own) for own in values]
    return np.reshape(sums, (len(values), labels.max() + 1))


def design_effects(values: Floats, groups: Ints | None) -> Floats:
    """Find how many rows hold one independent value, for each row of `values` (Kish 1965)."""
    if groups is None:
        return np.ones(len(values))
    effects = np.ones(len(values))
    for index, own in enumerate(values):
        codes = level_numbers(own)
        ranks = np.cumsum(np.bincount(codes))[codes]
        centred = ranks - ranks.mean()
        effects[index] = np.sum(np.bincount(groups, centred) ** 2) / (np.sum(centred**2) + 1e-300)
    # Rounding keeps the last bits of the values from reaching the trees.
    return effects.round(1).clip(1, len(groups))


@dataclass(frozen=True)
class Category:
    """The level of each row, numbered from 0, and the groups of rows that are not independent."""

    levels: Ints
    groups: Ints | None = None

    @cached_property
    def sizes(self) -> Ints:
        """The number of rows in each row's level."""
        return np.bincount(self.levels)[self.levels]

    @cached_property
    def _cells(self) -> Ints:
        """A number for each combination of a level and a group."""
        assert self.groups is not None
        return level_numbers(self.levels * (self.groups.max() + 1) + self.groups)

    def clustering(self, values: Floats) -> Floats:
        """Score how much each row of `values` agrees within the levels. It must have mean zero.

        The score sums the products of all pairs in one level, except pairs within a group. It is
        standard normal if the levels do not matter.
        """
        levels = self.levels
        if self.groups is not None:
            values, levels = sum_by(values, self._cells), np.zeros(self._cells.max() + 1, np.int64)
            levels[self._cells] = self.levels
        counts = np.bincount(levels)
        if not (pairs := counts * (counts - 1.0)).any():
            return np.zeros(len(values))
        agreement, scatter, scatter_squares, fourths = _native.clustering_sums(values, levels).T
        # Where a few rows hold all the variance, the first estimate is too small.
        variance = 2 * np.maximum(
            scatter_squares - fourths, pairs.sum() * (scatter / len(levels)) ** 2
        )
        score = (agreement - scatter) / np.sqrt(variance + 1e-300)
        # With few large levels the score is skewed as a chi-square is (Wilson and Hilferty 1931).
        freedom = pairs.sum() ** 3 / np.sum(pairs**1.5) ** 2
        spread = np.sqrt(2 / (9 * freedom))
        return (np.cbrt(1 + 3 * spread * score) - 1) / spread + spread

    def explained_share(self, values: Array) -> float:
        """Give the share of the variance of `values` that the levels explain, beyond chance."""
        left = values - self.means(values[None].astype(float))[0]
        freedom = max(len(values) - self.levels.max() - 1, 1)
        return float(1 - np.sum(left**2) / freedom / (values.var(ddof=1) + 1e-300))

    def means(self, values: Floats) -> Floats:
        """Replace each of the `values` by the mean of its level."""
        return sum_by(values, self.levels)[:, self.levels] / self.sizes


class WithinLevels:
    """Takes out the effects of all the levels of some categories, by least squares."""

    def __init__(self, categories: Sequence[Category]) -> None:
        self.categories = categories

    def residuals(self, values: Floats) -> Floats:
        """Give what is left of each row of `values`. It sums to zero within every level."""
        if not self.categories:
            return values
        left = np.array(values, order="C")
        _native.remove_level_effects(left, np.array([one.levels for one in self.categories]))
        # A value that the levels settle must be zero, not an error of the solver with a sign.
        return np.where(np.abs(left) > 1e-3 * np.abs(values).mean(axis=1, keepdims=True), left, 0.0)

    @cached_property
    def inflation(self) -> float:
        """The factor by which a standard error understates the variance of a sum of products.

        Residuals within a level depend on one another: those of a pair are equal and opposite. The
        factor is measured on random values, for which the true variance is known.
        """
        if not self.categories:
            return 1.0
        rows, groups = len(self.categories[0].levels), self.categories[0].groups
        noise = np.random.default_rng(0).choice([-1.0, 1.0], (2 + 2 * (_PROBED_ROWS // rows), rows))
        left, right = np.split(self.residuals(noise), 2)
        seen = np.sum((left * right if groups is None else sum_by(left * right, groups)) ** 2)
        return max(float(np.sum(left * left) / seen), 1.0) if seen else 1.0
