"""Per-row values with their weights and dependence, and the uncertainty of their mean."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._types import Floats, Ints

_RESAMPLES = 1000
_CHUNK_CELLS = 2**17


@dataclass
class Sample:
    # Features by rows.
    differences: Floats
    weights: Floats
    # Each row's independent unit, if not the row itself.
    units: Ints | None = None
    # LOCO-W's two halves, each a sample of fixed size: their variances add.
    halves: Ints | None = None

    @cached_property
    def mean(self) -> Floats:
        return np.einsum("fr,r->f", self.differences, self.weights / self.weights.sum())

    @cached_property
    def size(self) -> float:
        """The effective number of independent units (Kish)."""
        weights = self.weights if self.units is None else np.bincount(self.units, self.weights)
        return float(weights.sum() ** 2 / np.sum(weights**2))

    @cached_property
    def std_error(self) -> Floats:
        errors = np.zeros(len(self.differences))
        for chunk, influence in self._influences():
            count = influence.shape[1]
            errors[chunk] = np.hypot(
                errors[chunk], _norms(influence) * np.sqrt(count / max(count - 1, 1))
            )
        return errors if self.size > 1 else np.full(len(errors), np.nan)

    def bootstrap_error(self, seed: int) -> Floats:
        """The standard deviation of the mean over resamples of the units."""
        shifts = np.zeros((len(self.differences), _RESAMPLES))
        for half, rows in enumerate(self._strata()):
            influence = self._influence(slice(None), rows)
            rng, count = np.random.default_rng([seed, half]), influence.shape[1]
            step = max(1, 16 * _CHUNK_CELLS // count)
            for start in range(0, _RESAMPLES, step):
                size = min(step, _RESAMPLES - start)
                counts = rng.multinomial(count, np.full(count, 1 / count), size).astype(float)
                shifts[:, start : start + size] += influence @ counts.T
        return _norms(shifts - shifts.mean(axis=1, keepdims=True)) / np.sqrt(_RESAMPLES - 1)

    def _strata(self) -> list[Ints | slice]:
        counted = self.weights > 0
        if self.halves is None:
            return [slice(None) if counted.all() else np.flatnonzero(counted)]
        halves = np.unique(self.halves[counted])
        return [np.flatnonzero(counted & (self.halves == half)) for half in halves]

    def _influences(self) -> Iterator[tuple[slice, Floats]]:
        step = max(1, _CHUNK_CELLS // len(self.weights))
        for rows in self._strata():
            for start in range(0, len(self.differences), step):
                yield slice(start, start + step), self._influence(slice(start, start + step), rows)

    def _influence(self, features: slice, rows: Ints | slice) -> Floats:
        """What each unit adds to the error of the mean."""
        values, shares = (
            self.differences[features][:, rows],
            self.weights[rows] / self.weights.sum(),
        )
        influence = values - np.einsum("fr,r->f", values, shares / shares.sum())[:, None]
        influence *= shares
        if self.units is None:
            return influence
        units = np.unique(self.units[rows], return_inverse=True)[1]
        return influence @ sparse.csr_array((np.ones(len(units)), (np.arange(len(units)), units)))


def _norms(values: Floats) -> Floats:
    """Euclidean norms of the rows, at any scale."""
    sizes = np.maximum(values.max(axis=1), -values.min(axis=1)) + np.finfo(float).tiny
    scaled = values / sizes[:, None]
    return sizes * np.sqrt(np.einsum("fr,fr->f", scaled, scaled))
