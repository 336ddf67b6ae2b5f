"""What data frames of every library share: only replaced columns are ever rebuilt."""

from abc import abstractmethod
from typing import Any

import numpy as np

from .._kernels import Kernels
from .._types import Array, Ints
from .base import Expansion, Table, Writes
from .storage import rows_holding


class FrameTable(Table):
    def expand(self, rows: Ints, copies: int, kernels: Kernels) -> Expansion:
        return _FrameExpansion(self, rows, copies)

    @abstractmethod
    def to_array(self) -> Array: ...

    @abstractmethod
    def stacked(self, rows: Ints) -> Any:
        """These rows, as `with_columns` wants them."""

    @abstractmethod
    def gathered_column(self, column: int, rows: Ints) -> Any: ...

    @abstractmethod
    def built_column(self, column: int, values: Array) -> Any:
        """`values` in the dtype of `column`."""

    @abstractmethod
    def with_columns(self, stacked: Any, rows: int, columns: dict[int, Any], private: bool) -> Any:
        """The first `rows` of `stacked` with `columns` swapped in, sharing the others."""


class _FrameExpansion:
    def __init__(self, table: FrameTable, rows: Ints, copies: int) -> None:
        self._table, self._rows = table, rows
        self._stacked = table.stacked(np.tile(rows, copies))

    def replaced(self, count: int, writes: Writes, *, private: bool) -> Any:
        columns = {}
        for column in np.unique(writes.columns).tolist():
            own = writes.columns == column
            columns[column] = self._column(column, count, writes.copies[own], writes.values[own])
        return self._table.with_columns(self._stacked, count * len(self._rows), columns, private)

    def _column(self, column: int, count: int, copies: Ints, drawn: Array) -> Any:
        table, original = self._table, self._table.columns.values[column]
        rows = np.tile(self._rows, (count, 1))
        values = original[rows].astype(float)
        values[copies] = drawn
        if not table.columns.storage[column].is_numeric:
            # Taking the table's own cells keeps their dtype and their kind of missing value.
            rows[copies] = rows_holding(original, drawn)
            if rows.min() >= 0:
                return table.gathered_column(column, rows.ravel())
        return table.built_column(column, values.ravel())
