"""Allowing for serial dependence among rows that form a time series.

A test sums, over the rows, the product of what a feature adds to the prediction and the model's
residual. The variance of that sum is too small only if both are autocorrelated. So each feature's
variance is multiplied by a factor that is measured from the two spectra, with no block length.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, special

from .._data.data import Data
from .._data.levels import Category, level_numbers, sum_by
from .._losses.loss import Loss
from .._thresholds import CLUSTERED, MIN_COSINES, ORDER_INFLATION, ORDER_RUN_ROWS, ROWS_PER_COSINE
from .._types import Bools, Floats, Ints
from .regressions import moments


@dataclass(frozen=True)
class Series:
    """Rows in time. Several may share a step, and some may form groups."""

    # Each row's place among the distinct times.
    steps: Ints
    groups: Ints | None = None

    @cached_property
    def _counts(self) -> Ints:
        return np.bincount(self.steps)

    def inflation(self, leads: Floats, residuals: Floats) -> Floats:
        """Find the factor by which time raises the variance of each sum of leads times residuals.

        Both are features by rows. The factor is at least 1, and applies to a variance that already
        allows for the groups.
        """
        leads, residuals = _standardised(leads), _standardised(residuals)
        rows, steps = len(self.steps), len(self._counts)
        # Nearly any series has uncorrelated cosine coefficients, even a random walk.
        left, right = (self._cosines(one, 1 / np.sqrt(self._counts)) for one in (leads, residuals))
        factors = (np.sum((left * right) ** 2, axis=1) + rows - steps + 1) / rows
        if steps == rows and self.groups is None:
            return np.maximum(factors, 1.0)

        products = leads * residuals
        products -= products.mean(axis=1, keepdims=True)
        over_time = factors * _sum_of_squares(products)
        if steps < rows:
            # A step's sum blurs the series of single stores or sensors, but keeps their products.
            over_time = np.maximum(over_time, self._long_run_variance(products)[0])
        plain = _sum_of_squares(products if self.groups is None else sum_by(products, self.groups))
        return np.maximum(self._with_groups(products, over_time) / (plain + 1e-300), 1.0)

    def variance_of_sum(self, values: Floats) -> tuple[Floats, Floats]:
        """Estimate the variance of the sum of each row of `values`, which must have mean zero.

        Also returns the degrees of freedom of each estimate.
        """
        over_time, freedom = self._long_run_variance(values)
        return self._with_groups(values, over_time), freedom

    def _cosines(self, values: Floats, factors: Floats | float = 1.0) -> Floats:
        """Sum `values` by step, and take their cosine transform without its constant."""
        return fft.dct(sum_by(values, self.steps) * factors, norm="ortho")[:, 1:]

    def _long_run_variance(self, values: Floats) -> tuple[Floats, Floats]:
        """Average the slowest cosines (Lazarus, Lewis, Stock and Watson 2018).

        The longer the dependence lasts, the fewer of them are slow enough.
        """
        steps = len(self._counts)
        if steps < 2:
            return _sum_of_squares(values), np.ones(len(values))
        means = np.cumsum(self._cosines(values) ** 2, axis=1) / np.arange(1, steps)
        features, counts = np.arange(len(values)), np.full(len(values), self._most_cosines)
        for _ in range(4):
            independent = steps * means[:, -1] / (means[features, counts - 1] + 1e-300)
            wanted = np.maximum(independent / ROWS_PER_COSINE, MIN_COSINES)
            counts = np.minimum(counts, wanted).astype(np.int64)
        return steps * means[features, counts - 1], counts.astype(float)

    @property
    def _most_cosines(self) -> int:
        steps = len(self._counts)
        return max(min(max(int(0.4 * steps ** (2 / 3)), MIN_COSINES), steps - 1), 1)

    def _with_groups(self, values: Floats, over_time: Floats) -> Floats:
        """Add the dependence within groups, less what both count (Thompson 2011)."""
        if self.groups is None:
            return np.maximum(over_time, _sum_of_squares(values))
        periods = self.steps * self._most_cosines // len(self._counts)
        both = level_numbers(self.groups * self._most_cosines + periods)
        by_group, by_both = (_sum_of_squares(sum_by(values, one)) for one in (self.groups, both))
        return np.max([over_time, by_group, over_time + by_group - by_both], axis=0)


def time_inflation(leads: Floats, loss: Loss, data: Data) -> Floats:
    """Find the factor by which time raises the variance of each feature's tests.

    `leads` are features by rows by outputs: what each feature adds to the predictions.
    """
    if data.time is None:
        return np.ones(len(leads))
    outputs = np.abs(leads).sum(axis=1).argmax(axis=1)
    own = leads[np.arange(len(leads)), :, outputs]
    roots = data.weights * np.sign(own) * np.sqrt(np.abs(own))
    return Series(data.time, data.groups).inflation(roots, loss.residuals[:, outputs].T)


def follows_row_order(leads: Floats, residuals: Floats, data: Data) -> Bools:
    """Tell whether taking the rows as a series, in their order, would clearly weaken each test."""
    if data.time is not None:
        return np.zeros(len(leads), dtype=bool)
    leads, residuals = (_standardised(_standardised(one).clip(-4, 4)) for one in (leads, residuals))
    steps = np.arange(leads.shape[1])
    # Pairs within a group do not count, so groups that are blocks of time need no warning.
    runs = Category(steps // ORDER_RUN_ROWS, data.groups)
    is_ordered = np.minimum(runs.clustering(leads), runs.clustering(residuals)) > CLUSTERED
    if not is_ordered.any():
        return is_ordered
    return is_ordered & (Series(steps, data.groups).inflation(leads, residuals) > ORDER_INFLATION)


def widened(pvalues: Floats, factors: Floats) -> Floats:
    """Correct one-sided p-values for variances that are larger by these `factors`."""
    corrected = special.ndtr(special.ndtri(pvalues.clip(1e-300)) / np.sqrt(factors))
    return np.where(factors > 1, np.maximum(pvalues, corrected), pvalues)


def _standardised(values: Floats) -> Floats:
    centre, scale = moments(values)
    centred = values - centre
    centred /= scale
    return centred


def _sum_of_squares(values: Floats) -> Floats:
    return np.einsum("ij,ij->i", values, values)
