"""What a result keeps of its test rows, so that it can be split and compared without the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend import RUST
from .._data.levels import level_numbers
from .._losses.loss import Loss, UndefinedOnRows
from .._types import Array, Floats, Ints
from .differences import LossDifferences, compact
from .serial import widened
from .tests import REFIT_TESTS, TESTS, LossChanges

# The rank test needs all four moments of a row's changes of loss, and the others only the first.
_MOMENTS = 4
# Beyond this many rows times features, only what the method's own test needs is kept.
_FEW_CELLS = 2**22
_CHUNK_CELLS = 2**18
NO_WEIGHT = "None of its rows is a test row of some weight."


def moments_to_keep(test: str | None, cells: int) -> int:
    """Choose how many moments to keep for a result whose default is `test`, if it has one."""
    return 0 if test is None else _MOMENTS if test == "rank" or cells <= _FEW_CELLS else 1


def packed(moments: Floats) -> list[Any]:
    """Store moments, which are features by moments by rows. Ranks need no more than float32."""
    with np.errstate(over="ignore"):
        return [compact(moment.astype(np.float32)) for moment in moments.swapaxes(0, 1)]


@dataclass(frozen=True)
class KeptChanges:
    """The inputs of one fold's tests, so that the tests can be run again on some of its rows."""

    # The first of the `moments` of `LossChanges`, or all of them.
    moments: Sequence[LossDifferences]
    n_draws: int
    # For each feature, the factor by which time raises the variance of its tests, and the p-value
    # of any projected covariance test, which is a floor. Both are measured on all the rows.
    inflation: Floats
    floors: Floats

    def take(self, rows: Ints) -> "KeptChanges":
        return replace(self, moments=[moment.on_rows(rows) for moment in self.moments])

    def with_features(self, indices: Ints, other: "KeptChanges", sources: Ints) -> "KeptChanges":
        """Replace the features at `indices` by those at `sources` of a run on the same rows."""
        inflation, floors = self.inflation.copy(), self.floors.copy()
        inflation[indices], floors[indices] = other.inflation[sources], other.floors[sources]
        moments = [
            own.with_features(indices, theirs.take(sources).astype(np.float32))
            for own, theirs in zip(self.moments, other.moments, strict=False)
        ]
        return KeptChanges(moments, self.n_draws, inflation, floors)

    def pvalues(self) -> Mapping[str, Floats]:
        """Run every test that these moments allow."""
        first, names = self.moments[0], TESTS if len(self.moments) == _MOMENTS else REFIT_TESTS
        found = {name: np.full(first.n_features, np.nan) for name in names}
        changed = np.flatnonzero(np.any([moment.is_changed for moment in self.moments], axis=0))
        step = max(1, _CHUNK_CELLS // len(first.weights))
        for features in (changed[start : start + step] for start in range(0, len(changed), step)):
            moments = np.stack([moment.take(features) for moment in self.moments], axis=1)
            changes = LossChanges(moments[:, 0], moments, self.n_draws, first.groups, RUST)
            for name in names:
                found[name][features] = TESTS[name](changes)
        return {
            name: np.fmax(widened(own, self.inflation), self.floors) for name, own in found.items()
        }


@dataclass(frozen=True)
class ScoredRows:
    """The rows of a pooled result. Each is in one fold, in several, or (at weight 0) in none."""

    # Where each stands in the table that the user passed, and how many rows that table has.
    positions: Ints
    n_passed: int
    # What tells them from other rows: their y, or without one a hash of each row.
    identity: Array
    # For each fold, the places of its rows among these, and what was kept of its tests.
    fold_places: Sequence[Ints]
    changes: Sequence[KeptChanges]
    # The loss, and the model's value of it, on the rows of one fold after another.
    loss: Loss
    baseline_losses: Floats

    @property
    def scored(self) -> Ints:
        """The place of each row of `loss`."""
        return np.concatenate(self.fold_places)

    def by_row(self, values: Floats) -> Floats:
        """Give each row its mean of `values`, which go with the rows of `loss`, or 0 if none."""
        scored, count = self.scored, len(self.positions)
        return np.bincount(scored, values, count) / np.bincount(scored, minlength=count).clip(1)

    def take(self, places: Ints) -> tuple["ScoredRows", list[Ints], Floats]:
        """Select rows by their rising `places`.

        Also returns the selected rows of each fold, and the factors by which the selected rows'
        losses change: see `Loss.take`.
        """
        new_places = np.full(len(self.positions), -1)
        new_places[places] = np.arange(len(places))
        by_fold = [np.flatnonzero(new_places[own] >= 0) for own in self.fold_places]
        chosen = np.flatnonzero(new_places[self.scored] >= 0)
        if not len(chosen):
            raise UndefinedOnRows(NO_WEIGHT)
        loss, factors = self.loss.take(chosen)
        pairs = zip(self.fold_places, by_fold, strict=True)
        rows = ScoredRows(
            self.positions[places],
            self.n_passed,
            self.identity[places],
            [new_places[own[rows]] for own, rows in pairs if len(rows)],
            [own.take(rows) for own, rows in zip(self.changes, by_fold, strict=False) if len(rows)],
            loss,
            self.baseline_losses[chosen] * factors,
        )
        return rows, by_fold, rows.by_row(factors)

    def are_same_as(self, other: "ScoredRows") -> bool:
        """Tell whether these seem to be the same rows in the same order. y may change its unit."""
        if self.identity.shape != other.identity.shape:
            return False
        return bool(
            np.allclose(_standardised(self.identity), _standardised(other.identity), 0, 1e-5)
        )


def _standardised(values: Array) -> Floats:
    if values.dtype.kind not in "fiub":
        values = level_numbers(values.astype(str) if values.dtype == object else values)
    values = values.astype(float).ravel()
    return (values - values.min()) / (np.ptp(values) or 1.0)
