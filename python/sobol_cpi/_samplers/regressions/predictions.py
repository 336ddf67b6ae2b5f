"""The linear stage's predictions. They are made for a few slots at a time, since those of all
slots would be a dense table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._kernels.api import Kernels
from ..._records import Lists
from ..._runtime.memory import require_memory
from ..._tables.columns import gather
from ..._types import Bools, Floats, Ints
from ..matrix import Matrix
from .nodewise import LinearFit

# Removing less leverage than this would only break ties among the predictions in the order of the
# target, which any check would then find.
_NEGLIGIBLE_LEVERAGE = 0.015
# Up to this many cells of refitted predictions are remembered.
_REMEMBERED_CELLS = 2**24

# From slots to those slots by rows, in standard units.
Predictions = Callable[[Ints], Floats]


class Replacement(NamedTuple):
    """Another fit for some slots, which rise, in place of least squares on the lasso's support."""

    slots: Ints
    # The positions that it reads.
    positions: Ints
    fit: LinearFit


@dataclass(frozen=True)
class Regressions:
    # By slot: its own position, and its sparse fit, which is empty for a constant column.
    positions: Ints
    sparse: LinearFit
    replacement: Replacement | None

    def predictions(self, matrix: Matrix) -> Predictions:
        """For new rows."""
        return _OfNewRows(self, matrix)

    def left_out(self, matrix: Matrix, folds: Ints, kernels: Kernels) -> Predictions:
        """The training rows as predicted without them.

        A sparse fit is repeated on the other folds. A replacement is corrected for leverage.
        """
        return _LeftOut(self, matrix, folds, kernels)

    def terms(self, rows: int) -> Floats:
        """By slot, the replacement's degrees of freedom; NaN where there is none."""
        terms = np.full(len(self.positions), np.nan)
        if other := self.replacement:
            terms[other.slots] = rows * (1 - other.fit.freedom)
        return terms

    def made_sparse(self, is_sparse: Bools) -> "Regressions":
        """With the replacement dropped for these slots."""
        if not (other := self.replacement):
            return self
        kept = np.flatnonzero(~is_sparse[other.slots])
        other = other._replace(slots=other.slots[kept], fit=other.fit.take(kept))
        return replace(self, replacement=other if len(kept) else None)


def held(slots: int, rows: int) -> Floats:
    """Zeros, for predictions that can only be made for all slots at once."""
    _require_room(slots, rows)
    return np.zeros((slots, rows))


def _require_room(slots: int, rows: int) -> None:
    require_memory(
        16.0 * slots * rows,
        f"Predicting {slots:,} columns on {rows:,} rows at once",
        "Use sampler='auto', or score part of the columns at a time with features=.",
    )


class _OfNewRows:
    def __init__(self, regressions: Regressions, matrix: Matrix) -> None:
        self._regressions, self._matrix = regressions, matrix

    def __call__(self, slots: Ints) -> Floats:
        other = self._regressions.replacement
        if other is None or not (is_replaced := np.isin(slots, other.slots)).any():
            return self._sparse(slots)
        replaced = self._replaced(other, np.searchsorted(other.slots, slots[is_replaced]))
        if is_replaced.all():
            return replaced
        predicted = np.empty((len(slots), self._matrix.rows))
        predicted[is_replaced], predicted[~is_replaced] = (
            replaced,
            self._sparse(slots[~is_replaced]),
        )
        return predicted

    def _sparse(self, slots: Ints) -> Floats:
        return self._regressions.sparse.take(slots).predict(self._matrix)

    def _replaced(self, other: Replacement, places: Ints) -> Floats:
        if sparse.issparse(other.fit.direct) and other.fit.basis is None:
            return other.fit.take(places).predict(self._matrix.restricted(other.positions))
        return gather(self._ridges, places)

    @cached_property
    def _ridges(self) -> Floats:
        """Each reads every position, so one pass serves them all."""
        other = self._regressions.replacement
        assert other is not None
        _require_room(len(other.slots), self._matrix.rows)
        return other.fit.predict(self._matrix.restricted(other.positions))


class _LeftOut(_OfNewRows):
    def __init__(
        self, regressions: Regressions, matrix: Matrix, folds: Ints, kernels: Kernels
    ) -> None:
        super().__init__(regressions, matrix)
        self._folds, self._kernels, count = folds, kernels, len(regressions.positions)
        fits = count * matrix.rows <= _REMEMBERED_CELLS
        self._known = np.empty((count, matrix.rows)) if fits else None
        self._is_known = np.zeros(count, dtype=bool)

    def _sparse(self, slots: Ints) -> Floats:
        if self._known is None:
            return self._refitted(slots)
        if len(new := slots[~self._is_known[slots]]):
            self._known[new], self._is_known[new] = self._refitted(new), True
        return gather(self._known, slots)

    def _refitted(self, slots: Ints) -> Floats:
        slopes = self._regressions.sparse.direct[slots]
        supports = Lists(slopes.indptr.astype(np.int64), slopes.indices.astype(np.int64))
        targets = np.maximum(self._regressions.positions[slots], 0)
        return self._kernels.out_of_fold(self._matrix.vectors, targets, supports, self._folds)

    def _replaced(self, other: Replacement, places: Ints) -> Floats:
        leverages = (1 - other.fit.freedom[places] - 1 / self._matrix.rows)[:, None]
        leverages[leverages < _NEGLIGIBLE_LEVERAGE] = 0.0
        own = self._matrix.take(self._regressions.positions[other.slots[places]])
        return (super()._replaced(other, places) - leverages * own) / (1 - leverages)
