"""Every conversion among the sampler's four kinds of index.

column: of the user's table. feature: a column or a group that is scored. slot: one column of one
feature, numbered feature after feature, which is the order of draws. position: a row of the design
matrix, which is a number or the indicator of a level or of a gap.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._records import Lists
from .._runtime.seeds import derive
from .._tables.schema import Feature
from .._types import Bools, Floats, Ints, Keys

NO_POSITION = -1


@dataclass(frozen=True)
class Layout:
    features: Sequence[Feature]
    # By feature.
    feature_columns: Lists
    keys: Keys

    @classmethod
    def of(cls, features: Sequence[Feature], seed: int) -> "Layout":
        keys = np.array([derive(seed, feature.columns) for feature in features], np.uint64)
        return cls(features, Lists.of([feature.columns for feature in features]), keys)

    def take(self, chosen: Ints) -> "Layout":
        features = [self.features[feature] for feature in chosen.tolist()]
        return Layout(features, self.feature_columns.take(chosen), self.keys[chosen])

    @property
    def slot_columns(self) -> Ints:
        return self.feature_columns.items

    @cached_property
    def slot_features(self) -> Ints:
        return self.feature_columns.item_lists

    @property
    def slot_keys(self) -> Keys:
        return self.keys[self.slot_features]

    def slots_of(self, features: Ints) -> Ints:
        return self.feature_columns.places(features)

    def total(self, by_slot: Floats | Bools) -> Floats:
        """For each feature, the sum over its slots."""
        return np.bincount(self.slot_features, by_slot, len(self.features)).astype(float)

    def has_any(self, by_column: Bools) -> Bools:
        """By feature: whether it has one of these columns."""
        return self.total(by_column[self.slot_columns]) > 0

    def feature_positions(self, column_positions: Lists) -> Lists:
        by_slot = column_positions.take(self.slot_columns)
        return Lists(by_slot.offsets[self.feature_columns.offsets], by_slot.items)

    def slot_positions(self, column_positions: Lists) -> Ints:
        """The first position of each slot: its number, or else its first indicator."""
        by_slot = column_positions.take(self.slot_columns)
        firsts = np.append(by_slot.items, NO_POSITION)[by_slot.offsets[:-1]]
        return np.where(by_slot.sizes > 0, firsts, NO_POSITION)

    def slot_targets(self, column_positions: Lists) -> Ints:
        """Where each slot's first position stands among the items of `feature_positions`."""
        by_slot = column_positions.take(self.slot_columns)
        return np.where(by_slot.sizes > 0, by_slot.offsets[:-1], NO_POSITION)
