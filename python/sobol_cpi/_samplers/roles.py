"""What becomes of each column of each feature: kept, copied from a donor, or regressed."""

from collections.abc import Sequence

import numpy as np

from .._runtime.messages import listing
from .._runtime.seeds import derive
from .._tables.base import Columns
from .._tables.kinds import CATEGORICAL, FEW_LEVELS, ORDINAL
from .._tables.schema import Feature, Schema
from .._types import Ints
from .design import Design
from .linear.problems import compressed


class Slots:
    """The columns of all features, one after another. Draws come in this order."""

    def __init__(self, features: Sequence[Feature], seed: int) -> None:
        self.offsets, self.columns = compressed([feature.columns for feature in features])
        self.feature = np.repeat(np.arange(len(features)), np.diff(self.offsets))
        self.keys = np.array([derive(seed, feature.columns) for feature in features], np.uint64)

    def of(self, block: range) -> Ints:
        return np.arange(self.offsets[block.start], self.offsets[block.stop])


class Roles:
    def __init__(
        self, schema: Schema, design: Design, train: Columns, slots: Slots, keeps_signs: bool
    ) -> None:
        self.schema, self.design = schema, design
        self.groups = [
            [position for column in feature.columns for position in design.of_column[column]]
            for feature in schema.features
        ]
        # Values that an ordinal column is known to take. With few of them, each is a class.
        self.supports = {
            column: np.unique(train.values[column][~np.isnan(train.values[column])]).astype(float)
            for column in np.unique(slots.columns).tolist()
            if schema.kinds[column] == ORDINAL
        }
        # A column of one sign may go through a logarithm, so its draws stay in its observed range.
        one_signed = np.flatnonzero(keeps_signs & ((design.low >= 0) | (design.high <= 0)))
        self.ranges = {j: (design.low[j], design.high[j]) for j in one_signed.tolist()}
        self.is_number = design.is_numeric.copy()
        self.is_number[[c for c, values in self.supports.items() if len(values) <= FEW_LEVELS]] = (
            False
        )
        is_discrete = ~design.is_constant & (~self.is_number | design.has_gaps)
        self.has_classes = np.bincount(slots.feature, is_discrete[slots.columns]) > 0
        # For a many-valued slot, its row among the targets of the linear stage.
        sizes = np.array([len(design.of_column[column]) for column in slots.columns.tolist()])
        self.target = np.cumsum(sizes) - sizes


def redundancy_notes(
    schema: Schema, design: Design, train: Columns, redundant: dict[int, list[int]]
) -> tuple[dict[int, str], list[str]]:
    """A note for each feature that gets importance 0, and a warning about one-hot sets."""
    notes, one_hot = {}, {}
    for index, feature in enumerate(schema.features):
        if design.is_constant[list(feature.columns)].all():
            notes[index] = "constant in the training rows"
        elif index in redundant:
            partners = np.unique(design.owners[redundant[index]]).tolist()
            names = listing(schema.labels[column] for column in partners)
            notes[index] = f"an exact linear function of {names}; score them as one group"
            members = tuple(sorted({*partners, *feature.columns}))
            if members not in one_hot:
                one_hot[members] = _is_one_hot(schema, train, members)
    sets = [[schema.labels[j] for j in members] for members, found in one_hot.items() if found]
    if not sets:
        return notes, []
    others = f" So do {len(sets) - 1} more sets: see diagnostics." if len(sets) > 1 else ""
    caution = (
        f"Columns {listing(sets[0])} form a full one-hot set, so each is fixed by the others and "
        f"gets importance 0.{others} Score a set as one group: features={{'group': {sets[0]!r}}}."
    )
    return notes, [caution]


def _is_one_hot(schema: Schema, train: Columns, members: tuple[int, ...]) -> bool:
    if any(schema.kinds[column] != CATEGORICAL for column in members):
        return False
    values = train.values[list(members)]
    return bool(((values == values.max(axis=1, keepdims=True)).sum(axis=0) == 1).all())
