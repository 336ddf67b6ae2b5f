"""A table as floats, columns by rows. NaN is a missing value, and a label is its level's number."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _native
from .._runtime.parallel import product
from .._types import Array, Bools, Floats, Ints, Keys, Lists, Vectors
from .storage import FLOAT64, Storage

# At most this much of a sparse table is ever dense in one piece: 400 MB.
MAX_DENSE_CELLS = 50_000_000
# A pass over this many cells stays in the cache.
_RUN_CELLS = 2**18
_HASHED_COLUMNS = 64
HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class Summaries(NamedTuple):
    """Summary statistics, with one entry for each column."""

    # NaN if every value is missing.
    low: Floats
    high: Floats
    missing: Ints
    zeros: Ints
    mean: Floats
    # The standard deviation, once missing values are filled with the mean.
    deviation: Floats

    @property
    def varies(self) -> Bools:
        """Whether each column holds two different values, or a value and a missing one."""
        return (self.high > self.low) | ((self.missing > 0) & ~np.isnan(self.low))


class Levels(NamedTuple):
    """The distinct values of some columns, rising, with NaN last. Offsets are as in `Lists`."""

    offsets: Ints
    values: Floats
    counts: Ints
    first_rows: Ints


class DesignTerms(NamedTuple):
    """The recipe of some design columns, each of which comes from one of a table's `columns`."""

    columns: Ints
    is_indicator: Bools
    # The value that an indicator marks. NaN marks a missing value.
    levels: Floats
    centre: Floats
    scale: Floats

    def take(self, chosen: Ints) -> "DesignTerms":
        fields: tuple[Array, ...] = self
        return DesignTerms(*(field[chosen] for field in fields))


class Entries(NamedTuple):
    """Some cells of each of a list of columns."""

    rows: Lists
    values: Floats


