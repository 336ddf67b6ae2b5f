"""What data frames of every library share: only replaced columns are ever rebuilt."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._backend import RUST, Backend
from .._types import Array, Ints
from .storage import source_rows
from .table import Expansion, Table, Writes

# From this many numeric columns on, building them together beats building them one by one.
_MANY_COLUMNS = 16


class FrameTable(Table):
    def expand(self, rows: Ints, copies: int, backend: Backend = RUST) -> Expansion:
        return _FrameExpansion(self, rows, copies)

    def cells(self, column: int, rows: Ints) -> list[Any]:
        return list(self.gathered_column(column, rows).to_list())

    @abstractmethod
    def to_array(self) -> Array: ...

    @abstractmethod
    def stacked(self, rows: Ints) -> Any:
        """Take these rows, in the form that `with_columns` wants."""

    @abstractmethod
    def gathered_column(self, column: int, rows: Ints) -> Any: ...

    @abstractmethod
    def built_column(self, column: int, values: Array) -> Any:
        """Build a series of `values` with the dtype of `column`."""

    @abstractmethod
    def with_numbers(self, stacked: Any, columns: Ints, values: Array) -> Any:
        """Set numeric `columns` of the first rows of `stacked` to `values`, none of them NaN."""

    @abstractmethod
    def with_columns(self, stacked: Any, rows: int, columns: dict[int, Any], private: bool) -> Any:
        """Swap `columns` into the first `rows` of `stacked`, and share its other columns."""

    def as_rows(self, frame: Any, rows: Ints) -> Any:
        """Give `frame`, which is our own copy, the index and the attributes of these rows."""
        return frame


class _FrameExpansion:
    def __init__(self, table: FrameTable, rows: Ints, copies: int) -> None:
        self._table, self._rows = table, rows
        self._stacked = table.stacked(np.tile(rows, copies))

    def replaced(self, count: int, writes: Writes, *, private: bool) -> Any:
        table, stacked, columns = self._table, self._stacked, {}
        distinct, indices = np.unique(writes.columns, return_inverse=True)
        values = np.tile(
            table.columns[distinct].take(self._rows, axis=1)[:, None], (count, 1)
        ).astype(float)
        values[indices, writes.copies] = writes.values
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
        for index in np.flatnonzero(~together):
            column = int(distinct[index])
            columns[column] = self._column(column, values[index], writes.copies[indices == index])
        frame = table.with_columns(stacked, count * len(self._rows), columns, private)
        return table.as_rows(frame, np.tile(self._rows, count))

    def _column(self, column: int, values: Array, drawn: Ints) -> Any:
        """Build one column from `values`, which are copies by rows. The `drawn` copies are new."""
        table = self._table
        if not table.columns.storage[column].is_numeric:
            # Taking the table's own cells keeps their dtype and their kind of missing value.
            rows = np.tile(self._rows, (len(values), 1))
            rows[drawn] = source_rows(table.columns[column], self._rows, values[drawn])
            if rows.min() >= 0:
                return table.gathered_column(column, rows.ravel())
        return table.built_column(column, values.ravel())


def by_dtype(dtypes: Sequence[Hashable], columns: Ints) -> dict[Any, list[int]]:
    """Group the positions within `columns` by the dtype of their column."""
    groups: dict[Any, list[int]] = {}
    for index, column in enumerate(columns.tolist()):
        groups.setdefault(dtypes[column], []).append(index)
    return groups
