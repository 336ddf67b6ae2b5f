"""The array types that all parts of the package use."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Keys = NDArray[np.uint64]
Array = NDArray[Any]


class Lists(NamedTuple):
    """Lists of different lengths: list i is ``items[offsets[i]:offsets[i + 1]]``."""

    offsets: Ints
    items: Array

    @classmethod
    def of(cls, lists: Sequence[Sequence[Any] | Array], dtype: type = np.int64) -> "Lists":
        items: Array = np.array([item for one in lists for item in one], dtype=dtype)
        return cls(np.cumsum([0, *map(len, lists)], dtype=np.int64), items)

    @classmethod
    def gathered(cls, lists: Ints, items: Array, count: int) -> "Lists":
        """Build `count` lists from their `items`, given the number of the list that holds each."""
        offsets = np.concatenate([[0], np.cumsum(np.bincount(lists, minlength=count))])
        return cls(offsets, items[np.argsort(lists, kind="stable")])

    @property
    def sizes(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def item_lists(self) -> Ints:
        """For each item, the list that holds it."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def get(self, index: int) -> Array:
        return self.items[self.offsets[index] : self.offsets[index + 1]]

    def places(self, chosen: Ints) -> Ints:
        """Find where the items of the `chosen` lists stand in `items`."""
        starts = self.offsets[chosen]
        sizes = self.offsets[chosen + 1] - starts
        return np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())

    def take(self, chosen: Ints) -> "Lists":
        sizes = self.offsets[chosen + 1] - self.offsets[chosen]
        return Lists(np.concatenate([[0], np.cumsum(sizes)]), self.items[self.places(chosen)])

    def followed_by(self, others: "Lists") -> "Lists":
        offsets = np.append(self.offsets, len(self.items) + others.offsets[1:])
        return Lists(offsets, np.append(self.items, others.items))

    def where(self, is_kept: Bools) -> "Lists":
        """Keep only some items of each list."""
        return Lists(np.concatenate([[0], np.cumsum(is_kept)])[self.offsets], self.items[is_kept])


class Vectors(NamedTuple):
    """Dense and sparse vectors over the same rows.

    A dense one is a row of `dense`. A sparse one has its `values` at its `stored_rows`, which are
    in rising order, and its `rest` everywhere else.
    """

    dense: Array
    # By vector: its row of `dense`, or -1. These rise.
    places: Ints
    stored_rows: Lists
    values: Array
    # By vector; 0 for a dense one.
    rest: Array

    @classmethod
    def of(cls, dense: Array) -> "Vectors":
        count = len(dense)
        nowhere = Lists(np.zeros(count + 1, dtype=np.int64), np.zeros(0, dtype=np.int64))
        rest = np.zeros(count, dense.dtype)
        return cls(dense, np.arange(count), nowhere, rest[:0], rest)

    @property
    def rows(self) -> int:
        return self.dense.shape[1]

    def expanded(self, chosen: Ints | None = None) -> Array:
        """Give the `chosen` vectors, or all of them, as a dense array."""
        chosen = np.arange(len(self.places)) if chosen is None else chosen
        places, stored = self.places[chosen], self.stored_rows.take(chosen)
        found = np.zeros((len(chosen), self.rows), self.dense.dtype)
        if (is_filled := self.rest[chosen] != 0).any():
            found[is_filled] = self.rest[chosen[is_filled], None]
        found[places >= 0] = self.dense[places[places >= 0]]
        found[stored.item_lists, stored.items] = self.values[self.stored_rows.places(chosen)]
        return found

    def select(self, chosen: Ints) -> "Vectors":
        """Keep the `chosen` vectors, which must be in rising order."""
        is_dense = self.places[chosen] >= 0
        kept = self.places[chosen[is_dense]]
        return Vectors(
            self.dense if len(kept) == len(self.dense) else self.dense[kept],
            np.where(is_dense, np.cumsum(is_dense) - 1, -1),
            self.stored_rows.take(chosen),
            self.values[self.stored_rows.places(chosen)],
            self.rest[chosen],
        )

    def thinned(self, step: int) -> "Vectors":
        """Keep one row in every `step`."""
        rows, skipped = np.divmod(self.stored_rows.items, step)
        stored = self.stored_rows._replace(items=rows).where(skipped == 0)
        return self._replace(
            dense=self.dense[:, ::step], stored_rows=stored, values=self.values[skipped == 0]
        )

    def mapped(self, function: Callable[[Array], Array]) -> "Vectors":
        """Apply `function` to every value."""
        dense, values, rest = map(function, (self.dense, self.values, self.rest))
        return self._replace(dense=dense, values=values, rest=rest)
