"""Plans: frozen recipes from which any draw of a block can be made, anywhere."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels.api import Donors, Kernels
from .._tables.base import Table
from .._types import Floats, Ints, Keys
from .api import Plan


@dataclass(frozen=True)
class ResidualPlan:
    """The paper's draw: location plus permuted residual. Columns with one key move together."""

    location: Floats
    residuals: Floats
    keys: Keys

    def draw(self, first: int, count: int, kernels: Kernels, table: Table) -> Floats:
        return kernels.permute_residuals(self.location, self.residuals, self.keys, first, count)


@dataclass(frozen=True)
class GaussianPlan:
    """Location plus normal noise with the covariance of the residuals, for one feature."""

    location: Floats
    residuals: Floats
    key: int

    def draw(self, first: int, count: int, kernels: Kernels, table: Table) -> Floats:
        width, rows = self.location.shape
        sizes = np.abs(self.residuals).max(axis=1, keepdims=True) + np.finfo(float).tiny
        variances, axes = np.linalg.eigh(
            (self.residuals / sizes) @ (self.residuals / sizes).T / rows
        )
        root = sizes * (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        streams = (np.random.default_rng([self.key, first + draw]) for draw in range(count))
        noise = [root @ stream.standard_normal((width, rows)) for stream in streams]
        return self.location[:, None] + np.stack(noise, axis=1)


@dataclass(frozen=True)
class StratifiedPlan:
    """Location plus a residual that is permuted within `strata`, for one feature."""

    values: Floats
    location: Floats
    strata: Ints
    key: int

    def draw(self, first: int, count: int, kernels: Kernels, table: Table) -> Floats:
        donors = kernels.local_donors(self.strata, self.key, first, count)
        shifted = self.location[:, None] + (self.values - self.location)[:, donors]
        return np.where(donors == np.arange(len(self.strata)), self.values[:, None], shifted)


@dataclass(frozen=True)
class DonorPlan:
    """A class for each row, then a similar row of that class, who lends labels and residuals."""

    donors: Donors

    def draw(self, first: int, count: int, kernels: Kernels, table: Table) -> Floats:
        return self.donors.draw(first, count, kernels.threads)


@dataclass(frozen=True)
class Stacked:
    """The plans of consecutive features."""

    plans: Sequence[Plan]

    def draw(self, first: int, count: int, kernels: Kernels, table: Table) -> Floats:
        return np.concatenate([plan.draw(first, count, kernels, table) for plan in self.plans])


@dataclass(frozen=True)
class ByFold:
    """Plans that each cover the rows of one fold."""

    # The fold of each row.
    folds: Ints
    plans: Sequence[Plan]

    def draw(self, first: int, count: int, kernels: Kernels, table: Table) -> Floats:
        joined = np.concatenate([plan.draw(first, count, kernels, table) for plan in self.plans], 2)
        return np.take(joined, np.argsort(np.argsort(self.folds, kind="stable")), axis=2)


def strata_of(columns: Floats) -> Ints:
    """A label for each row, shared by the rows that agree on all `columns`. Gaps are alike."""
    labels = np.zeros(columns.shape[1], dtype=np.int64)
    for values in columns:
        distinct, codes = np.unique(values, return_inverse=True)
        labels = np.unique(labels * len(distinct) + codes, return_inverse=True)[1]
    return labels
