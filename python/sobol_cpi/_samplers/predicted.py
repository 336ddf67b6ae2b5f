"""Rows with their linear predictions: what every built-in family starts from."""

from dataclasses import dataclass

import numpy as np

from .._tables.columns import Columns, gather
from .._types import Floats, Ints
from .design import Design
from .layout import NO_POSITION, Layout
from .regressions.predictions import Predictions


@dataclass(frozen=True)
class Block:
    """Some features on some rows. The arrays are slots by rows, in the columns' own units."""

    layout: Layout
    values: Floats
    # The linear stage's predictions. A column that is constant in training has its own values.
    linear: Floats


@dataclass(frozen=True)
class Predicted:
    """Rows of the table, with the linear stage's out-of-sample predictions of every slot."""

    columns: Columns
    design: Design
    layout: Layout
    standard: Predictions

    def block(self, features: Ints, grid: float | None = None) -> Block:
        """With a `grid`, in standard deviations, the predictions are rounded to it."""
        layout = self.layout.take(features)
        positions = layout.slot_positions(self.design.column_positions)
        standard = self.standard(self.layout.slots_of(features))
        if grid:
            standard = standard / grid
            np.rint(standard, out=standard)
            standard *= grid
        linear, is_constant = self.design.in_units(standard, positions), positions == NO_POSITION
        values = gather(self.columns, layout.slot_columns)
        linear[is_constant] = values[is_constant]
        return Block(layout, values, linear)
