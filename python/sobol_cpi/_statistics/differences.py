"""Each feature's value on each row. In a wide or sparse table most are zero, and are not held."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._runtime.memory import require_memory
from .._types import Bools, Floats, Ints

# Below this share of non-zero values, a piece is held by its entries.
_SPARSE_SHARE = 0.2


class Piece(NamedTuple):
    features: Ints
    # Those features by rows, dense or sparse.
    values: Any
    # By feature: whether any of its values is not zero.
    is_changed: Bools

    @classmethod
    def of(cls, features: Ints, values: Floats) -> "Piece":
        is_nonzero = values != 0
        is_changed = is_nonzero.any(axis=1)
        if np.count_nonzero(is_nonzero) >= _SPARSE_SHARE * values.size:
            return cls(features, values, is_changed)
        cells, rows = np.flatnonzero(is_nonzero), values.shape[1]
        offsets = np.searchsorted(cells, rows * np.arange(len(values) + 1))
        entries = sparse.csr_array((values.take(cells), cells % rows, offsets), values.shape)
        return cls(features, entries, is_changed)

    def dense(self, places: Ints | slice) -> Floats:
        return (
            self.values[places].toarray() if sparse.issparse(self.values) else self.values[places]
        )


class Differences:
    """Features by rows. A feature that is in no piece changes no row."""

    def __init__(self, features: int, rows: int, pieces: Sequence[Piece]) -> None:
        self.features, self.rows, self._pieces = features, rows, pieces
        self.is_changed = np.zeros(features, dtype=bool)
        # By feature: its piece, and its place there.
        self._holders, self._places = np.full((2, features), -1)
        for number, piece in enumerate(pieces):
            self.is_changed[piece.features] = piece.is_changed
            self._holders[piece.features] = number
            self._places[piece.features] = np.arange(len(piece.features))

    @classmethod
    def of(cls, values: Floats) -> "Differences":
        return cls(len(values), values.shape[1], [Piece.of(np.arange(len(values)), values)])

    def runs(self, cells: int) -> Iterator[tuple[Ints, Floats]]:
        """The features that are held, with their values, about this many `cells` at a time."""
        step = max(1, cells // self.rows)
        for piece in self._pieces:
            for start in range(0, len(piece.features), step):
                run = slice(start, start + step)
                yield piece.features[run], piece.dense(run)

    def take(self, features: Ints) -> Floats:
        values, holders = np.zeros((len(features), self.rows)), self._holders[features]
        for number in np.unique(holders[holders >= 0]).tolist():
            is_held = holders == number
            values[is_held] = self._pieces[number].dense(self._places[features[is_held]])
        return values

    @cached_property
    def whole(self) -> Floats:
        require_memory(
            8.0 * self.features * self.rows,
            f"loss_differences, {self.rows:,} rows by {self.features:,} features,",
            "Score only the features that you need it for, with features=.",
        )
        return self.take(np.arange(self.features))
