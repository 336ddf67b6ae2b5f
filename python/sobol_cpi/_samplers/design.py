"""The table as a standardised numeric matrix to condition on."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._records import Lists
from .._runtime.memory import require_memory
from .._tables.base import Columns
from .._types import Array, Floats, Ints
from .columns import ColumnFacts

# Beyond this many levels, only those with a few rows get an indicator, and at most 512 of them:
# the others could not be learnt, and the Gram matrix grows as the square.
_ALL_LEVELS, _MIN_LEVEL_ROWS, _MAX_INDICATORS = 64, 3, 512
# Passes over this many cells stay in the cache.
_CHUNK_CELLS = 2**16


@dataclass(frozen=True)
class Design:
    """Numbers with their gaps filled by the mean, then indicators of levels and of gaps.

    Constant and unscored columns take no part.
    """

    facts: ColumnFacts
    # By position.
    position_columns: Ints
    centre: Floats
    scale: Floats
    # For each indicator, its place among the levels of all columns; one past them, for a gap.
    indicated: Ints

    @cached_property
    def column_positions(self) -> Lists:
        positions = np.arange(len(self.position_columns))
        return Lists.gathered(self.position_columns, positions, len(self.facts.kinds))

    @property
    def commonest(self) -> Floats:
        """By position, the share of the rows that hold its commonest value, if it is discrete."""
        numbers = len(self.centre) - len(self.indicated)
        shares = np.maximum(self.centre[numbers:], 1 - self.centre[numbers:])
        return np.concatenate([self.facts.commonest[self.position_columns[:numbers]], shares])

    def encode(self, table: Columns) -> Floats:
        """Positions by rows."""
        matrix = np.empty((len(self.centre), table.values.shape[1]))
        numbers, indicators = np.split(np.arange(len(matrix)), [len(matrix) - len(self.indicated)])
        for chunk in _chunks(numbers, matrix.shape[1]):
            block = matrix[chunk[0] : chunk[-1] + 1]
            np.subtract(
                gather(table.values, self.position_columns[chunk]),
                self.centre[chunk, None],
                out=block,
            )
            block /= self.scale[chunk, None]
            np.copyto(block, 0.0, where=np.isnan(block))
        levels = self.facts.stored_levels(table, np.flatnonzero(self.facts.level_counts.sizes))
        wanted = np.append(levels.items, np.nan)[self.indicated]
        for chunk in _chunks(indicators, matrix.shape[1]):
            block, level = matrix[chunk[0] : chunk[-1] + 1], wanted[chunk - len(numbers)]
            values = table.values[self.position_columns[chunk]]
            holds = values == level[:, None]
            holds[np.isnan(level)] = np.isnan(values[np.isnan(level)])
            np.subtract(holds, self.centre[chunk, None], out=block)
            block *= 1 / self.scale[chunk, None]
        return matrix

    def standardised(self, values: Floats, positions: Ints) -> Floats:
        return (values - self.centre[positions, None]) / self.scale[positions, None]

    def in_units(self, values: Floats, positions: Ints) -> Floats:
        """Undo the standardisation of these positions."""
        scaled = values * self.scale[positions, None]
        scaled += self.centre[positions, None]
        return scaled


def fit_design(train: Columns, facts: ColumnFacts) -> Design:
    rows, counts = train.values.shape[1], facts.level_counts
    numeric = np.flatnonzero(facts.is_numeric)
    levels = _levels_with_indicators(facts)
    gappy = np.flatnonzero(facts.is_used & ~facts.is_categorical & facts.has_gaps)
    columns = np.concatenate([counts.item_lists[levels], gappy])
    order = np.argsort(columns, kind="stable")
    require_memory(
        32.0 * (len(numeric) + len(columns)) * rows,
        f"Fitting the sampler on {rows:,} rows and {len(numeric) + len(columns):,} columns",
        "Fit on a random sample of the rows.",
    )
    shares = np.concatenate([counts.items[levels], facts.gaps[gappy]])[order] / rows
    centre, scale = _moments(train, numeric, facts)
    return Design(
        facts,
        position_columns=np.concatenate([numeric, columns[order]]),
        centre=np.concatenate([centre, shares]),
        scale=np.concatenate([scale, np.sqrt(shares * (1 - shares))]),
        indicated=np.concatenate([levels, np.full(len(gappy), len(counts.items))])[order],
    )


def _levels_with_indicators(facts: ColumnFacts) -> Ints:
    """Where all levels of a column are kept, the first is implied by the others."""
    counts, columns = facts.level_counts, facts.level_counts.item_lists
    ranks = np.arange(len(columns)) - counts.offsets[columns]
    frequent = counts.where(counts.items >= _MIN_LEVEL_ROWS).sizes.clip(1, _MAX_INDICATORS)
    kept = np.where(counts.sizes <= _ALL_LEVELS, counts.sizes, frequent)
    is_implied = (ranks == 0) & (kept == counts.sizes)[columns]
    return np.flatnonzero((ranks < kept[columns]) & ~is_implied & facts.is_used[columns])


def _moments(train: Columns, columns: Ints, facts: ColumnFacts) -> tuple[Floats, Floats]:
    """The means, and the standard deviations once gaps are filled with them."""
    rows = train.values.shape[1]
    centre, scale = np.zeros((2, len(facts.kinds)))
    for chunk in _chunks(columns, rows):
        # Dividing by the largest value first keeps squares in range at any scale.
        size = np.maximum(np.abs(facts.low[chunk]), np.abs(facts.high[chunk]))
        block = gather(train.values, chunk) / size[:, None]
        gaps = np.isnan(block)
        np.copyto(block, 0.0, where=gaps)
        mean = block.sum(axis=1) / (rows - facts.gaps[chunk])
        block -= mean[:, None]
        np.copyto(block, 0.0, where=gaps)
        centre[chunk] = size * mean
        scale[chunk] = size * np.sqrt(np.einsum("ij,ij->i", block, block) / rows)
    return centre[columns], scale[columns]


def _chunks(indices: Ints, rows: int) -> Iterator[Ints]:
    step = max(8, _CHUNK_CELLS // rows)
    return (indices[start : start + step] for start in range(0, len(indices), step))


def gather(values: Array, positions: Ints) -> Floats:
    """``values[positions]`` in C order, not to be written to: a run may come back as a view."""
    is_run = len(positions) > 0 and (np.diff(positions) == 1).all()
    chosen = values[positions[0] : positions[-1] + 1] if is_run else values[positions]
    return np.ascontiguousarray(chosen, dtype=float)
