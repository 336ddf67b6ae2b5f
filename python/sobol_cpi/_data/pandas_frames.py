"""pandas frames, which are handled through pandas' own blocks to keep wide ones fast."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._backend import RUST, Backend
from .._types import Array, Floats, Ints
from .columns import Columns, DenseColumns
from .frames import FrameTable, by_dtype
from .storage import (
    FLOAT64,
    INTEGER,
    OPAQUE,
    OTHER,
    Storage,
    are_exact_as_floats,
    as_cells,
    float_storage,
    integer_storage,
    read_cells,
    seconds,
)
from .table import Expansion, FloatExpansion, Table

# Before pandas 3, a write to a shallow copy reaches the frame that it was copied from.
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
# Up to this many cells, a second copy of a frame is worth its memory.
_JOINED_CELLS = 2**24
_RUN_CELLS = 2**20


class PandasTable(FrameTable):
    def __init__(self, native: Any, argument: str) -> None:
        super().__init__(native, tuple(native.columns.tolist()), argument)
        self._dtypes = native.dtypes.tolist()
        first = self._dtypes[0] if self._dtypes else None
        is_float = isinstance(first, np.dtype) and first in (np.float32, np.float64)
        self._is_one_float = is_float and all(dtype == first for dtype in self._dtypes)

    def _read(self) -> Columns:
        if self._is_one_float:
            storage = [float_storage(self._dtypes[0].itemsize)] * self.n_columns
            return DenseColumns(self.native.to_numpy().T, storage)
        values, storage = np.empty((self.n_columns, self.n_rows)), [FLOAT64] * self.n_columns
        is_read = np.zeros(self.n_columns, dtype=bool)
        # Plain numbers are read many columns at a time, since a series is slow to make.
        step = max(1, _RUN_CELLS // max(self.n_rows, 1))
        for dtype, columns in by_dtype(self._dtypes, np.arange(self.n_columns)).items():
            if not (isinstance(dtype, np.dtype) and dtype.kind in "fiub"):
                continue
            is_float = dtype.kind == "f"
            for run in np.split(np.array(columns), range(step, len(columns), step)):
                values[run] = cells = self.native.take(run, axis=1).to_numpy().T
                is_read[run] = is_float or are_exact_as_floats(cells)
            for column in columns:
                storage[column] = float_storage(dtype.itemsize) if is_float else INTEGER
        for column in np.flatnonzero(~is_read).tolist():
            values[column], storage[column] = _read_series(self.native.iloc[:, column])
        return DenseColumns(values, storage)

    def take(self, rows: Ints) -> Table:
        return PandasTable(self.native.take(rows).copy(deep=True), self.argument)

    def select(self, columns: Sequence[int]) -> Table:
        return PandasTable(self.native.iloc[:, list(columns)], self.argument)

    @cached_property
    def _joined(self) -> Any:
        """The frame with the columns of each dtype in one block. Each block slows every step."""
        return self.native.copy(deep=True) if self.native.size <= _JOINED_CELLS else self.native

    def copy(self) -> Any:
        return self._joined.copy(deep=True)

    def equals(self, native: Any) -> bool:
        return bool(self._joined.equals(native))

    def to_array(self) -> Array:
        return self.native.to_numpy()

    def expand(self, rows: Ints, copies: int, backend: Backend = RUST) -> Expansion:
        if not self._is_one_float or type(self.native) is not pd.DataFrame:
            return super().expand(rows, copies, backend)

        def wrap(array: Array) -> Any:
            frame = pd.DataFrame(array, columns=self.native.columns, copy=False)
            return self.as_rows(frame, np.resize(rows, len(array)))

        return FloatExpansion(self.native.to_numpy()[rows], copies, backend, wrap)

    def as_rows(self, frame: Any, rows: Ints) -> Any:
        index = self.native.index
        # `take` would lose the frequency of dates.
        frame.index = index if np.array_equal(rows, np.arange(len(index))) else index.take(rows)
        frame.attrs = self.native.attrs
        return frame

    def stacked(self, rows: Ints) -> Any:
        # Columns are swapped in by position. The deep copy joins those of each dtype into a block.
        frame = self._joined.take(rows).copy(deep=True).reset_index(drop=True)
        return frame.set_flags(allows_duplicate_labels=True)

    def gathered_column(self, column: int, rows: Ints) -> Any:
        return pd.Series(
            self.native.iloc[:, column].array.take(rows), dtype=self._dtypes[column], copy=False
        )

    def built_column(self, column: int, values: Array) -> Any:
        dtype, storage = self._dtypes[column], self.columns.storage[column]
        if not storage.is_numeric:
            return pd.Series(as_cells(values, storage), dtype=dtype)
        if isinstance(dtype, np.dtype):
            return pd.Series(values.astype(dtype), dtype=dtype)
        return pd.Series(values).astype(dtype)

    def with_numbers(self, stacked: Any, columns: Ints, values: Array) -> Any:
        kept = np.setdiff1d(np.arange(self.n_columns), columns)
        groups = by_dtype(self._dtypes, columns)
        parts = [pd.DataFrame(values[indices].T).astype(dtype) for dtype, indices in groups.items()]
        untouched = stacked.iloc[: values.shape[1], kept]
        joined = pd.concat([untouched, *parts], axis=1, ignore_index=True)
        order = np.concatenate([kept, *(columns[indices] for indices in groups.values())])
        return joined.iloc[:, np.argsort(order)].set_axis(self.native.columns, axis=1)

    def with_columns(self, stacked: Any, rows: int, columns: dict[int, Any], private: bool) -> Any:
        frame = stacked.iloc[:rows].copy(deep=private or not _COPIES_ON_WRITE)
        for column, series in columns.items():
            frame.isetitem(column, series)
        return frame


def _read_series(series: Any) -> tuple[Floats, Storage]:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = series.array.codes
        storage = Storage("labels", levels=tuple(dtype.categories.tolist()), declared=True)
        return np.where(codes < 0, np.nan, codes), storage
    if dtype.kind in "fiub":
        values = (
            series.to_numpy()
            if isinstance(dtype, np.dtype)
            else series.to_numpy(float, na_value=np.nan)
        )
        values = values.astype(float, copy=False)
        if dtype.kind == "f":
            return values, float_storage(getattr(dtype, "itemsize", 8))
        return values, integer_storage(values, series.tolist)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return seconds(series.dt.tz_convert(None).to_numpy()), OPAQUE
    if isinstance(dtype, np.dtype) and dtype.kind in "Mm":
        return seconds(series.to_numpy()), OPAQUE
    if dtype.kind == "c":
        return np.zeros(len(series)), OTHER
    return read_cells(series.tolist())
