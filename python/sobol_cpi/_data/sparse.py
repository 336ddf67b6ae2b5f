"""scipy sparse matrices, which are handed to the model in the format that they came in."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._backend import RUST, Backend
from .._runtime.memory import batch_bytes
from .._types import Array, Bools, Ints
from .columns import Columns, differ
from .sparse_columns import SparseColumns
from .storage import EXACT_INTEGERS, INTEGER, float_storage, read_cells
from .table import Expansion, Table, Writes

# A stored entry, and its share of the arrays that a batch is built from.
_ENTRY_BYTES = 32


class SparseTable(Table):
    """A sparse matrix. The model takes a cell that is not stored for `absent`: zero, or NaN."""

    def __init__(
        self, native: Any, names: tuple[Hashable, ...] | None, argument: str, absent: float
    ) -> None:
        if native.dtype.kind not in "fiub":
            raise ValueError(
                f"{argument} has dtype {native.dtype}, which is not supported. Pass real numbers."
            )
        super().__init__(native, names, argument)
        self.absent = absent

    @property
    def n_cells(self) -> int:
        return int(self.native.nnz)

    @property
    def batch_rows(self) -> int:
        """The most rows in one call. A model may make them dense, so the table's length caps it."""
        fitting = batch_bytes() * self.n_rows // (_ENTRY_BYTES * max(self.n_cells, 1))
        return max(super().batch_rows, min(fitting, self.n_rows))

    @cached_property
    def _by_rows(self) -> sparse.csr_array:
        """A private copy in canonical form."""
        matrix = sparse.csr_array(self.native, copy=True)
        matrix.sum_duplicates()
        return matrix

    def _read(self) -> Columns:
        cells, dtype = self._by_rows.T.tocsr(), self.native.dtype
        storage = [float_storage(dtype.itemsize) if dtype.kind == "f" else INTEGER] * self.n_columns
        numbers = cells.astype(float)
        if dtype.kind != "f":
            huge = np.flatnonzero(np.abs(numbers.data) >= EXACT_INTEGERS)
            for column in np.unique(np.searchsorted(cells.indptr, huge, "right") - 1):
                storage[column] = read_cells(cells[[column]].data.tolist())[1]
        return SparseColumns(numbers, self.absent, storage)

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

    def expand(self, rows: Ints, copies: int, backend: Backend = RUST) -> Expansion:
        return _SparseExpansion(self, rows)

    def edited(self, rows: Ints, places: Ints, columns: Ints, values: Array) -> Any:
        old, width = self._by_rows[rows].tocoo(), self.n_columns
        suspects = np.flatnonzero((np.bincount(columns, minlength=width) > 0)[old.col])
        cells = old.row[suspects].astype(np.int64) * width + old.col[suspects]
        is_kept = np.ones(old.nnz, dtype=bool)
        is_kept[suspects] = ~np.isin(cells, places * width + columns, kind="sort")
        is_stored = differ(values, np.array(self.absent)) | self._stores_zeros[columns]

        def joined(kept: Array, new: Array, dtype: Any) -> Array:
            return np.concatenate([kept[is_kept], new[is_stored]], dtype=dtype, casting="unsafe")

        # Some models take only 32-bit indices.
        index = np.int32 if width < 2**31 else np.int64
        where = joined(old.row, places, index), joined(old.col, columns, index)
        matrix = sparse.coo_array((joined(old.data, values, old.dtype), where), old.shape)
        return type(self.native)(matrix)

    def emptied(self, columns: Sequence[int]) -> Any:
        """Copy the matrix without the entries of some columns."""
        old = self._by_rows.tocoo()
        is_kept = ~np.isin(old.col, columns)
        where = old.row[is_kept], old.col[is_kept]
        return type(self.native)(sparse.coo_array((old.data[is_kept], where), old.shape))

    @cached_property
    def _stores_zeros(self) -> Bools:
        """Whether a new zero is stored in each column. It is if most of the column's zeros are."""
        matrix, width = self._by_rows, self.n_columns
        zeros = np.bincount(matrix.indices[matrix.data == 0], minlength=width)
        absent = self.n_rows - np.bincount(matrix.indices, minlength=width)
        return (zeros > absent) & (self.absent == 0)


class _SparseExpansion:
    """Copies of sparse rows. Unchanged cells stay as they are, since a stored zero may matter."""

    def __init__(self, table: SparseTable, rows: Ints) -> None:
        self._table, self._rows = table, rows

    def replaced(self, count: int, writes: Writes, *, private: bool) -> Any:
        table, rows = self._table, self._rows
        own = table.columns.select(writes.columns).take(rows)[:]
        write, row = np.nonzero(differ(writes.values, own))
        places, values = writes.copies[write] * len(rows) + row, writes.values[write, row]
        return table.edited(np.tile(rows, count), places, writes.columns[write], values)
