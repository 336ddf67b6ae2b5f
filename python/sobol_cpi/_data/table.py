"""The interface to any container of rows and columns, and its form for numpy arrays.

A new container subclasses `Table`, and is named in `containers.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._backend import RUST, Backend
from .._runtime.memory import batch_bytes, require_memory
from .._runtime.messages import listing
from .._types import Array, Ints
from .columns import Columns, DenseColumns
from .storage import (
    OPAQUE,
    as_cells,
    float_storage,
    integer_storage,
    read_cells,
    seconds,
    source_rows,
)

# Gathered rows are still in the cache when the model reads them, if they have this many cells. But
# with fewer rows than this, the fixed cost of a call would count.
_CACHED_CELLS, _FEW_ROWS = 2**21, 2048


class Writes(NamedTuple):
    """New cells: column ``columns[w]`` of stacked copy ``copies[w]`` gets ``values[w]``."""

    copies: Ints
    columns: Ints
    values: Array


class Expansion(Protocol):
    """Stacked copies of some rows, reused from one model call to the next."""

    def replaced(self, count: int, writes: Writes, *, private: bool) -> Any:
        """Give the first `count` copies with `writes` applied, in the model's container.

        Unless `private`, the result is valid until the next call and must not be written to.
        """


class Table(ABC):
    """The user's data, which is never written to."""

    def __init__(self, native: Any, names: tuple[Hashable, ...] | None, argument: str) -> None:
        self.native, self.names, self.argument = native, names, argument
        self.n_rows, self.n_columns = native.shape

    @cached_property
    def labels(self) -> tuple[str, ...]:
        if self.names is None:
            return tuple([f"x{column}" for column in range(self.n_columns)])
        return tuple(map(str, self.names))

    @property
    def n_cells(self) -> int:
        """The number of cells that are stored."""
        return int(self.n_rows * self.n_columns)

    @property
    def batch_rows(self) -> int:
        """The most rows that a model is given at once."""
        return max(1, batch_bytes() // (8 * self.n_columns))

    @property
    def edited_rows(self) -> int:
        """The most rows to ask of `edited` at once."""
        return self.batch_rows

    @cached_property
    def columns(self) -> Columns:
        require_memory(
            16.0 * self.n_cells,
            f"Reading {self.argument} ({self.n_rows:,} rows, {self.n_columns:,} columns)",
            "Pass a random sample of the rows.",
        )
        columns = self._read()
        if len(infinite := columns.infinite()):
            names = listing(self.labels[j] for j in infinite)
            raise ValueError(
                f"{self.argument} holds infinite values in column {names}. "
                "Replace them with finite numbers, or with NaN if the model accepts missing values."
            )
        return columns

    def pack_columns(self) -> None:
        """Make each column contiguous, for a table whose columns will be read many times."""
        self.columns = self.columns.packed()

    def __getstate__(self) -> dict[str, Any]:
        # A worker can read the numbers again, which halves what it is sent.
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    @abstractmethod
    def _read(self) -> Columns: ...

    @abstractmethod
    def take(self, rows: Ints) -> "Table":
        """Select rows by position."""

    @abstractmethod
    def select(self, columns: Sequence[int]) -> "Table":
        """Select columns by position."""

    @abstractmethod
    def copy(self) -> Any:
        """Copy the container, so that it is safe to hand to a model that writes into it."""

    @abstractmethod
    def equals(self, native: Any) -> bool:
        """Tell whether a result of `copy` is still as it was."""

    @abstractmethod
    def expand(self, rows: Ints, copies: int, backend: Backend = RUST) -> Expansion:
        """Stack this many `copies` of some rows, to write draws into."""

    def edited(self, rows: Ints, places: Ints, columns: Ints, values: Array) -> Any:
        """Copy these `rows`, and put ``values[k]`` in ``columns[k]`` of copy ``places[k]``."""
        distinct = np.flatnonzero(np.bincount(columns))
        cells = self.columns[distinct].take(rows, axis=1).astype(float, copy=False)
        cells[np.searchsorted(distinct, columns), places] = values
        writes = Writes(np.zeros_like(distinct), distinct, cells)
        return self.expand(rows, 1).replaced(1, writes, private=True)

    def cells(self, column: int, rows: Ints) -> list[Any]:
        """Give some cells of a column as the container holds them, such as dates."""
        return list(self.native[rows, column])

    def _selected_names(self, columns: Sequence[int]) -> tuple[Hashable, ...] | None:
        return None if self.names is None else tuple(self.names[j] for j in columns)


class ArrayTable(Table):
    def __init__(self, native: Array, names: tuple[Hashable, ...] | None, argument: str) -> None:
        if native.dtype.kind not in "fiubOUSMm":
            raise ValueError(
                f"{argument} has dtype {native.dtype}, which is not supported. "
                "Pass real numbers, labels or dates."
            )
        super().__init__(native, names, argument)

    def _read(self) -> Columns:
        dtype, cells = self.native.dtype, self.native.T
        if dtype.kind == "f":
            values = cells if dtype in (np.float32, np.float64) else cells.astype(float)
            return DenseColumns(values, [float_storage(dtype.itemsize)] * self.n_columns)
        if dtype.kind in "iub":
            values = cells.astype(float, order="C")
            pairs = zip(values, cells, strict=True)
            return DenseColumns(
                values, [integer_storage(column, own.tolist) for column, own in pairs]
            )
        if dtype.kind in "Mm":
            return DenseColumns(seconds(cells), [OPAQUE] * self.n_columns)
        read = [read_cells(column.tolist()) for column in cells]
        return DenseColumns(
            np.array([values for values, _ in read]), [storage for _, storage in read]
        )

    def take(self, rows: Ints) -> Table:
        return ArrayTable(self.native[rows], self.names, self.argument)

    def select(self, columns: Sequence[int]) -> Table:
        selected = np.take(self.native, columns, axis=1)
        return ArrayTable(selected, self._selected_names(columns), self.argument)

    def copy(self) -> Any:
        return self.native.copy(order="K")

    def equals(self, native: Any) -> bool:
        if self.native.dtype.kind == "f" and np.array_equal(native, self.native):
            return True
        # Bytes, so that NaN equals NaN and objects are compared by identity.
        return bool(native.tobytes() == self.native.tobytes())

    def expand(self, rows: Ints, copies: int, backend: Backend = RUST) -> Expansion:
        if self.native.dtype in (np.float32, np.float64):
            return FloatExpansion(self.native[rows], copies, backend, lambda array: array)
        return _CellExpansion(self, rows, copies)

    @property
    def edited_rows(self) -> int:
        return min(self.batch_rows, max(_CACHED_CELLS // self.n_columns, _FEW_ROWS))

    def edited(self, rows: Ints, places: Ints, columns: Ints, values: Array) -> Any:
        if not self._holds_numbers:
            return super().edited(rows, places, columns, values)
        copied = self._by_rows.take(rows, axis=0)
        copied[places, columns] = values
        return copied

    @cached_property
    def _holds_numbers(self) -> bool:
        is_numeric = self.columns.of_storage(lambda storage: storage.is_numeric)
        return self.native.dtype != object and bool(is_numeric.all())

    @cached_property
    def _by_rows(self) -> Array:
        return np.ascontiguousarray(self.native)


class _Buffer:
    def __init__(self, source: Array, copies: int) -> None:
        self._source = source
        self._buffer = np.empty((copies, *source.shape), dtype=source.dtype)
        self._buffer[:] = source
        self._stale = np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)

    def _handed_over(self, count: int, private: bool) -> Array:
        # Locking the owner, not just the view, stops a library from unlocking the view again.
        self._buffer.flags.writeable = False
        stacked = self._buffer[:count].reshape(-1, self._source.shape[1])
        return stacked.copy() if private else stacked


class FloatExpansion(_Buffer):
    """One float buffer, which `wrap` presents as the model's container without a copy."""

    def __init__(
        self, source: Array, copies: int, backend: Backend, wrap: Callable[[Array], Any]
    ) -> None:
        super().__init__(source, copies)
        self._backend, self._wrap = backend, wrap

    def replaced(self, count: int, writes: Writes, *, private: bool) -> Any:
        copies, columns = self._stale
        distinct, inverse = np.unique(columns, return_inverse=True)
        self._buffer.flags.writeable = True
        self._backend.write_columns(
            self._buffer,
            np.concatenate([copies, writes.copies]),
            np.concatenate([columns, writes.columns]),
            np.concatenate([self._source.T[distinct][inverse], writes.values]),
        )
        self._stale = writes.copies, writes.columns
        return self._wrap(self._handed_over(count, private))


class _CellExpansion(_Buffer):
    def __init__(self, table: Table, rows: Ints, copies: int) -> None:
        super().__init__(table.native[rows], copies)
        self._table, self._rows = table, rows

    def replaced(self, count: int, writes: Writes, *, private: bool) -> Any:
        self._buffer.flags.writeable = True
        copies, columns = self._stale
        self._buffer[copies, :, columns] = self._source.T[columns]
        for copy, column, values in zip(*writes, strict=True):
            self._buffer[copy, :, column] = self._cells(column, values)
        self._stale = writes.copies, writes.columns
        return self._handed_over(count, private)

    def _cells(self, column: int, values: Array) -> Any:
        storage = self._table.columns.storage[column]
        if storage.is_numeric:
            return values
        rows = source_rows(self._table.columns[column], self._rows, values)
        return self._table.native[rows, column] if rows.min() >= 0 else as_cells(values, storage)
