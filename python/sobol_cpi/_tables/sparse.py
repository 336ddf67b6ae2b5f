"""scipy sparse matrices: held densely inside, and handed to the model as they came."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.api import Kernels
from .._types import Bools, Ints
from .arrays import ArrayTable
from .base import Columns, Expansion, Table, Writes

MAX_CELLS = 50_000_000


class SparseTable(Table):
    def __init__(
        self, native: Any, names: tuple[Hashable, ...] | None, argument: str, absent: float
    ) -> None:
        """`absent` is what the model takes a cell for that is not stored: zero, or missing."""
        super().__init__(native, names, argument)
        self.absent = absent
        if (cells := self.n_rows * self.n_columns) > MAX_CELLS:
            raise ValueError(
                f"{argument} is sparse with {cells:,} cells (rows times columns), and the limit is "
                f"{MAX_CELLS:,}, as conditional sampling works on dense columns. Pass fewer rows, "
                f"or pass {argument}.toarray() if its {8 * cells / 1e9:,.1f} GB fit in memory."
            )

    def _read(self) -> Columns:
        dense = ArrayTable(self.native.toarray(), self.names, self.argument).columns
        if self.absent == 0:
            return dense
        return Columns(np.where(_is_stored(self.native), dense.values, np.nan), dense.storage)

    def take(self, rows: Ints) -> Table:
        taken = self.native.tocsr()[rows].asformat(self.native.format)
        return SparseTable(taken, self.names, self.argument, self.absent)

    def select(self, columns: Sequence[int]) -> Table:
        selected = self.native.tocsr()[:, columns].asformat(self.native.format)
        return SparseTable(selected, self._selected_names(columns), self.argument, self.absent)

    def copy(self) -> Any:
        return self.native.copy()

    def equals(self, native: Any) -> bool:
        # Every call gets a new matrix, so what the model does to it cannot matter.
        return True

    def expand(self, rows: Ints, copies: int, kernels: Kernels) -> Expansion:
        return _SparseExpansion(self, rows)


def _is_stored(matrix: Any) -> Bools:
    """Columns by rows."""
    entries, is_stored = matrix.tocoo(), np.zeros(matrix.shape[::-1], dtype=bool)
    is_stored[entries.col, entries.row] = True
    return is_stored


class _SparseExpansion:
    """A model may tell a stored zero from an absent cell, so an unchanged cell stays as it was."""

    def __init__(self, table: SparseTable, rows: Ints) -> None:
        self._table, self._rows = table, rows
        self._entries = table.native.tocsr()[rows].tocoo()
        self._is_stored = _is_stored(table.native)

    def replaced(self, count: int, writes: Writes, *, private: bool) -> Any:
        entries, (rows, width) = self._entries, self._entries.shape
        is_kept = np.ones((count, width), dtype=bool)
        is_kept[writes.copies, writes.columns] = False
        copies, kept = np.nonzero(is_kept[:, entries.col])
        write, row = np.nonzero(self._to_store(writes))
        cells = np.concatenate(
            [entries.data[kept], writes.values[write, row].astype(entries.dtype)]
        )
        places = (
            np.concatenate([copies * rows + entries.row[kept], writes.copies[write] * rows + row]),
            np.concatenate([entries.col[kept], writes.columns[write]]),
        )
        # Some models take only 32-bit indices, which a batch never outgrows.
        narrow = tuple(place.astype(np.int32) for place in places)
        return type(self._table.native)(sparse.coo_array((cells, narrow), (count * rows, width)))

    def _to_store(self, writes: Writes) -> Bools:
        if self._table.absent != 0:
            return ~np.isnan(writes.values)
        own, is_stored = self._table.columns.values[writes.columns], self._is_stored[writes.columns]
        # A new zero is stored if most zeros of its column are.
        stores_zeros = 2 * (is_stored & (own == 0)).sum(axis=1) > (own == 0).sum(axis=1)
        is_zero = own[:, self._rows] == 0
        zeros = np.where(is_zero, is_stored[:, self._rows], stores_zeros[:, None])
        return (writes.values != 0) | zeros
