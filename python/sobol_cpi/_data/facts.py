"""What the training rows show of each column: its range, its missing values and its levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from .. import _native
from .._thresholds import FEW_LEVELS
from .._types import Array, Bools, Floats, Ints, Lists, Vectors
from .columns import Columns
from .schema import CATEGORICAL, ORDINAL, UNSCORED
from .storage import Storage, as_cells


@dataclass(frozen=True)
class ColumnFacts:
    """What the training rows show of each column."""

    kinds: Array
    low: Floats
    high: Floats
    missing: Ints
    mean: Floats
    # The standard deviation, once missing values are filled with the mean.
    deviation: Floats
    # It holds one value in all rows, or is missing in all.
    is_constant: Bools
    is_labelled: Bools
    # The values of an ordinal column, rising.
    supports: Lists
    # The values of a categorical column by falling count, as `storage` holds them, and the counts.
    levels: Lists
    storage: Sequence[Storage]
    level_counts: Lists
    # The commonest value, and the share of the rows that hold it. In a continuous column only zero
    # and NaN are counted.
    usual: Floats
    usual_share: Floats

    @cached_property
    def has_missing(self) -> Bools:
        return (self.missing > 0) & ~self.is_constant

    @cached_property
    def is_used(self) -> Bools:
        return ~self.is_constant & (self.kinds != UNSCORED)

    @cached_property
    def is_categorical(self) -> Bools:
        return self.is_used & (self.kinds == CATEGORICAL)

    @cached_property
    def is_nominal(self) -> Bools:
        """Whether each column has over two levels, so that their codes have no order."""
        return self.level_counts.sizes > 2

    @cached_property
    def is_numeric(self) -> Bools:
        return self.is_used & (self.kinds != CATEGORICAL) & (self.high > self.low)

    @cached_property
    def is_many_valued(self) -> Bools:
        """Whether each column is drawn by adding a residual, and not as a class."""
        return self.is_numeric & ((self.kinds != ORDINAL) | (self.supports.sizes > FEW_LEVELS))

    @cached_property
    def has_classes(self) -> Bools:
        return self.is_used & (~self.is_many_valued | self.has_missing)

    def stored_levels(self, table: Columns, columns: Ints) -> Lists:
        """Give the codes that `table` has for the levels of `columns`, or infinity for none."""
        levels = self.levels.take(columns)
        # Whole numbers are the same in any table.
        has_fractions = levels.where(levels.items % 1 > 0).sizes > 0
        may_differ = self.is_labelled[columns] | table.has_form("labels")[columns] | has_fractions
        for index in np.flatnonzero(may_differ).tolist():
            stored = self._stored(table, columns[index])
            levels.get(index)[:] = _after_cast(stored, table, columns[index])
        return levels

    def _stored(self, table: Columns, column: int) -> list[float]:
        levels, storage = (
            as_cells(self.levels.get(column), self.storage[column]),
            table.storage[column],
        )
        codes: dict[Any, float] = {None: np.nan}
        if storage.form == "labels":
            codes |= {level: code for code, level in enumerate(storage.levels)}
        else:
            codes |= {level: float(level) for level in levels if isinstance(level, Real | np.bool_)}
        return [codes.get(level, np.inf) for level in levels]

    def coded(self, table: Columns, columns: Ints) -> Floats:
        """Read `columns` of `table`, with each label as its place in `levels`, or -1 if new."""
        vectors = self.coded_vectors(table, columns)
        return vectors.dense if len(vectors.dense) == len(columns) else vectors.expanded()

    def coded_vectors(self, table: Columns, columns: Ints) -> Vectors:
        """Do as `coded` does, but keep sparse columns sparse. Neither result may be written to."""
        is_coded = self.is_categorical[columns]
        fractional = np.flatnonzero(self._has_fractional_classes[columns]).tolist()
        if not (is_coded.any() or fractional):
            return table.vectors(columns)
        vectors = table.for_kernel(columns)
        listed = self.stored_levels(table, columns[is_coded])
        listed = listed._replace(offsets=listed.offsets[np.append(0, np.cumsum(is_coded))])
        places = np.where(vectors.places < 0, -1, np.cumsum(vectors.places >= 0) - 1)
        vectors = vectors._replace(places=places, **_native.level_codes(vectors, listed))
        # A number with a few fractional values is drawn as classes, which a cast must not rename.
        for index in fractional:
            known, place = self.supports.get(columns[index]), vectors.places[index]
            stored = vectors.values[slice(*vectors.stored_rows.offsets[index : index + 2])]
            values = stored if place < 0 else vectors.dense[place]
            for value, cast in zip(known, _after_cast(known, table, columns[index]), strict=True):
                values[values == cast] = value
        return vectors

    @cached_property
    def _has_fractional_classes(self) -> Bools:
        has_fractions = self.supports.where(self.supports.items % 1 != 0).sizes > 0
        return has_fractions & ~self.is_many_valued

    def mismatched(self, table: Columns) -> list[int]:
        """Find the columns that hold labels in only one of `table` and the training rows."""
        differing = np.flatnonzero(
            (table.has_form("labels") != self.is_labelled) & ~self.is_constant
        )
        return [column for column in differing.tolist() if not self._shares_levels(table, column)]

    def _shares_levels(self, table: Columns, column: int) -> bool:
        stored = self._stored(table, column)
        values = table[column]
        return bool(np.isnan(values).all() or np.isin(values, stored).any())


def _after_cast(levels: Sequence[float] | Floats, table: Columns, column: int) -> Sequence[float]:
    """Find numeric `levels` in a column that may have been cast to another float since."""
    # A whole number either survives a cast, or is an identifier that its neighbour must not match.
    if not any(level % 1 > 0 for level in levels if level != np.inf):
        return list(levels)
    held = np.unique(table[column]).astype(float)
    is_half = table.storage[column].precision is np.float16
    rounding, found = np.finfo(np.float16 if is_half else np.float32).eps, []
    new = held[~np.isin(held, levels) & ~np.isnan(held)]
    for level in levels:
        if len(new) and np.isfinite(level) and level not in held:
            nearest = float(new[np.abs(new - level).argmin()])
            level = nearest if abs(nearest - level) <= rounding * abs(level) else level
        found.append(level)
    return found


def largest_categories(facts: ColumnFacts, least_levels: int, limit: int) -> list[int]:
    """List at most `limit` categories with over `least_levels` levels, the largest first."""
    sizes = facts.level_counts.sizes * facts.is_used
    large = np.flatnonzero(sizes > least_levels)
    return large[np.argsort(-sizes[large], kind="stable")[:limit]].tolist()


def describe_columns(train: Columns, kinds: Sequence[str]) -> ColumnFacts:
    kind, width, summaries = np.array(kinds, dtype=object), train.width, train.summarise()
    is_categorical, is_ordinal = kind == CATEGORICAL, kind == ORDINAL
    discrete = np.flatnonzero(is_categorical | is_ordinal)
    found = train.count_levels(discrete)
    columns = discrete[Lists(found.offsets, found.values).item_lists]
    in_support = is_ordinal[columns] & ~np.isnan(found.values)
    # By count, then by first row: an order that does not depend on the container. Of the many
    # levels of an ordinal column, only the first in that order is needed.
    sizes, most = np.diff(found.offsets), np.maximum.reduceat(found.counts, found.offsets[:-1])
    order = np.flatnonzero(is_categorical[columns] | (found.counts == most.repeat(sizes)))
    order = order[np.lexsort((found.first_rows[order], -found.counts[order], columns[order]))]
    usual = np.where(summaries.missing > summaries.zeros, np.nan, 0.0)
    counts = np.maximum(summaries.missing, summaries.zeros)
    leading = order[np.flatnonzero(np.diff(columns[order], prepend=-1))]
    usual[discrete], counts[discrete] = found.values[leading], found.counts[leading]
    order = order[is_categorical[columns[order]]]
    levels = Lists.gathered(columns[order], found.values[order], width)
    return ColumnFacts(
        kinds=kind,
        low=summaries.low,
        high=summaries.high,
        missing=summaries.missing,
        mean=summaries.mean,
        deviation=summaries.deviation,
        is_constant=~summaries.varies,
        is_labelled=train.has_form("labels"),
        supports=Lists.gathered(columns[in_support], found.values[in_support], width),
        levels=levels,
        storage=train.storage,
        level_counts=Lists.gathered(columns[order], found.counts[order], width),
        usual=usual,
        usual_share=counts / train.rows,
    )
