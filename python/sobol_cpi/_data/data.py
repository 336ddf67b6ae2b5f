"""A table together with everything that has one value for each of its rows, validated once."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._types import Array, Floats, Ints
from .columns import Columns
from .levels import level_numbers, taken_levels
from .storage import is_missing, read_cells
from .table import Table

MIN_TRAINING_ROWS = 5


class RowArguments(NamedTuple):
    """The optional arguments that have one value for each row, as the user passed them."""

    sample_weight: Any = None
    groups: Any = None
    time: Any = None
    offset: Any = None


@dataclass(frozen=True)
class Data:
    """Rows of the user's table, with their y, weights, groups, time and offset."""

    table: Table
    # An array. It is None for training rows without labels, and when predictions are explained.
    y: Any
    weights: Floats
    # Rows of one group are not independent. The groups are numbered from 0, and none is empty.
    groups: Ints | None
    # Each row's place among the distinct times, if the rows form a series.
    time: Ints | None
    # Where each row stands in the table that the user passed, and how many rows that table has.
    rows: Ints
    n_passed: int
    offset: Floats | None = None

    @classmethod
    def for_testing(
        cls, table: Table, y: Any, by_row: RowArguments, needs_y: bool = True
    ) -> "Data":
        """Validate the arguments that go with the test rows."""
        if needs_y or y is not None:
            y = read_column(y, table, "y", may_be_wide=True)
        weights, groups = _weights(by_row.sample_weight, table), _group_codes(by_row.groups, table)
        time, offset = _time_steps(by_row.time, table), _offset(by_row.offset, table)
        return cls(table, y, weights, groups, time, np.arange(table.n_rows), table.n_rows, offset)

    @classmethod
    def for_training(cls, table: Table, y: Any, offset: Floats | None = None) -> "Data":
        """Validate the training rows and their y, which is optional."""
        require_rows(table.n_rows, MIN_TRAINING_ROWS, "X_train")
        # Reading the columns first refuses a table that is too large before anything is allocated.
        rows = table.columns.rows
        y = None if y is None else read_column(y, table, "y_train", may_be_wide=True)
        return cls(table, y, np.ones(rows), None, None, np.arange(rows), rows, offset)

    def take(self, rows: Ints) -> "Data":
        """Select rows by position."""
        if np.array_equal(rows, np.arange(self.table.n_rows)):
            return self
        groups, time = taken_levels(self.groups, rows), taken_levels(self.time, rows)
        y, offset = (None if one is None else one[rows] for one in (self.y, self.offset))
        table, weights = self.table.take(rows), self.weights[rows]
        return Data(table, y, weights, groups, time, self.rows[rows], self.n_passed, offset)

    @cached_property
    def has_offset(self) -> bool:
        """Whether there is an offset that differs among the rows."""
        return self.offset is not None and bool(np.ptp(self.offset))

    @property
    def conditioning(self) -> Columns:
        """All that a draw is conditioned on: the table's columns, and then any offset."""
        return self._with_offset if self.has_offset else self.table.columns

    @cached_property
    def _with_offset(self) -> Columns:
        assert self.offset is not None
        return self.table.columns.with_column(self.offset)


def require_rows(count: int, least: int, what: str) -> None:
    if count < least:
        raise ValueError(f"{what} has too few rows: {count}, where at least {least} are needed.")


def read_column(values: Any, table: Table, argument: str, *, may_be_wide: bool = False) -> Array:
    """Copy an argument that must have one value for each row of `table`, with none missing."""
    if values is None:
        raise ValueError(f"{argument} is required, but it is None. Pass one value for each row.")
    if isinstance(values, str):
        raise ValueError(
            f"{argument} takes one value for each row, not a name. For a column of a frame, pass "
            f"frame[{values!r}]."
        )
    array = values.toarray() if sparse.issparse(values) else np.array(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim not in ((1, 2) if may_be_wide else (1,)) or len(array) != table.n_rows:
        raise ValueError(
            f"{argument} has shape {array.shape}, but {table.argument} has {table.n_rows:,} rows. "
            "Pass one value for each row."
        )
    if array.dtype.kind == "O":
        is_invalid = np.array(
            [is_missing(cell) or cell in (np.inf, -np.inf) for cell in array.flat]
        )
    else:
        is_invalid = ~np.isfinite(array) if array.dtype.kind in "fcMm" else np.zeros(1, dtype=bool)
    if is_invalid.any():
        raise ValueError(
            f"{argument} holds {is_invalid.sum():,} NaN, missing or infinite values. "
            f"Drop those rows from {table.argument} and {argument}."
        )
    return array


def _weights(sample_weight: Any, table: Table) -> Floats:
    if sample_weight is None:
        return np.ones(table.n_rows)
    weights = as_numbers(read_column(sample_weight, table, "sample_weight"), "sample_weight")
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must be non-negative, and not zero for all rows.")
    return weights / weights.max()


def _group_codes(groups: Any, table: Table) -> Ints | None:
    if groups is None:
        return None
    labels = read_column(groups, table, "groups").tolist()
    codes = {label: code for code, label in enumerate(dict.fromkeys(labels))}
    return np.array([codes[label] for label in labels])


def _time_steps(time: Any, table: Table) -> Ints | None:
    if time is None:
        return None
    values = read_column(time, table, "time")
    if values.dtype.kind == "O":
        values, storage = read_cells(values.tolist())
        is_ordered = storage.form in ("float", "opaque")
    else:
        is_ordered = values.dtype.kind in "fiuMm"
    if not is_ordered:
        raise ValueError(
            "time must hold dates or numbers. Text would sort by its letters, so convert it first, "
            "as pandas.to_datetime does."
        )
    steps = level_numbers(values)
    if not steps.any():
        raise ValueError("time is the same in all rows. Pass each row's own date, or leave it out.")
    return steps


def _offset(offset: Any, table: Table) -> Floats | None:
    return None if offset is None else as_numbers(read_column(offset, table, "offset"), "offset")


def as_numbers(array: Array, argument: str, remedy: str = "") -> Floats:
    try:
        if array.dtype.kind in "UScV":
            raise TypeError(array.dtype)
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{argument} must hold real numbers; its dtype is {array.dtype}.{remedy}"
        ) from error
