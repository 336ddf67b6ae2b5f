"""What data frames of every library share: only replaced columns are ever rebuilt."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._kernels.api import Kernels
from .._types import Array, Ints
from .base import Expansion, Table, Writes
from .storage import source_rows

# From this many numeric columns on, building them together beats building them one by one.
_MANY_COLUMNS = 16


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
    def with_numbers(self, stacked: Any, columns: Ints, values: Array) -> Any:
        """The first rows of `stacked` with numeric `columns` set to `values`, which has no gaps."""

    @abstractmethod
    def with_columns(self, stacked: Any, rows: int, columns: dict[int, Any], private: bool) -> Any:
        """The first `rows` of `stacked` with `columns` swapped in, sharing the others."""

    def as_rows(self, frame: Any, rows: Ints) -> Any:
        """`frame`, which is ours, with whatever the table holds about these rows besides cells."""
        return frame


class _FrameExpansion:
    def __init__(self, table: FrameTable, rows: Ints, copies: int) -> None:
        self._table, self._rows = table, rows
        self._stacked = table.stacked(np.tile(rows, copies))

    def replaced(self, count: int, writes: Writes, *, private: bool) -> Any:
        table, stacked, columns = self._table, self._stacked, {}
        distinct, slots = np.unique(writes.columns, return_inverse=True)
        values = np.tile(
            table.columns[distinct].take(self._rows, axis=1)[:, None], (count, 1)
        ).astype(float)
        values[slots, writes.copies] = writes.values
        is_number = np.array(
            [table.columns.storage[column].is_numeric for column in distinct.tolist()]
        )
        together = is_number & ~np.isnan(values).any(axis=(1, 2))
        if together.sum() >= _MANY_COLUMNS:
            stacked = table.with_numbers(
                stacked, distinct[together], values[together].reshape(together.sum(), -1)
            )
        else:
            together[:] = False
        for slot in np.flatnonzero(~together):
            column = int(distinct[slot])
            columns[column] = self._column(column, values[slot], writes.copies[slots == slot])
        frame = table.with_columns(stacked, count * len(self._rows), columns, private)
        return table.as_rows(frame, np.tile(self._rows, count))

    def _column(self, column: int, values: Array, drawn: Ints) -> Any:
        """`values` is copies by rows, of which the copies `drawn` are new."""
        table = self._table
        if not table.columns.storage[column].is_numeric:
            # Taking the table's own cells keeps their dtype and their kind of missing value.
            rows = np.tile(self._rows, (len(values), 1))
            rows[drawn] = source_rows(table.columns[column], self._rows, values[drawn])
            if rows.min() >= 0:
                return table.gathered_column(column, rows.ravel())
        return table.built_column(column, values.ravel())


def by_dtype(dtypes: Sequence[Hashable], columns: Ints) -> dict[Any, list[int]]:
    """Positions within `columns`, grouped by their dtype."""
    groups: dict[Any, list[int]] = {}
    for slot, column in enumerate(columns.tolist()):
        groups.setdefault(dtypes[column], []).append(slot)
    return groups
