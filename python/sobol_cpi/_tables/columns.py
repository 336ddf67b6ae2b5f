"""A table as floats, columns by rows: NaN is missing, and a label is its level's position."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.api import Kernels
from .._records import DesignTerms, Levels, Lists, Summaries, Vectors
from .._runtime.threads import product
from .._types import Array, Bools, Floats, Ints, Keys
from .storage import Storage

# At most this much of a sparse table is ever dense in one piece: 400 MB.
MAX_DENSE_CELLS = 50_000_000
# A pass over this many cells stays in the cache.
_RUN_CELLS = 2**18
_HASHED_COLUMNS = 64


class Entries(NamedTuple):
    """Some cells of each of a list of columns."""

    rows: Lists
    values: Floats


class Columns(ABC):
    """A pass over many columns takes them densely in `runs` of `capacity`."""

    def __init__(self, storage: Sequence[Storage], rows: int, capacity: int) -> None:
        self.storage, self.width, self.rows, self.capacity = storage, len(storage), rows, capacity

    @abstractmethod
    def __getitem__(self, columns: int | Sequence[int] | Array | slice) -> Array:
        """Densely, as numpy would index the first axis."""

    @abstractmethod
    def take(self, rows: Ints | slice) -> "Columns": ...

    @abstractmethod
    def select(self, columns: Ints) -> "Columns": ...

    @abstractmethod
    def copy(self) -> "Columns": ...

    @abstractmethod
    def packed(self, kernels: Kernels) -> "Columns":
        """With each column contiguous, for a table that will be read many times."""

    @abstractmethod
    def infinite(self) -> Ints:
        """The columns that hold an infinite value."""

    @abstractmethod
    def abridged(self, column: int, least: int) -> Array:
        """Every value of a column in any order, in at `least` this many cells if it has them."""

    @abstractmethod
    def summarise(self, kernels: Kernels) -> Summaries: ...

    @abstractmethod
    def count_levels(self, columns: Ints, kernels: Kernels) -> Levels: ...

    @abstractmethod
    def standardise(self, terms: DesignTerms, kernels: Kernels) -> Floats: ...

    @abstractmethod
    def vectors(self, columns: Ints) -> Vectors:
        """For a kernel: either all dense, or all sparse."""

    @abstractmethod
    def times(self, slopes: Floats) -> Floats:
        """Rows by outputs, from `slopes`, which are columns by outputs."""

    @abstractmethod
    def fingerprints(self, kernels: Kernels) -> Keys:
        """A hash of each row's numbers. Label codes differ between tables, so they are left out."""

    @abstractmethod
    def check_drawn(self, features: Sequence[Sequence[int]]) -> None:
        """Refuse to draw these lists of columns if that is out of all proportion to the table."""

    def may_be_dense(self, count: int) -> bool:
        """Whether this many columns may be, where they cannot be taken in runs."""
        return count <= self.capacity or fits_densely(count * self.rows)

    def thinned(self, limit: int) -> "Columns":
        """At most `limit` evenly spaced rows."""
        return self.take(slice(None, None, stride(self.rows, limit)))

    def runs(self, columns: Ints) -> Iterator[Ints]:
        """`columns`, as many at a time as may be dense."""
        starts = range(0, len(columns), self.capacity)
        return (columns[start : start + self.capacity] for start in starts)

    def unusual(self, columns: Ints, usual: Floats) -> Entries:
        """The cells of `columns` that differ from the `usual` value of each."""
        return self._compared(columns, usual, differ)

    def holding(self, columns: Ints, levels: Floats) -> Entries:
        """The cells of `columns` that hold the level given for each. Every row is read."""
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

    def copy(self) -> Columns:
        return DenseColumns(self._values.copy(order="K"), self.storage)

    def packed(self, kernels: Kernels) -> Columns:
        if self._values.flags.c_contiguous and self._values.dtype == float:
            return self
        return DenseColumns(kernels.pack(self._values, is_single=False), self.storage)

    def infinite(self) -> Ints:
        is_infinite = np.isinf(self._values)
        return np.flatnonzero(is_infinite.any(axis=1) if is_infinite.any() else [])

    def abridged(self, column: int, least: int) -> Array:
        return self._values[column]

    def summarise(self, kernels: Kernels) -> Summaries:
        return kernels.summarise(self._values)

    def count_levels(self, columns: Ints, kernels: Kernels) -> Levels:
        return kernels.count_levels(gather(self, columns))

    def standardise(self, terms: DesignTerms, kernels: Kernels) -> Floats:
        return kernels.standardise(self._values, terms)

    def vectors(self, columns: Ints) -> Vectors:
        return Vectors.of(gather(self, columns))

    def times(self, slopes: Floats) -> Floats:
        return product(self._values.T, slopes)

    def fingerprints(self, kernels: Kernels) -> Keys:
        numeric = [j for j, storage in enumerate(self.storage) if storage.form != "labels"]
        columns = numeric[:: 1 + len(numeric) // _HASHED_COLUMNS]
        return kernels.hash_rows(self._values, np.array(columns, dtype=np.int64))

    def check_drawn(self, features: Sequence[Sequence[int]]) -> None:
        """The work is that of a few passes over the table for each draw."""


def fits_densely(cells: int) -> bool:
    return cells <= MAX_DENSE_CELLS


def differ(values: Array, others: Array) -> Array:
    """Gaps are alike."""
    differs = values != others
    return differs & ~(np.isnan(values) & np.isnan(others)) if np.isnan(others).any() else differs


def stride(rows: int, limit: int) -> int:
    return -(-rows // limit)


def gather(values: Array | Columns, chosen: Ints) -> Floats:
    """``values[chosen]`` in C order, not to be written to: a run may come back as a view."""
    is_run = len(chosen) > 0 and (np.diff(chosen) == 1).all()
    found = values[chosen[0] : chosen[-1] + 1] if is_run else values[chosen]
    return np.ascontiguousarray(found, dtype=float)
