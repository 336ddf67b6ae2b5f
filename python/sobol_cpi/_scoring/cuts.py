"""Cutting the features into blocks, and their draws into steps, of bounded size."""

from collections.abc import Sequence
from typing import NamedTuple

from .._runtime.memory import batch_bytes
from .._samplers.api import Batch
from .._tables.schema import Feature

# The draws of one step stay in the last cache.
_STEP_CELLS = 2**20
# Where each step costs a call of a transformer, fewer and larger ones are faster.
_WIDE_STEP_CELLS = 2**22
# Draws go down a tree together, so a long table takes this many at once if they fit a batch.
_BUNDLED_DRAWS = 16
# Part of a feature's work cannot be shared among threads. So a block of a long table still takes
# this many columns, if their draws fit this many cells.
_ABREAST, _ABREAST_CELLS = 4, 2**23

# Runs of the features of one or more batches.
Block = list[tuple[Batch, slice]]


class Cutting(NamedTuple):
    draws: int
    # Of one draw of one column: rows times outputs.
    cells: int
    least_blocks: int
    # A wide block takes as many features as it can, of any batches, and few of their draws at a
    # time. Another takes all the draws of features of one batch.
    is_wide: bool

    @property
    def step_cells(self) -> int:
        return min(_WIDE_STEP_CELLS if self.is_wide else _STEP_CELLS, batch_bytes() // 8)

    @property
    def columns_at_once(self) -> int:
        # A wide block's running sums are several times one draw, so it is given two.
        each = self.cells * (2 if self.is_wide else self.draws)
        room = min(_ABREAST_CELLS, batch_bytes() // 8)
        return max(self.step_cells // each, min(_ABREAST, room // each))

    def draws_at_once(self, cells: int) -> int:
        """For a block of which one draw has this many `cells`."""
        bundled = 1 if self.is_wide else min(_BUNDLED_DRAWS, batch_bytes() // (8 * cells))
        return max(self.step_cells // cells, bundled, 1)


def features_of(block: Block) -> list[Feature]:
    return [feature for batch, run in block for feature in batch.features[run]]


def cut_blocks(batches: Sequence[Batch], cutting: Cutting) -> list[Block]:
    budget = cutting.columns_at_once
    most = -(-sum(len(batch.features) for batch in batches) // cutting.least_blocks)
    blocks: list[Block] = []
    count = width = 0
    for batch in batches:
        start = 0
        for place, feature in enumerate(batch.features):
            is_full = count == most or width + len(feature.columns) > budget
            if not blocks or is_full or (place == 0 and not cutting.is_wide):
                if place > start:
                    blocks[-1].append((batch, slice(start, place)))
                blocks.append([])
                count, width, start = 0, 0, place
            count, width = count + 1, width + len(feature.columns)
        if len(batch.features):
            blocks[-1].append((batch, slice(start, len(batch.features))))
    return blocks
