"""How a column is stored, and the translation between its cells and floats."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from .._types import Array, Floats, Ints

_EXACT_INTEGERS = 2.0**53


@dataclass(frozen=True)
class Storage:
    """`form` says which values the column can be given.

    float: any, rounded to `precision`. integer: whole numbers. opaque: only its own cells, which
    have a numeric order (dates, huge integers). labels: `levels`. other: none (lists, structs).
    """

    form: Literal["float", "integer", "opaque", "labels", "other"]
    precision: type = np.float64
    levels: tuple[Hashable, ...] = ()
    # The dtype itself lists the levels, in this order, as a pandas category does.
    declared: bool = False

    @property
    def is_numeric(self) -> bool:
        return self.form in ("float", "integer")


FLOAT64, INTEGER, OPAQUE, OTHER = map(Storage, ("float", "integer", "opaque", "other"))  # type: ignore[arg-type]
FLOAT32, FLOAT16 = Storage("float", np.float32), Storage("float", np.float16)


def float_storage(itemsize: int) -> Storage:
    return {2: FLOAT16, 4: FLOAT32}.get(itemsize, FLOAT64)


def integer_storage(values: Array) -> Storage:
    return OPAQUE if (np.abs(values) >= _EXACT_INTEGERS).any() else INTEGER


def is_missing(cell: Any) -> bool:
    # NaN and NaT differ from themselves; pandas' NA refuses to say.
    return cell is None or type(cell).__name__ == "NAType" or bool(cell != cell)


def read_cells(
    cells: Sequence[Any], levels: Sequence[Hashable] | None = None
) -> tuple[Floats, Storage]:
    """A column of Python objects. `levels` are those that its dtype declares, if any."""
    try:
        present = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
    except TypeError:
        return np.zeros(len(cells)), OTHER
    types = {type(cell) for cell in present}
    if levels is None and all(issubclass(t, Real) and t is not bool for t in types):
        codes = {cell: float(cell) for cell in present}
        storage = OPAQUE if all(issubclass(t, Integral) for t in types) else FLOAT64
    else:
        listed = tuple(present if levels is None else levels)
        codes = {level: float(position) for position, level in enumerate(listed)}
        storage = Storage("labels", levels=listed, declared=levels is not None)
    return np.array([codes.get(cell, np.nan) for cell in cells], dtype=float), storage


def rows_holding(column: Array, values: Array) -> Ints:
    """For each value, a row of `column` that holds it, or -1. NaN finds a missing cell."""
    distinct, first = np.unique(column, return_index=True)
    places = np.minimum(np.searchsorted(distinct, values), len(distinct) - 1)
    found = (distinct[places] == values) | (np.isnan(distinct[places]) & np.isnan(values))
    return np.where(found, first[places], -1)


def as_cells(values: Array, storage: Storage) -> list[Any]:
    """Labels or numbers for `values`, with None where missing."""
    if storage.form == "labels":
        return [None if np.isnan(code) else storage.levels[int(code)] for code in values]
    return [None if np.isnan(value) else value for value in values.tolist()]


def recode(values: Array, source: Storage, levels: Sequence[Hashable]) -> Floats:
    """`values` as positions in `levels`: -1 for a level that is not there, NaN if missing."""
    positions = {level: position for position, level in enumerate(levels)}
    if source.form == "labels":
        codes = np.array([*(positions.get(level, -1) for level in source.levels), np.nan])
        return codes[np.fmin(values, len(source.levels)).astype(np.int64)]
    distinct, inverse = np.unique(values, return_inverse=True)
    found = [
        np.nan if cell is None else positions.get(cell, -1) for cell in as_cells(distinct, source)
    ]
    return np.array(found, dtype=float)[inverse]
