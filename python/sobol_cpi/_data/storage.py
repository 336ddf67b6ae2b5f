"""How a column is stored, and the translation between its cells and floats."""

import datetime
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from .. import _native
from .._thresholds import MANY_LEVELS
from .._types import Array, Floats, Ints, Vectors

EXACT_INTEGERS = 2.0**53
# A number with any separators and a unit or currency sign, or a date or a time in digits.
_NUMBER_OR_DATE = re.compile(
    r"[-+$€£ ]{0,3}\d[\d.,' ]*([eE][-+]?\d+)? ?[%$€£]?"
    r"|\d{1,4}[-/.]\d{1,2}([-/.]\d{1,4})?([T ]\d{1,2}:[\d:.]+ ?([-+Z][\d:]*|[AP]M)?)?"
    r"|\d{1,2}:[\d:.]+"
)


@dataclass(frozen=True)
class Storage:
    """How a column is stored. Its `form` says which values it can be given.

    "float" takes any number, rounded to `precision`. "integer" takes whole numbers. "opaque" takes
    only its own cells, which have a numeric order: dates, decimals, huge integers. "labels" takes
    its `levels`. "other", such as lists and structs, takes nothing.
    """

    form: Literal["float", "integer", "opaque", "labels", "other"]
    precision: type = np.float64
    levels: tuple[Hashable, ...] = ()
    # The dtype itself lists the levels, in this order, as a pandas category does.
    declared: bool = False
    # Some distinct cells have one float, so the sampler cannot tell them apart.
    is_rounded: bool = False
    # Opaque cells that are Python integers, so that a pipeline's steps can make others like them.
    is_whole: bool = False

    @property
    def is_numeric(self) -> bool:
        return self.form in ("float", "integer")


FLOAT64, INTEGER, OPAQUE, OTHER = map(Storage, ("float", "integer", "opaque", "other"))  # type: ignore[arg-type]
FLOAT32, FLOAT16 = Storage("float", np.float32), Storage("float", np.float16)


def float_storage(itemsize: int) -> Storage:
    return {2: FLOAT16, 4: FLOAT32}.get(itemsize, FLOAT64)


def are_exact_as_floats(integers: Array) -> bool:
    # Only the first pair skips NaN, and only the second is fast on integers.
    ends = (np.fmin, np.fmax) if integers.dtype.kind == "f" else (np.minimum, np.maximum)
    low, high = (float(end.reduce(integers, None, initial=0)) for end in ends)
    return max(-low, high) < EXACT_INTEGERS


def integer_storage(values: Array, cells: Callable[[], Sequence[Any]]) -> Storage:
    """Choose the storage of an integer column. `cells` is called only if floats may round it."""
    return INTEGER if are_exact_as_floats(values) else read_cells(cells())[1]


def seconds(times: Array) -> Floats:
    """Convert numpy dates or spans to seconds, since their unit may differ between two tables."""
    if np.datetime_data(times.dtype)[0] in ("Y", "M", "generic"):
        times = times.astype(f"{times.dtype.kind}8[D]")
    spans = times.view(times.dtype.str.replace("M8", "m8"))
    return spans / np.timedelta64(1, "s")


def _number(cell: Any) -> float | None:
    """Convert a number or a time to a float. Any other cell gives None."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return float(seconds(np.array([cell]))[0])
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        return float(cell)
    if isinstance(cell, datetime.datetime):
        return (cell if cell.tzinfo else cell.replace(tzinfo=datetime.UTC)).timestamp()
    if isinstance(cell, datetime.date):
        return (cell - datetime.date(1970, 1, 1)).total_seconds()
    if isinstance(cell, datetime.time):
        return 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    return float(cell.ordinal) if type(cell).__name__ == "Period" else None


def is_missing(cell: Any) -> bool:
    # NaN and NaT differ from themselves; pandas' NA refuses to say.
    return cell is None or type(cell).__name__ == "NAType" or bool(cell != cell)


def read_cells(
    cells: Sequence[Any], levels: Sequence[Hashable] | None = None
) -> tuple[Floats, Storage]:
    """Read a column of Python objects as floats. `levels` are those that its dtype declares."""
    try:
        present = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
    except TypeError:
        return np.zeros(len(cells)), OTHER
    # The first cell spares a column of text the rest of the search.
    is_numeric = levels is None and (not present or _number(present[0]) is not None)
    codes = {cell: _number(cell) for cell in present} if is_numeric else {}
    if is_numeric and None not in codes.values():
        are_plain = all(isinstance(cell, float | np.floating | Integral) for cell in present)
        if are_plain and not all(isinstance(cell, Integral) for cell in present):
            storage = FLOAT64
        else:
            are_numbers = all(isinstance(cell, Real | Decimal) for cell in present)
            is_rounded = are_numbers and len(set(codes.values())) < len(codes)
            storage = Storage("opaque", is_rounded=is_rounded, is_whole=are_plain)
    else:
        listed = tuple(present if levels is None else levels)
        codes = {level: float(position) for position, level in enumerate(listed)}
        storage = Storage("labels", levels=listed, declared=levels is not None)
    return np.array([codes.get(cell, np.nan) for cell in cells], dtype=float), storage


def is_unparsed(storage: Storage) -> bool:
    """Tell whether a column's many labels are really numbers or dates that were left as text."""
    if storage.declared or len(storage.levels) <= MANY_LEVELS:
        return False
    # Text of digits alone would have been read as numbers, unless it was meant as codes.
    if all(str(level).isdigit() for level in storage.levels):
        return False
    texts = [str(level).strip() for level in storage.levels[:: 1 + len(storage.levels) // 200]]
    return sum(bool(_NUMBER_OR_DATE.fullmatch(text)) for text in texts) >= 0.8 * len(texts)


def rows_holding(column: Array, values: Array) -> Ints:
    """Find a row of `column` that holds each value, or -1. NaN finds a missing cell."""
    levels = _native.count_levels(Vectors.of(column[None]))
    distinct, first = levels["values"], levels["first_rows"]
    places = np.minimum(np.searchsorted(distinct, values), len(distinct) - 1)
    found = (distinct[places] == values) | (np.isnan(distinct[places]) & np.isnan(values))
    return np.where(found, first[places], -1)


def source_rows(column: Array, rows: Ints, values: Array) -> Ints:
    """Find a row to copy each new value of `rows` from. A row that keeps its value is its own."""
    is_kept = (values == column[rows]) | (np.isnan(values) & np.isnan(column[rows]))
    return np.where(is_kept, rows, rows_holding(column, values))


def as_cells(values: Array, storage: Storage) -> list[Any]:
    """Convert floats back to labels or numbers, with None for a missing value."""
    if storage.form == "labels":
        return [None if np.isnan(code) else storage.levels[int(code)] for code in values]
    make = int if storage.is_whole else float
    return [None if np.isnan(value) else make(value) for value in values.tolist()]


def recode(values: Array, source: Storage, levels: Sequence[Hashable]) -> Floats:
    """Convert `values` to positions in `levels`, with -1 for an unknown level and NaN kept."""
    positions = {level: position for position, level in enumerate(levels)}
    if source.form == "labels":
        codes = np.array([*(positions.get(level, -1) for level in source.levels), np.nan])
        return codes[np.fmin(values, len(source.levels)).astype(np.int64)]
    distinct, inverse = np.unique(values, return_inverse=True)
    found = [
        np.nan if cell is None else positions.get(cell, -1) for cell in as_cells(distinct, source)
    ]
    return np.array(found, dtype=float)[inverse]
