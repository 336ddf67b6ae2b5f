"""Affine maps: an output moves by coefficient times change."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .... import _native
from ...._data.columns import Columns
from ...._data.table import Table
from ...._types import Array, Floats
from .base import Changes, Head, NoShortcut, Part, Scores, Step, require_numbers
from .levels import LevelEffects


@dataclass
class Linear(Head):
    """A head whose scores are linear in the columns."""

    parts: tuple[Part, ...]
    # Columns by outputs.
    coefficients: Floats
    values: Columns
    base: Floats

    def __post_init__(self) -> None:
        self.is_read = np.count_nonzero(self.coefficients, axis=1) > 0
        self.slopes = self.coefficients[:, 0] if self.base.shape[1] == 1 else None

    @classmethod
    def of(cls, coefficients: Array, intercept: Array, table: Table, part: Part) -> "Linear":
        require_numbers(table)
        if len(coefficients) != table.n_columns:
            raise NoShortcut(f"the coefficients of {part.text} do not match the columns")
        coefficients, values = np.array(coefficients, dtype=float, order="C"), table.columns
        return cls((part,), coefficients, values, values.times(coefficients) + np.ravel(intercept))

    def anchored(self, truth: Floats) -> Head:
        return replace(self, base=truth)

    def folded(self, step: Step) -> Head | None:
        if step.affine is None:
            return LevelEffects.of(step, self, self.coefficients)
        table, slopes = step.affine
        parts = (*step.parts, *self.parts)
        return Linear(parts, slopes @ self.coefficients, table.columns, self.base)

    def compute(self, changes: Changes) -> Scores:
        offsets, columns = changes.columns
        moved = _native.linear_scores(
            self.base, self.coefficients[columns], self.values[columns], offsets, changes.values
        )
        return Scores(moved.reshape(-1, self.base.shape[1]))


class ScoresAsColumns(Step):
    """A head's outputs as a table: a projection's components, or what a stack's member predicts."""

    def __init__(self, head: Head, source: Table, output: Table) -> None:
        self._head, self.source, self.output, self.parts = head, source, output, head.parts
        self.dependence = sparse.csr_array(np.tile(head.is_read[:, None], output.n_columns))

    def push(self, changes: Changes) -> Changes:
        reached, head = self.reach(changes.columns), self._head
        kept = np.flatnonzero(reached.sizes)
        if not len(kept):
            return Changes(reached, changes.values[:0])
        if len(kept) < changes.shape[0]:
            changed = changes.columns.places(kept)
            changes = Changes(changes.columns.take(kept), changes.values[changed])
        scores = head.scores(changes).filled(head.base, changes.shape)
        return Changes(reached, np.moveaxis(scores, 3, 1).reshape(-1, *changes.shape[1:]))


def projection(slopes: Array, table: Table, output: Table, part: Part) -> Step:
    """Make the step whose `output` is ``table @ slopes`` plus a constant."""
    require_numbers(table)
    slopes, base = np.array(slopes, float, order="C"), output.columns[:].T.astype(float)
    step = ScoresAsColumns(Linear((part,), slopes, table.columns, base), table, output)
    step.affine = table, slopes
    return step
