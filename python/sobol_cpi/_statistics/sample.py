"""Per-row values with their weights and dependence, and the uncertainty of their mean."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._types import Floats, Ints
from .differences import Differences

_RESAMPLES = 1000
_CHUNK_CELLS = 2**17
# The resamples are drawn again for each run of features, so those runs are long.
_RESAMPLED_CELLS = 2**25


class _Stratum(NamedTuple):
    """Rows that were sampled together."""

    rows: Ints | slice
    # Of the whole weight.
    shares: Floats
    # Rows by units, unless each row is its own.
    members: sparse.csr_array | None

    def influence(self, values: Floats) -> Floats:
        """What each unit adds to the error of the mean of `values`, features by all rows."""
        values, shares = values[:, self.rows], self.shares
        influence = values - np.einsum("fr,r->f", values, shares / shares.sum())[:, None]
        influence *= shares
        return influence if self.members is None else influence @ self.members


@dataclass
class Sample:
    differences: Differences
    weights: Floats
    # Each row's independent unit, if not the row itself.
    units: Ints | None = None
    # LOCO-W's two halves, each a sample of fixed size: their variances add.
    halves: Ints | None = None

    @cached_property
    def mean(self) -> Floats:
        means, shares = np.zeros(self.differences.features), self.weights / self.weights.sum()
        for features, values in self.differences.runs(_CHUNK_CELLS):
            means[features] = np.einsum("fr,r->f", values, shares)
        return means

    @cached_property
    def size(self) -> float:
        """The effective number of independent units (Kish)."""
        weights = self.weights if self.units is None else np.bincount(self.units, self.weights)
        return float(weights.sum() ** 2 / np.sum(weights**2))

    @cached_property
    def std_error(self) -> Floats:
        errors = np.zeros(self.differences.features)
        for stratum in self._strata():
            for features, values in self.differences.runs(_CHUNK_CELLS):
                influence = stratum.influence(values)
                count = influence.shape[1]
                own = _norms(influence) * np.sqrt(count / max(count - 1, 1))
                errors[features] = np.hypot(errors[features], own)
        return errors if self.size > 1 else np.full(len(errors), np.nan)

    def bootstrap_error(self, seed: int) -> Floats:
        """The standard deviation of the mean over resamples of the units."""
        errors, changed = (
            np.zeros(self.differences.features),
            np.flatnonzero(self.differences.is_changed),
        )
        step = max(1, _RESAMPLED_CELLS // max(len(self.weights), _RESAMPLES))
        for start in range(0, len(changed), step):
            features = changed[start : start + step]
            errors[features] = self._resampled(self.differences.take(features), seed)
        return errors

    def _resampled(self, values: Floats, seed: int) -> Floats:
        shifts = np.zeros((len(values), _RESAMPLES))
        for half, stratum in enumerate(self._strata()):
            influence = stratum.influence(values)
            rng, count = np.random.default_rng([seed, half]), influence.shape[1]
            step = max(1, 16 * _CHUNK_CELLS // count)
            for start in range(0, _RESAMPLES, step):
                size = min(step, _RESAMPLES - start)
                counts = rng.multinomial(count, np.full(count, 1 / count), size).astype(float)
                shifts[:, start : start + size] += influence @ counts.T
        return _norms(shifts - shifts.mean(axis=1, keepdims=True)) / np.sqrt(_RESAMPLES - 1)

    def _strata(self) -> list[_Stratum]:
        counted = self.weights > 0
        if self.halves is None:
            return [self._stratum(slice(None) if counted.all() else np.flatnonzero(counted))]
        halves = np.unique(self.halves[counted])
        return [self._stratum(np.flatnonzero(counted & (self.halves == half))) for half in halves]

    def _stratum(self, rows: Ints | slice) -> _Stratum:
        shares = self.weights[rows] / self.weights.sum()
        if self.units is None:
            return _Stratum(rows, shares, None)
        units = np.unique(self.units[rows], return_inverse=True)[1]
        members = sparse.csr_array((np.ones(len(units)), (np.arange(len(units)), units)))
        return _Stratum(rows, shares, members)


def _norms(values: Floats) -> Floats:
    """Euclidean norms of the rows, at any scale."""
    sizes = np.maximum(values.max(axis=1), -values.min(axis=1)) + np.finfo(float).tiny
    scaled = values / sizes[:, None]
    return sizes * np.sqrt(np.einsum("fr,fr->f", scaled, scaled))
