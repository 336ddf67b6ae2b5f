"""A linear model behind an encoder: a level has one effect, however many columns encode it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...._types import Floats, Ints, Lists
from .base import Changes, Head, Scores, Step
from .composition import Behind


class _Effects(NamedTuple):
    """What one column of labels adds to the outputs."""

    # By row. Two kinds of missing cell have one code, and may yet be encoded differently.
    codes: Ints
    of_rows: Floats
    # For each level, then for a missing value: the effect in the first row that holds it, or NaN.
    of_levels: Floats

    @classmethod
    def of(cls, values: Floats, levels: int, of_rows: Floats) -> "_Effects":
        codes, of_levels = _codes(values, levels), np.full((levels + 1, of_rows.shape[1]), np.nan)
        held, firsts = np.unique(codes, return_index=True)
        of_levels[held] = of_rows[firsts]
        return cls(codes, of_rows, of_levels)

    def moves(self, draws: Floats) -> Floats:
        """Give how far each draw moves the outputs, as draws by rows by outputs."""
        codes = _codes(draws, len(self.of_levels) - 1)
        return np.where((codes == self.codes)[..., None], 0.0, self.of_levels[codes] - self.of_rows)


@dataclass
class LevelEffects(Head):
    """A head that looks up the effect of a changed label. Other changes pass through the step."""

    behind: Head
    # By column.
    effects: dict[int, _Effects]

    def __post_init__(self) -> None:
        self.parts, self.base = self.behind.parts, self.behind.base
        self.is_read = self.behind.is_read

    @classmethod
    def of(cls, step: Step, linear: Head, coefficients: Floats) -> Head | None:
        """Join an encoding `step` to the `linear` head that has these `coefficients`."""
        source, output = step.source.columns, step.output.columns
        labelled = np.flatnonzero(source.has_form("labels"))
        reached = step.reach(Lists(np.arange(len(labelled) + 1), labelled))
        is_shared = (step.dependence != 0).sum(axis=0) > 1
        effects = {}
        for place, column in enumerate(labelled.tolist()):
            if len(own := reached.get(place)) and not is_shared[own].any():
                of_rows = output.select(own).times(coefficients[own])
                levels = len(source.storage[column].levels)
                effects[column] = _Effects.of(source[column], levels, of_rows)
        return cls(Behind(step, linear), effects) if effects else None

    def anchored(self, truth: Floats) -> Head:
        return replace(self, behind=self.behind.anchored(truth))

    def compute(self, changes: Changes) -> Scores:
        columns, features = changes.columns.items, changes.columns.item_lists
        moves, is_left = dict[int, Floats](), np.ones(len(self.is_read), dtype=bool)
        for column in self.effects.keys() & set(columns.tolist()):
            own = {
                index: self.effects[column].moves(changes.values[index])
                for index in np.flatnonzero(columns == column).tolist()
            }
            # A level that no row holds is left to the encoder.
            if not any(np.isnan(one).any() for one in own.values()):
                moves, is_left[column] = moves | own, False
        scores = self.behind.scores(changes.only(is_left)).filled(self.base, changes.shape)
        for index in sorted(moves):
            scores[features[index]] += moves[index]
        return Scores(scores.reshape(-1, self.base.shape[1]))


def _codes(values: Floats, levels: int) -> Ints:
    """Give each label its code. A missing value gets the one after the last level."""
    return np.fmin(values, levels).astype(np.int64)
