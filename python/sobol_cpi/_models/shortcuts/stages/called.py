"""Stages that call a part of the model as it is: a transformer, or a model with no shortcut."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...._data.columns import gather
from ...._data.containers import open_table
from ...._data.schema import Feature
from ...._data.storage import Storage, recode, rows_holding, source_rows
from ...._data.table import Table, Writes
from ...._types import Array, Bools, Floats, Ints, Lists
from ...calls import ChangedRows, ModelCalls
from ...model import Model
from .base import Changes, Head, NoShortcut, Part, Scores, Step, calling_user_code

_MAX_TIES = 10**7


def opened(output: Any) -> Table:
    return open_table(output, "a step's output")


def transformed(transform: Callable[[Any], Any], X: Any) -> Table:
    """Call one of the model's transformers, and read what it returns."""
    with calling_user_code():
        output = opened(transform(X))
        # The cells are read now, since infinite ones are the transformer's fault.
        _ = output.columns
    return output


class Transformer(Step):
    """A step that calls `transform`.

    `owners` gives the one input column of each output column. With None, any input may move any
    output. `factors` are the slopes of a transform that only scales and shifts.
    """

    def __init__(
        self,
        transform: Callable[[Any], Any],
        owners: Ints | None,
        table: Table,
        part: Part,
        factors: Floats | None = None,
    ) -> None:
        self._transform, self._owners, self.source, self.parts = transform, owners, table, (part,)
        self.output = transformed(transform, table.copy())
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

    def push(self, changes: Changes) -> Changes:
        reached = self.reach(changes.columns)
        values = np.empty((len(reached.items), *changes.shape[1:]))
        if not len(values):
            return Changes(reached, values)
        if self._owners is None:
            return Changes(reached, self._on_changed_rows(changes, reached))
        is_left = ~self._look_up(changes, reached, values)
        is_due = is_left[self._owners[reached.items]]
        if is_due.any():
            self._call(
                changes.only(is_left),
                reached.where(is_due),
                values,
                np.flatnonzero(is_due),
            )
        return Changes(reached, values)

    def _on_changed_rows(self, changes: Changes, reached: Lists) -> Floats:
        """Call the transformer for each feature by itself, since any input may move any output."""
        every = np.arange(self.output.n_columns)
        found = ChangedRows(self.source, changes.columns, changes.values).map(
            lambda X: self._as_output(transformed(self._transform, X), every).T,
            gather(self.output.columns, every).T,
        )
        return found[reached.item_lists, :, :, reached.items]

    def _look_up(self, changes: Changes, reached: Lists, values: Floats) -> Bools:
        """Copy a label's outputs from a row that holds it. Returns which columns are thus done."""
        columns = self.source.columns
        assert self._owners is not None
        is_done = columns.has_form("labels")
        features = changes.columns.item_lists
        for index in np.flatnonzero(is_done[changes.columns.items]):
            column, feature = changes.columns.items[index], features[index]
            # A row that keeps its value is its own source, as None and NaN may be encoded apart.
            rows = source_rows(columns[column], np.arange(columns.rows), changes.values[index])
            is_done[column] &= rows.min() >= 0
            own = reached.offsets[feature] + np.flatnonzero(
                self._owners[reached.get(feature)] == column
            )
            values[own] = self.output.columns[reached.items[own]].take(rows, axis=1)
        return is_done

    def _call(self, changes: Changes, reached: Lists, values: Floats, changed: Ints) -> None:
        """Call the transformer, and put the outputs that are `reached` into ``values[changed]``."""
        _, draws, rows = changes.shape
        passes = _passes(reached, self.output.n_columns)
        # A copy of the rows for each draw of each pass.
        written, read = (
            draws * passes[lists.item_lists, None] + np.arange(draws)
            for lists in (changes.columns, reached)
        )
        total = draws * (passes.max() + 1)
        step = int(np.clip(min(self.source.batch_rows, self.output.batch_rows) // rows, 1, total))
        expansion = self.source.expand(np.arange(rows), step)
        for start in range(0, total, step):
            count = min(step, total - start)
            is_due = (written >= start) & (written < start + count)
            columns = changes.columns.items[is_due.nonzero()[0]]
            writes = Writes(written[is_due] - start, columns, changes.values[is_due])
            output = transformed(self._transform, expansion.replaced(count, writes, private=True))
            own, draw = np.nonzero((read >= start) & (read < start + count))
            wanted, places = np.unique(reached.items[own], return_inverse=True)
            found = self._as_output(output, wanted).reshape(-1, count, rows)
            values[changed[own], draw] = found[places, read[own, draw] - start]

    def _as_output(self, output: Table, columns: Ints) -> Array:
        """Read these columns of a new `output`, with labels numbered as on the original rows."""
        found = output.columns
        if len(found.storage) != self.output.n_columns:
            raise NoShortcut(f"the width of the output of {self.parts[0].text} varies")
        meanings = [found.storage[column] for column in columns.tolist()]
        return translated(gather(found, columns), meanings, self.output, columns)


def owned(owners: Ints, width: int) -> sparse.csr_array:
    """Build the dependence matrix of outputs that each have one input."""
    marks, outputs = np.ones(len(owners), dtype=bool), np.arange(len(owners))
    return sparse.csr_array((marks, (owners, outputs)), (width, len(owners)))


def _passes(reached: Lists, width: int) -> Ints:
    """Share the features among passes, so that no two in a pass move the same output."""
    passes = np.zeros(len(reached.sizes), dtype=np.int64)
    if np.bincount(reached.items).max() > 1:
        first_free = np.zeros(width, dtype=np.int64)
        for feature in range(len(passes)):
            outputs = reached.get(feature)
            passes[feature] = first_free[outputs].max(initial=0)
            first_free[outputs] = passes[feature] + 1
    return passes


def translated(values: Array, meanings: Sequence[Storage], table: Table, columns: Ints) -> Array:
    """Recode each row of `values` from its storage in `meanings` to that of a column of `table`."""
    storage, own = table.columns.storage, values
    for index, (meaning, column) in enumerate(zip(meanings, columns.tolist(), strict=True)):
        if meaning.form == storage[column].form and meaning.is_numeric:
            continue
        own = values.astype(float) if own is values else own
        found = _translated(values[index].ravel(), meaning, table, column)
        if found is None:
            raise NoShortcut(
                f"a step gave values on draws that its column {table.labels[column]!r} cannot hold"
            )
        own[index] = found.reshape(values.shape[1:])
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
        try:
            numbers = np.array([*meaning.levels, np.nan], dtype=float)
        except (TypeError, ValueError):
            return None
        values = numbers[np.fmin(values, len(meaning.levels)).astype(np.int64)]
    if storage.form == "float":
        return values
    is_held = rows_holding(table.columns[column], values) >= 0
    takes_integers = storage.form == "integer" or storage.is_whole
    return values if (is_held | (takes_integers & (values % 1 == 0))).all() else None


class Called(Head):
    """A head that calls a model. It learns the number of outputs, unless they are labels."""

    def __init__(self, model: Model, table: Table, part: Part) -> None:
        copy = table.copy()
        with calling_user_code():
            output = np.array(model.call(copy))
            outputs = model.outputs if model.gives_labels else output.size // table.n_rows
            model = replace(model, outputs=outputs, writes_input=not table.equals(copy))
            self.base = model.as_matrix(output, table.n_rows)
        self.parts = (part._replace(is_single=output.dtype == np.float32),)
        self.is_read = np.ones(table.n_columns, dtype=bool)
        self._calls = ModelCalls(model, table, self.base)

    def compute(self, changes: Changes) -> Scores:
        columns = np.split(changes.columns.items, changes.columns.offsets[1:-1])
        features = [Feature("", tuple(own.tolist())) for own in columns]
        with calling_user_code():
            predicted = self._calls.predict(features, changes.values)
        return Scores(predicted.reshape(-1, self.base.shape[1]))
