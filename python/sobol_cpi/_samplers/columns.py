"""What the training rows show of each column: its range, its gaps and its levels."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from .._kernels.api import Kernels
from .._records import Lists
from .._tables.columns import Columns
from .._tables.kinds import CATEGORICAL, FEW_LEVELS, ORDINAL, UNSCORED
from .._tables.storage import Storage, as_cells
from .._types import Array, Bools, Floats, Ints


@dataclass(frozen=True)
class ColumnFacts:
    """What the training rows show of each column."""

    kinds: Array
    low: Floats
    high: Floats
    gaps: Ints
    mean: Floats
    # Once the gaps are filled with the mean.
    deviation: Floats
    # Neither its values nor its gaps vary.
    is_constant: Bools
    is_labelled: Bools
    # The values of an ordinal column, rising.
    supports: Lists
    # The cells of a categorical column by falling count, with None for a gap, and those counts.
    levels: Mapping[int, Sequence[Hashable]]
    level_counts: Lists
    # The commonest value, and the share of the rows that hold it. In a continuous column only zero
    # and a gap are counted.
    usual: Floats
    commonest: Floats

    @property
    def has_gaps(self) -> Bools:
        return (self.gaps > 0) & ~self.is_constant

    @cached_property
    def is_used(self) -> Bools:
        return ~self.is_constant & (self.kinds != UNSCORED)

    @property
    def is_categorical(self) -> Bools:
        return self.is_used & (self.kinds == CATEGORICAL)

    @property
    def is_numeric(self) -> Bools:
        return self.is_used & (self.kinds != CATEGORICAL) & (self.high > self.low)

    @property
    def is_many_valued(self) -> Bools:
        """Drawn by adding a residual. The other columns that vary are drawn as classes."""
        return self.is_numeric & ((self.kinds != ORDINAL) | (self.supports.sizes > FEW_LEVELS))

    @property
    def has_classes(self) -> Bools:
        return self.is_used & (~self.is_many_valued | self.has_gaps)

    def stored_levels(self, table: Columns, columns: Ints) -> Lists:
        """The levels of categorical `columns` as `table` holds them, infinite where it cannot."""
        return Lists.of(
            [_stored(self.levels[j], table.storage[j]) for j in columns.tolist()], float
        )

    def coded(self, table: Columns, columns: Ints, kernels: Kernels) -> Floats:
        """These columns, with a level as its place in `levels`, and -1 for a new one."""
        values = table[columns].astype(float, order="C", copy=False)
        if (is_coded := self.is_categorical[columns]).any():
            listed = self.stored_levels(table, columns[is_coded])
            values[is_coded] = kernels.level_codes(values[is_coded], listed)
        return values

    def mismatched(self, table: Columns) -> list[int]:
        """Columns that hold labels on one side and numbers on the other."""
        is_labelled = np.array([storage.form == "labels" for storage in table.storage])
        differing = np.flatnonzero((is_labelled != self.is_labelled) & ~self.is_constant)
        return [column for column in differing.tolist() if not self._shares_levels(table, column)]

    def _shares_levels(self, table: Columns, column: int) -> bool:
        stored = _stored(self.levels.get(column, ()), table.storage[column])
        values = table[column]
        return bool(np.isnan(values).all() or np.isin(values, stored).any())


def _stored(levels: Sequence[Hashable], storage: Storage) -> list[float]:
    codes: dict[Hashable, float] = {None: np.nan}
    if storage.form == "labels":
        codes |= {level: code for code, level in enumerate(storage.levels)}
    else:
        codes |= {level: float(level) for level in levels if isinstance(level, Real | np.bool_)}
    return [codes.get(level, np.inf) for level in levels]


def describe_columns(train: Columns, kinds: Sequence[str], kernels: Kernels) -> ColumnFacts:
    kind, width, summaries = np.array(kinds), train.width, train.summarise(kernels)
    discrete = np.flatnonzero((kind == CATEGORICAL) | (kind == ORDINAL))
    found = train.count_levels(discrete, kernels)
    columns = discrete[Lists(found.offsets, found.values).item_lists]
    in_support = (kind[columns] == ORDINAL) & ~np.isnan(found.values)
    # By count, then by first row: an order that does not depend on the container.
    order = np.lexsort((found.first_rows, -found.counts, columns))
    usual, counts = (
        np.where(summaries.gaps > summaries.zeros, np.nan, 0.0),
        np.maximum(summaries.gaps, summaries.zeros),
    )
    leading = order[found.offsets[:-1]]
    usual[discrete], counts[discrete] = found.values[leading], found.counts[leading]
    order = order[kind[columns[order]] == CATEGORICAL]
    levels = Lists.gathered(columns[order], found.values[order], width)
    return ColumnFacts(
        kinds=kind,
        low=summaries.low,
        high=summaries.high,
        gaps=summaries.gaps,
        mean=summaries.mean,
        deviation=summaries.deviation,
        is_constant=~summaries.varies,
        is_labelled=np.array([storage.form == "labels" for storage in train.storage]),
        supports=Lists.gathered(columns[in_support], found.values[in_support], width),
        levels={
            column: as_cells(levels.get(column), train.storage[column])
            for column in np.flatnonzero(levels.sizes).tolist()
        },
        level_counts=Lists.gathered(columns[order], found.counts[order], width),
        usual=usual,
        commonest=counts / train.rows,
    )
