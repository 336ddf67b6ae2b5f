"""A linear model behind an encoder: a level has one effect, however many columns encode it."""

from dataclasses import dataclass, replace

import numpy as np

from ..._kernels.api import Kernels
from ..._records import Lists
from ..._tables.columns import Columns
from ..._types import Floats, Ints
from .base import Changes, Head, Scores, Step
from .chain import Behind


@dataclass
class LevelEffects(Head):
    """Changes of labels are looked up. All others pass through the step."""

    behind: Head
    source: Columns
    # By column of labels: its levels, and then a gap, by outputs. NaN for one that no row holds.
    effects: dict[int, Floats]

    def __post_init__(self) -> None:
        self.parts, self.base, self.is_read = (
            self.behind.parts,
            self.behind.base,
            self.behind.is_read,
        )

    @classmethod
    def of(cls, step: Step, linear: Head, coefficients: Floats) -> Head | None:
        """`coefficients` are those of `linear`: the step's outputs by its own."""
        source, output = step.source.columns, step.output.columns
        labelled = np.flatnonzero([storage.form == "labels" for storage in source.storage])
        reached = step.reach(Lists(np.arange(len(labelled) + 1), labelled))
        is_shared = (step.dependence != 0).sum(axis=0) > 1
        effects = {}
        for place, column in enumerate(labelled.tolist()):
            if len(own := reached.get(place)) and not is_shared[own].any():
                holders = np.full(len(source.storage[column].levels) + 1, -1)
                holders[_codes(source[column], len(holders))] = np.arange(source.rows)
                effects[column] = output.take(holders).select(own).times(coefficients[own])
                effects[column][holders < 0] = np.nan
        return cls(Behind(step, linear), source, effects) if effects else None

    def anchored(self, truth: Floats) -> Head:
        return replace(self, behind=self.behind.anchored(truth))

    def compute(self, changes: Changes, kernels: Kernels) -> Scores:
        columns, features = changes.columns.items, changes.columns.item_lists
        moves, is_left = dict[int, Floats](), np.ones(self.source.width, dtype=bool)
        for column in self.effects.keys() & set(columns.tolist()):
            own = {
                slot: self._moves(column, changes.values[slot])
                for slot in np.flatnonzero(columns == column).tolist()
            }
            # A level that no row holds is left to the encoder.
            if not any(np.isnan(one).any() for one in own.values()):
                moves, is_left[column] = moves | own, False
        scores = self.behind.scores(changes.only(is_left), kernels).filled(self.base, changes.shape)
        for slot in sorted(moves):
            scores[features[slot]] += moves[slot]
        return Scores(scores.reshape(-1, self.base.shape[1]))

    def _moves(self, column: int, draws: Floats) -> Floats:
        """Draws by rows by outputs."""
        effects = self.effects[column]
        return (
            effects[_codes(draws, len(effects))]
            - effects[_codes(self.source[column], len(effects))]
        )


def _codes(values: Floats, count: int) -> Ints:
    """With the last of `count` for a gap."""
    return np.fmin(values, count - 1).astype(np.int64)
