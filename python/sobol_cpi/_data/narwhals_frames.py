"""polars frames, and any other eager frame that narwhals knows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._types import Array, Floats, Ints
from .columns import Columns, DenseColumns
from .frames import FrameTable, by_dtype
from .storage import (
    FLOAT16,
    FLOAT32,
    FLOAT64,
    INTEGER,
    OPAQUE,
    OTHER,
    Storage,
    as_cells,
    integer_storage,
    read_cells,
)
from .table import Table

# By name, since older versions of narwhals have no Float16.
_NARROW_FLOATS = {"Float16": FLOAT16, "Float32": FLOAT32}


class NarwhalsTable(FrameTable):
    def __init__(self, native: Any, argument: str) -> None:
        super().__init__(native, tuple(nw.from_native(native).columns), argument)

    @property
    def _frame(self) -> Any:
        return nw.from_native(self.native, eager_only=True)

    def _read(self) -> Columns:
        frame = self._frame
        dtypes = frame.schema.dtypes()
        if (types := set(map(type, dtypes))) in ({nw.Float64}, {nw.Float32}):
            precision = FLOAT32 if nw.Float32 in types else FLOAT64
            return DenseColumns(frame.to_numpy().T, [precision] * self.n_columns)
        values, storage = np.empty((self.n_columns, self.n_rows)), [FLOAT64] * self.n_columns
        is_plain = np.array([dtype.is_float() or dtype.is_integer() for dtype in dtypes])
        if is_plain.any():
            values[is_plain] = frame[:, np.flatnonzero(is_plain).tolist()].to_numpy().T
        for column, dtype in enumerate(dtypes):
            if not is_plain[column]:
                values[column], storage[column] = _read_series(frame[:, column])
            elif dtype.is_integer():
                storage[column] = integer_storage(values[column], partial(self._cells, column))
            else:
                storage[column] = _NARROW_FLOATS.get(type(dtype).__name__, FLOAT64)
        return DenseColumns(values, storage)

    def _cells(self, column: int) -> list[Any]:
        return self._frame[:, column].to_list()

    def take(self, rows: Ints) -> Table:
        return NarwhalsTable(self.stacked(rows).to_native(), self.argument)

    def select(self, columns: Sequence[int]) -> Table:
        return NarwhalsTable(self._frame[:, list(columns)].to_native(), self.argument)

    def copy(self) -> Any:
        # Arrow memory is immutable or copied on write, so a new handle is enough.
        return self._frame.clone().to_native()

    def equals(self, native: Any) -> bool:
        return True

    def to_array(self) -> Array:
        return self._frame.to_numpy()

    def stacked(self, rows: Ints) -> Any:
        return self._frame[rows]

    def gathered_column(self, column: int, rows: Ints) -> Any:
        return self._frame.get_column(self.labels[column])[rows]

    def built_column(self, column: int, values: Array) -> Any:
        original = self._frame.get_column(self.labels[column])
        storage = self.columns.storage[column]
        backend = original.implementation
        if not storage.is_numeric:
            cells = as_cells(values, storage)
            return nw.new_series(original.name, cells, backend=backend).cast(original.dtype)
        marks_missing_as_null = original.null_count() or storage.form == "integer"
        numbers = (
            as_cells(values, storage)
            if marks_missing_as_null and np.isnan(values).any()
            else values
        )
        return nw.new_series(original.name, numbers, nw.Float64, backend=backend).cast(
            original.dtype
        )

    def with_numbers(self, stacked: Any, columns: Ints, values: Array) -> Any:
        names = [self.labels[column] for column in columns]
        parts = [stacked.drop(names).head(values.shape[1])] if len(names) < self.n_columns else []
        for dtype, indices in by_dtype(stacked.schema.dtypes(), columns).items():
            part = nw.from_numpy(
                values[indices].T,
                [names[index] for index in indices],
                backend=stacked.implementation,
            )
            parts.append(part if dtype == nw.Float64 else part.select(nw.all().cast(dtype)))
        return nw.concat(parts, how="horizontal")[:, list(self.labels)]

    def with_columns(self, stacked: Any, rows: int, columns: dict[int, Any], private: bool) -> Any:
        head = stacked if rows == len(stacked) else stacked.head(rows)
        return (head.with_columns(*columns.values()) if columns else head).to_native()


def _read_series(series: Any) -> tuple[Floats, Storage]:
    dtype = series.dtype
    if dtype == nw.Boolean:
        return series.cast(nw.Float64).to_numpy(), INTEGER
    if dtype in (nw.Date, nw.Datetime, nw.Duration):
        is_span = dtype == nw.Duration
        ticks = series.dt.total_microseconds() if is_span else series.dt.timestamp("us")
        return ticks.cast(nw.Float64).to_numpy() / 1e6, OPAQUE
    if dtype.is_nested():
        return np.zeros(len(series)), OTHER
    if dtype == nw.Enum:
        return read_cells(series.to_list(), dtype.categories)
    values, storage = read_cells(series.to_list())
    return values, replace(storage, declared=dtype == nw.Categorical)
