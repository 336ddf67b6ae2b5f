"""The conversions among the sampler's three kinds of column.

- A *table column* is a column of the user's table. A feature is one or more of them.
- A *drawn column* is one table column of one feature. They are numbered feature after feature, so
  a table column that is in two features is drawn twice.
- A *design column* is a column of the design matrix: a number, or the indicator of a level or of a
  missing value. A table column has none if it is constant, and may have many.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.columns import Columns, gather
from .._data.schema import Feature
from .._runtime.seeds import derive
from .._types import Bools, Floats, Ints, Keys, Lists
from .design import Design

NO_COLUMN = -1


@dataclass(frozen=True)
class Layout:
    """Some features, with the table columns and the key of the random stream of each."""

    features: Sequence[Feature]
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
    def table_columns(self) -> Ints:
        """The table column of each drawn column."""
        return self.feature_columns.items

    @cached_property
    def column_features(self) -> Ints:
        """The feature of each drawn column."""
        return self.feature_columns.item_lists

    @property
    def column_keys(self) -> Keys:
        """The key of each drawn column, which is that of its feature."""
        return self.keys[self.column_features]

    def total(self, values: Floats | Bools) -> Floats:
        """Sum the values of the drawn columns within each feature."""
        return np.bincount(self.column_features, values, len(self.features)).astype(float)

    def has_any(self, is_marked: Bools) -> Bools:
        """Tell whether each feature has one of the marked table columns."""
        return self.total(is_marked[self.table_columns]) > 0

    def design_columns(self, design: Design) -> Lists:
        """List the design columns of each feature."""
        own = design.columns_by_table_column.take(self.table_columns)
        return Lists(own.offsets[self.feature_columns.offsets], own.items)

    def first_design_columns(self, design: Design) -> Ints:
        """Give each drawn column's first design column: its number, or else its first indicator."""
        return np.append(self.design_columns(design).items, NO_COLUMN)[self.first_targets(design)]

    def first_targets(self, design: Design) -> Ints:
        """Tell where each of `first_design_columns` stands among the items of `design_columns`."""
        own = design.columns_by_table_column.take(self.table_columns)
        return np.where(own.sizes > 0, own.offsets[:-1], NO_COLUMN)


@dataclass(frozen=True)
class Predicted:
    """Rows of the table, with an out-of-sample linear prediction of every drawn column."""

    columns: Columns
    design: Design
    layout: Layout
    # From some drawn columns to their predictions on all rows, in standard units.
    predictions: Callable[[Ints], Floats]
    # The rows that are not independent: see `rows.dependent_rows`.
    groups: Ints | None = None

    def of_features(
        self, features: Ints, grid: float | None = None
    ) -> tuple[Layout, Floats, Floats]:
        """Give the layout of some features, their values, and the predictions of those values.

        The arrays are drawn columns by rows, in the columns' own units. With a `grid`, in standard
        deviations, the predictions are rounded to it.
        """
        layout = self.layout.take(features)
        standard = self.predictions(self.layout.feature_columns.places(features))
        if grid:
            standard = standard / grid
            np.rint(standard, out=standard)
            standard *= grid
        design_columns = layout.first_design_columns(self.design)
        values = gather(self.columns, layout.table_columns)
        linear = self.design.in_units(standard, design_columns)
        is_constant = design_columns == NO_COLUMN
        # A column that was constant in training has nothing to be redrawn from.
        linear[is_constant] = values[is_constant]
        return layout, values, linear