class Columns(ABC):
    """The numbers of a table, dense or sparse.

    Up to `capacity` columns may be made dense at once. A pass over more of them goes in `runs`.
    """

    def __init__(self, storage: Sequence[Storage], rows: int, capacity: int) -> None:
        self.storage, self.width, self.rows, self.capacity = storage, len(storage), rows, capacity

    @cached_property
    def _forms(self) -> tuple[list[Storage], Ints]:
        """The distinct objects in `storage`, which in a wide table are few, and each column's."""
        ids = np.fromiter(map(id, self.storage), np.int64, self.width)
        _, firsts, places = np.unique(ids, return_index=True, return_inverse=True)
        return [self.storage[first] for first in firsts.tolist()], places

    def of_storage(self, describe: Callable[[Storage], Any]) -> Array:
        """Apply `describe` to the storage of every column."""
        distinct, places = self._forms
        return np.array([describe(storage) for storage in distinct])[places]

    def has_form(self, form: str) -> Bools:
        return self.of_storage(lambda storage: storage.form == form).astype(bool)

    @abstractmethod
    def __getitem__(self, columns: int | Sequence[int] | Array | slice) -> Array:
        """Give some columns as a dense array, as numpy would index the first axis."""

    @abstractmethod
    def take(self, rows: Ints | slice) -> "Columns": ...

    @abstractmethod
    def select(self, columns: Ints) -> "Columns": ...

    @abstractmethod
    def with_column(self, values: Floats) -> "Columns":
        """Add a last column of floats."""

    @abstractmethod
    def copy(self) -> "Columns": ...

    @abstractmethod
    def packed(self) -> "Columns":
        """Make each column contiguous, for a table that will be read many times."""

    @abstractmethod
    def infinite(self) -> Ints:
        """Find the columns that hold an infinite value."""

    @abstractmethod
    def summarise(self) -> Summaries: ...

    def count_levels(self, columns: Ints) -> Levels:
        if not len(columns):
            return Levels(np.zeros(1, np.int64), np.zeros(0), *np.zeros((2, 0), np.int64))
        return Levels(**_native.count_levels(self.for_kernel(columns)))

    @abstractmethod
    def standardise(self, terms: DesignTerms) -> Floats: ...

    @abstractmethod
    def vectors(self, columns: Ints) -> Vectors:
        """Give some columns in the form that Rust reads. They are all dense, or all sparse."""

    def for_kernel(self, columns: Ints) -> Vectors:
        """Do as `vectors` does, but without a copy if possible: `dense` may hold other columns."""
        return self.vectors(columns)

    @abstractmethod
    def times(self, slopes: Floats) -> Floats:
        """Multiply the table by `slopes`, which are columns by outputs. Returns rows by outputs."""

    @abstractmethod
    def row_hashes(self, is_whole: bool = False) -> Keys:
        """Hash each row.

        Unless the hash `is_whole`, it may read only some of the columns, and takes labels by their
        text, since their codes differ between tables.
        """

    @abstractmethod
    def check_drawn(self, features: Sequence[Sequence[int]]) -> None:
        """Refuse to draw these lists of columns if that is out of all proportion to the table."""

    def may_be_dense(self, count: int) -> bool:
        """Tell whether this many columns may be dense at once, where runs are not possible."""
        return count <= self.capacity or fits_densely(count * self.rows)

    def thinned(self, limit: int) -> "Columns":
        """Keep at most `limit` rows, from all over the table."""
        return self.take(spread_rows(self.rows, limit))

    def runs(self, columns: Ints) -> Iterator[Ints]:
        """Cut `columns` into runs that may each be made dense."""
        starts = range(0, len(columns), self.capacity)
        return (columns[start : start + self.capacity] for start in starts)

    def unusual(self, columns: Ints, usual: Floats) -> Entries:
        """Find the cells of `columns` that differ from the `usual` value of each."""
        return self._compared(columns, usual, differ)

    def holding(self, columns: Ints, levels: Floats) -> Entries:
        """Find the cells of `columns` that hold the level given for each. This reads every row."""
        return self._compared(columns, levels, lambda values, level: ~differ(values, level))

    def _compared(
        self, columns: Ints, others: Floats, is_listed: Callable[[Array, Array], Bools]
    ) -> Entries:
        step = max(8, _RUN_CELLS // self.rows)
        cells, values = [np.zeros(0, np.int64)], [np.zeros(0)]
        for start in range(0, len(columns), step):
            own = np.ascontiguousarray(self[columns[start : start + step]])
            found = np.flatnonzero(is_listed(own, others[start : start + step, None]))
            cells.append(start * self.rows + found)
            values.append(own.take(found))
        places, rows = np.divmod(np.concatenate(cells), self.rows)
        offsets = np.searchsorted(places, np.arange(len(columns) + 1))
        return Entries(Lists(offsets, rows), np.concatenate(values))


class DenseColumns(Columns):
    def __init__(self, values: Array, storage: Sequence[Storage]) -> None:
        super().__init__(storage, values.shape[1], capacity=len(values))
        # In any order of memory. It may be the user's own array.
        self._values = values

    def __getitem__(self, columns: int | Sequence[int] | Array | slice) -> Array:
        return self._values[columns]

    def take(self, rows: Ints | slice) -> Columns:
        return DenseColumns(self._values[:, rows], self.storage)

    def select(self, columns: Ints) -> Columns:
        return DenseColumns(self._values[columns], [self.storage[j] for j in columns.tolist()])

    def with_column(self, values: Floats) -> Columns:
        joined = np.ascontiguousarray(np.vstack([self._values, values]))
        return DenseColumns(joined, [*self.storage, FLOAT64])

    def copy(self) -> Columns:
        return DenseColumns(self._values.copy(order="K"), self.storage)

    def packed(self) -> Columns:
        if self._values.flags.c_contiguous and self._values.dtype == float:
            return self
        return DenseColumns(_native.pack(self._values, is_single=False), self.storage)

    def infinite(self) -> Ints:
        is_infinite = np.isinf(self._values)
        return np.flatnonzero(is_infinite.any(axis=1) if is_infinite.any() else [])

    def summarise(self) -> Summaries:
        return self._summaries

    @cached_property
    def _summaries(self) -> Summaries:
        return Summaries(**_native.summarise(self._values))

    def standardise(self, terms: DesignTerms) -> Floats:
        return _native.standardise(self._values, terms)

    def vectors(self, columns: Ints) -> Vectors:
        return Vectors.of(gather(self, columns))

    def for_kernel(self, columns: Ints) -> Vectors:
        if self._values.flags.c_contiguous and self._values.dtype == float:
            return Vectors.of(self._values[: len(columns)])._replace(
                dense=self._values, places=columns
            )
        return self.vectors(columns)

    def times(self, slopes: Floats) -> Floats:
        return product(self._values.T, slopes)

    def row_hashes(self, is_whole: bool = False) -> Keys:
        if is_whole:
            return _native.hash_rows(self._values, np.arange(self.width))
        return self._partial_hashes

    @cached_property
    def _partial_hashes(self) -> Keys:
        is_labelled = self.has_form("labels")
        numeric, labelled = (
            own[:: 1 + len(own) // _HASHED_COLUMNS]
            for own in (np.flatnonzero(~is_labelled), np.flatnonzero(is_labelled))
        )
        hashes = _native.hash_rows(self._values, np.ascontiguousarray(numeric))
        for column in labelled.tolist():
            levels = self.storage[column].levels
            texts = (str(level).encode(errors="replace") for level in levels)
            sums = np.array([*map(zlib.crc32, texts), 2**32], dtype=np.uint64)
            codes = np.fmin(self._values[column], len(levels)).astype(np.int64)
            hashes = hashes * HASH_MULTIPLIER + sums[codes]
        return hashes

    def check_drawn(self, features: Sequence[Sequence[int]]) -> None:
        """Refuse nothing: a draw costs a dense table only a few passes over itself."""


def fits_densely(cells: int) -> bool:
    return cells <= MAX_DENSE_CELLS


def differ(values: Array, others: Array) -> Array:
    """Compare two arrays cell by cell, with NaN equal to NaN."""
    differs = values != others
    return differs & ~(np.isnan(values) & np.isnan(others)) if np.isnan(others).any() else differs


def stride(rows: int, limit: int) -> int:
    """Give the step that takes at most `limit` of this many rows."""
    return -(-rows // limit)


def spread_rows(rows: int, limit: int) -> Ints | slice:
    """Pick at most `limit` rows: one at random from each of as many equal runs.

    Evenly spaced ones could all fall on the same phase of rows that alternate.
    """
    if (step := stride(rows, limit)) == 1:
        return slice(None)
    starts = np.arange(0, rows, step)
    return np.minimum(starts + np.random.default_rng(0).integers(step, size=len(starts)), rows - 1)


def gather(values: Array | Columns, chosen: Ints) -> Floats:
    """Give ``values[chosen]`` in C order. It may be a view, so it must not be written to."""
    is_run = len(chosen) > 0 and (np.diff(chosen) == 1).all()
    found = values[chosen[0] : chosen[-1] + 1] if is_run else values[chosen]
    return np.ascontiguousarray(found, dtype=float)
