"""Transformers that are called as they are. Features that share no output share a call."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..._kernels.api import Kernels
from ..._records import Lists
from ..._tables.base import Table, Writes
from ..._tables.columns import gather
from ..._tables.opening import open_table
from ..._tables.storage import Storage, recode, rows_holding
from ..._types import Array, Bools, Floats, Ints
from .base import Changes, NoShortcut, Part, Step

_MAX_TIES = 10**7


def opened(output: Any) -> Table:
    return open_table(output, "a step's output")


class Columns(Step):
    def __init__(
        self,
        transform: Callable[[Any], Any],
        owners: Ints | None,
        table: Table,
        part: Part,
        factors: Floats | None = None,
    ) -> None:
        """`owners` gives each output's one input; with None, any input may move any output.
        `factors` are the slopes of a transform that only scales and shifts."""
        self._transform, self._owners, self.source, self.parts = transform, owners, table, (part,)
        self.output = opened(transform(table.copy()))
        shape = table.n_columns, self.output.n_columns
        if self.output.n_rows != table.n_rows or (owners is not None and len(owners) != shape[1]):
            raise NoShortcut(f"the output of {part.text} has an unexpected shape")
        if owners is None and shape[0] * shape[1] > _MAX_TIES:
            raise NoShortcut(f"{part.text} ties too many columns together")
        self.dependence = (
            sparse.csr_array(np.ones(shape, dtype=bool))
            if owners is None
            else owned(owners, shape[0])
        )
        if factors is not None:
            self.affine = table, sparse.diags_array(factors, format="csr")

    def push(self, changes: Changes, kernels: Kernels) -> Changes:
        reached = self.reach(changes.columns)
        values = np.empty((len(reached.items), *changes.shape[1:]))
        is_left = ~self._look_up(changes, reached, values)
        is_due = (
            np.ones(len(values), bool)
            if self._owners is None
            else is_left[self._owners[reached.items]]
        )
        if is_due.any():
            self._call(
                changes.only(is_left),
                reached.where(is_due),
                values,
                np.flatnonzero(is_due),
                kernels,
            )
        return Changes(reached, values)

    def _look_up(self, changes: Changes, reached: Lists, values: Floats) -> Bools:
        """A label's outputs are those of any row that holds it. Marks the columns that are done."""
        columns = self.source.columns
        if self._owners is None:
            return np.zeros(len(columns.storage), dtype=bool)
        is_done = np.array([storage.form == "labels" for storage in columns.storage])
        features = changes.columns.item_lists
        for slot in np.flatnonzero(is_done[changes.columns.items]):
            column, feature = changes.columns.items[slot], features[slot]
            rows = rows_holding(columns[column], changes.values[slot])
            is_done[column] &= rows.min() >= 0
            own = reached.offsets[feature] + np.flatnonzero(
                self._owners[reached.get(feature)] == column
            )
            values[own] = self.output.columns[reached.items[own]].take(rows, axis=1)
        return is_done

    def _call(
        self, changes: Changes, reached: Lists, values: Floats, slots: Ints, kernels: Kernels
    ) -> None:
        """Put the outputs that are `reached` into these `slots` of `values`."""
        _, draws, rows = changes.shape
        passes = _passes(reached, self.output.n_columns)
        # A copy of the rows for each draw of each pass.
        written, read = (
            draws * passes[lists.item_lists, None] + np.arange(draws)
            for lists in (changes.columns, reached)
        )
        total = draws * (passes.max() + 1)
        step = int(np.clip(min(self.source.batch_rows, self.output.batch_rows) // rows, 1, total))
        expansion = self.source.expand(np.arange(rows), step, kernels)
        for start in range(0, total, step):
            count = min(step, total - start)
            is_due = (written >= start) & (written < start + count)
            columns = changes.columns.items[is_due.nonzero()[0]]
            writes = Writes(written[is_due] - start, columns, changes.values[is_due])
            output = self._transform(expansion.replaced(count, writes, private=True))
            own, draw = np.nonzero((read >= start) & (read < start + count))
            wanted, places = np.unique(reached.items[own], return_inverse=True)
            found = self._as_output(output, wanted).reshape(-1, count, rows)
            values[slots[own], draw] = found[places, read[own, draw] - start]

    def _as_output(self, native: Any, columns: Ints) -> Array:
        """These columns by rows, with labels numbered as in `output`."""
        found = opened(native).columns
        if len(found.storage) != self.output.n_columns:
            raise NoShortcut(f"the width of the output of {self.parts[0].text} varies")
        meanings = [found.storage[column] for column in columns.tolist()]
        return translated(gather(found, columns), meanings, self.output, columns)


def owned(owners: Ints, width: int) -> sparse.csr_array:
    """The dependence of outputs that each have one input."""
    marks, outputs = np.ones(len(owners), dtype=bool), np.arange(len(owners))
    return sparse.csr_array((marks, (owners, outputs)), (width, len(owners)))


def _passes(reached: Lists, width: int) -> Ints:
    """For each feature, a pass that it shares with none that moves any of the same outputs."""
    passes = np.zeros(len(reached.sizes), dtype=np.int64)
    if np.bincount(reached.items).max() > 1:
        first_free = np.zeros(width, dtype=np.int64)
        for feature in range(len(passes)):
            outputs = reached.get(feature)
            passes[feature] = first_free[outputs].max(initial=0)
            first_free[outputs] = passes[feature] + 1
    return passes


def translated(values: Array, meanings: Sequence[Storage], table: Table, columns: Ints) -> Array:
    """`values`, of which each row has its `Storage` in `meanings`, as `columns` of `table`."""
    storage, own = table.columns.storage, values
    for slot, (meaning, column) in enumerate(zip(meanings, columns.tolist(), strict=True)):
        if meaning.form == storage[column].form and meaning.is_numeric:
            continue
        own = values.astype(float) if own is values else own
        found = _translated(values[slot].ravel(), meaning, table, column)
        if found is None:
            raise NoShortcut(
                f"a step gave values on draws that its column {table.labels[column]!r} cannot hold"
            )
        own[slot] = found.reshape(values.shape[1:])
    return own


def _translated(values: Array, meaning: Storage, table: Table, column: int) -> Array | None:
    storage = table.columns.storage[column]
    if storage.form == "labels":
        codes = recode(values, meaning, storage.levels)
        return None if (codes < 0).any() else codes
    if "other" in (meaning.form, storage.form):
        return None
    if meaning.form == "labels":
        # Booleans, say, once they stand among floats.
        numbers = np.array([*meaning.levels, np.nan], dtype=float)
        values = numbers[np.fmin(values, len(meaning.levels)).astype(np.int64)]
    if storage.form == "float":
        return values
    is_held = rows_holding(table.columns[column], values) >= 0
    takes_integers = storage.form == "integer" or storage.is_whole
    return values if (is_held | (takes_integers & (values % 1 == 0))).all() else None
