"""The table as a standardised numeric matrix to condition on."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from .._runtime.memory import require_memory
from .._tables.base import Columns
from .._tables.kinds import CATEGORICAL, UNSCORED
from .._tables.storage import as_cells, recode
from .._types import Array, Floats, Ints

# Beyond this many levels the rarest are pooled, and no column gets more than _MAX_INDICATORS.
_ALL_LEVELS = 64
_MIN_LEVEL_ROWS = 3
_MAX_INDICATORS = 512
_CHUNK_CELLS = 2**17

MISSING_CODE = -2.0


@dataclass
class _Indicators:
    """One design column for each of `codes`."""

    column: int
    codes: Floats


class Design:
    """Numeric columns with gaps filled by the mean, then indicators of levels and of gaps.

    Constant and unscored columns take no part.
    """

    def __init__(self, train: Columns, kinds: Sequence[str]) -> None:
        values, kind = train.values, np.array(kinds)
        gaps = np.isnan(values).sum(axis=1)
        low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        self.has_gaps = (gaps > 0) & (gaps < values.shape[1])
        self.is_constant = ~self.has_gaps & ~(high > low)
        self.low, self.high = low.astype(float), high.astype(float)
        is_used = ~self.is_constant & (kind != UNSCORED)
        self._is_labelled = np.array([storage.form == "labels" for storage in train.storage])
        self._levels: dict[int, list[Hashable]] = {}
        self._numeric = np.flatnonzero(is_used & (kind != CATEGORICAL) & (high > low))
        self._indicators = [
            self._level_indicators(train, column)
            if kind[column] == CATEGORICAL
            else _Indicators(column, np.array([MISSING_CODE]))
            for column in np.flatnonzero(is_used & ((kind == CATEGORICAL) | self.has_gaps)).tolist()
        ]
        spans = (np.full(len(part.codes), part.column) for part in self._indicators)
        self.owners = np.concatenate([self._numeric, *spans])
        self.of_column: list[list[int]] = [[] for _ in kinds]
        for position, owner in enumerate(self.owners.tolist()):
            self.of_column[owner].append(position)
        self.is_numeric = np.isin(np.arange(len(kinds)), self._numeric)
        require_memory(
            32.0 * len(self.owners) * values.shape[1],
            f"Fitting the sampler on {values.shape[1]:,} rows and {len(self.owners):,} columns",
            "Fit on a random sample of the rows.",
        )
        self.centre, self.scale = np.zeros(len(self.owners)), np.ones(len(self.owners))

    def _level_indicators(self, train: Columns, column: int) -> _Indicators:
        distinct, first, counts = np.unique(
            train.values[column], return_index=True, return_counts=True
        )
        # By count, then by first row: an order that does not depend on the container.
        order = np.lexsort((first, -counts))
        self._levels[column] = as_cells(distinct[order], train.storage[column])
        codes = np.where(np.isnan(distinct[order]), MISSING_CODE, np.arange(len(order)))
        frequent = np.count_nonzero(counts >= _MIN_LEVEL_ROWS)
        kept = len(codes) if len(codes) <= _ALL_LEVELS else np.clip(frequent, 1, _MAX_INDICATORS)
        return _Indicators(column, codes[1:] if kept == len(codes) else codes[:kept])

    def codes(self, table: Columns, column: int) -> Floats:
        """The column in terms that training and test rows share, with a code for missing."""
        values = table.values[column].astype(float)
        if column in self._levels:
            values = recode(values, table.storage[column], self._levels[column])
            return np.where(np.isnan(values), MISSING_CODE, values)
        return np.where(np.isnan(values), MISSING_CODE, 0.0)

    def fit_encode(self, train: Columns) -> Floats:
        """Learn each design column's mean and standard deviation, and `encode`."""
        matrix = self._raw(train)
        for chunk in self._chunks(matrix):
            block = matrix[chunk]
            # Dividing by the largest value first keeps squares in range at any scale.
            size = np.fmax.reduce(np.abs(block), axis=1)
            block /= size[:, None]
            gaps = np.isnan(block)
            block[gaps] = 0.0
            mean = block.sum(axis=1) / (block.shape[1] - gaps.sum(axis=1))
            block -= mean[:, None]
            block[gaps] = 0.0
            deviation = np.sqrt(np.einsum("ij,ij->i", block, block) / block.shape[1])
            block /= deviation[:, None]
            self.centre[chunk], self.scale[chunk] = size * mean, size * deviation
        return matrix

    def encode(self, table: Columns) -> Floats:
        """Design columns by rows."""
        matrix = self._raw(table)
        for chunk in self._chunks(matrix):
            block = matrix[chunk]
            block -= self.centre[chunk, None]
            block /= self.scale[chunk, None]
            block[np.isnan(block)] = 0.0
        return matrix

    def in_units(self, matrix: Floats) -> Floats:
        """Undo the standardisation."""
        return matrix * self.scale[:, None] + self.centre[:, None]

    def mismatched(self, table: Columns) -> Ints:
        """Columns that hold labels on one side and numbers on the other."""
        is_labelled = np.array([storage.form == "labels" for storage in table.storage])
        differing = np.flatnonzero((is_labelled != self._is_labelled) & ~self.is_constant)
        return differing[[not self._shares_levels(table, j) for j in differing.tolist()]]

    def _shares_levels(self, table: Columns, column: int) -> bool:
        if np.isnan(table.values[column]).all():
            return True
        return column in self._levels and bool((self.codes(table, column) >= 0).any())

    def _raw(self, table: Columns) -> Floats:
        matrix = np.empty((len(self.owners), table.values.shape[1]))
        numeric = matrix[: len(self._numeric)]
        for chunk in self._chunks(numeric):
            numeric[chunk] = gather(table.values, self._numeric[chunk])
        start = len(self._numeric)
        for part in self._indicators:
            matrix[start : start + len(part.codes)] = (
                self.codes(table, part.column) == part.codes[:, None]
            )
            start += len(part.codes)
        return matrix

    @staticmethod
    def _chunks(matrix: Floats) -> list[slice]:
        step = max(8, _CHUNK_CELLS // matrix.shape[1])
        return [slice(start, start + step) for start in range(0, len(matrix), step)]


def gather(values: Array, positions: Ints) -> Floats:
    """``values[positions]`` in C order, not to be written to: a run may come back as a view."""
    is_run = len(positions) > 0 and (np.diff(positions) == 1).all()
    chosen = values[positions[0] : positions[-1] + 1] if is_run else values[positions]
    return np.ascontiguousarray(chosen, dtype=float)
