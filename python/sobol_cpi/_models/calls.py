"""The ordinary route: the model itself predicts on copies of the table that hold the draws."""

import math
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backend import RUST, Backend
from .._data.columns import differ, stride
from .._data.schema import Feature
from .._data.sparse import SparseTable
from .._data.table import Expansion, Table, Writes
from .._runtime.messages import listing, noting
from .._types import Floats, Ints, Lists
from .model import Baseline, Model

# Enough to dwarf the fixed cost of a call, and no burden on a model's own temporaries.
MAX_BATCH_ROWS = 2**15
_REFUSED_READ_ONLY = re.compile("read.?only|writ(e)?able", re.IGNORECASE)
_BATCH_DEPENDENT = (
    "The model's prediction for a row depends on the other rows of its batch, as with a lag or a "
    "batch's own mean. It is called on the whole of X for each draw, but the tests assume that "
    "rows are predicted one by one. Compute such terms beforehand, or put a network in eval mode."
)
_RANDOM = (
    "The model gives different predictions for the same rows, so importances and p-values include "
    "its noise. Fix its seed, or put a network in eval mode."
)
_ALTERED = (
    "The model predicts differently on an untouched copy of X, so every feature will seem to "
    "matter. It reads something that the copy lacks, such as the type of a cell or an attribute of "
    "the table. Make it depend on the cells' values, the column names and the index alone."
)


def model_calls(
    model: Model,
    table: Table,
    predicted: Floats,
    takes_batches: bool = True,
    backend: Backend = RUST,
) -> "_WholeCopies | _ChangedRows":
    """Choose how to call the model on `table`, on which it has `predicted` this."""
    if isinstance(table, SparseTable) and takes_batches:
        return _ChangedRows(model, table, predicted)
    return _WholeCopies(model, table, takes_batches, backend)


class _WholeCopies:
    """Calls the model on stacked copies of the table, in a reused buffer of bounded size.

    Each copy holds one draw of one feature. Unless the model `takes_batches`, a call gets one copy.
    """

    def __init__(self, model: Model, table: Table, takes_batches: bool, backend: Backend) -> None:
        self._model, self._table, self._backend = model, table, backend
        capacity = table.batch_rows if takes_batches else table.n_rows
        self._row_chunks = np.array_split(
            np.arange(table.n_rows), math.ceil(table.n_rows / capacity)
        )
        self._max_copies = max(min(capacity, MAX_BATCH_ROWS) // table.n_rows, 1)
        # Buffers that are not in use, with their numbers of copies. Concurrent callers take one
        # each.
        self._idle: list[tuple[int, Expansion]] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": []}

    def predict(self, features: Sequence[Feature], draws: Floats) -> Floats:
        _, count, rows = draws.shape
        total = len(features) * count
        predictions = np.empty((total, rows, self._model.outputs))
        # For each drawn column and draw: the table column that it replaces, and in which copy.
        own = Lists.of([feature.columns for feature in features])
        columns, values = np.repeat(own.items, count), draws.reshape(-1, rows)
        copies = (count * own.item_lists[:, None] + np.arange(count)).ravel()
        step = math.ceil(total / math.ceil(total / self._max_copies))

        for chunk in self._row_chunks:
            span, (size, expansion) = slice(chunk[0], chunk[-1] + 1), self._buffer(chunk, step)
            for start in range(0, total, step):
                stop = min(start + step, total)
                is_due = (copies >= start) & (copies < stop)
                writes = Writes(copies[is_due] - start, columns[is_due], values[is_due, span])
                with _scoring(features[start // count : (stop - 1) // count + 1]):
                    output = call_model(self._model, expansion, stop - start, writes)
                predictions[start:stop, span] = output.reshape(stop - start, len(chunk), -1)
            if len(self._row_chunks) == 1:
                self._idle.append((size, expansion))
        return predictions.reshape(len(features), count, rows, -1)

    def _buffer(self, rows: Ints, copies: int) -> tuple[int, Expansion]:
        with suppress(IndexError):
            if (idle := self._idle.pop())[0] >= copies:
                return idle
        return copies, self._table.expand(rows, copies, self._backend)


@dataclass(frozen=True)
class _ChangedRows:
    """Calls the model on only the rows of a sparse table that a draw changes, which are few."""

    model: Model
    table: SparseTable
    predicted: Floats

    def predict(self, features: Sequence[Feature], draws: Floats) -> Floats:
        table, (_, count, rows) = self.table, draws.shape
        own = Lists.of([feature.columns for feature in features])
        drawn, draw, row = np.nonzero(differ(draws, table.columns[own.items][:, None]))
        cells = (own.item_lists[drawn] * count + draw) * rows + row
        columns, values = own.items[drawn], draws[drawn, draw, row]
        predictions = np.tile(self.predicted, (len(features) * count, 1))

        # A model may squeeze the output of a single row, so two rows are always there.
        due = np.union1d(cells, [0, 1])
        for batch in np.array_split(
            due, math.ceil(len(due) / min(table.batch_rows, MAX_BATCH_ROWS))
        ):
            is_own = (cells >= batch[0]) & (cells <= batch[-1])
            places = np.searchsorted(batch, cells[is_own])
            X = table.edited(batch % rows, places, columns[is_own], values[is_own])
            first, last = batch[[0, -1]] // (count * rows)
            with _scoring(features[first : last + 1]):
                predictions[batch] = self.model.as_matrix(self.model.call(X), len(batch))
        return predictions.reshape(len(features), count, rows, -1)


def _scoring(features: Sequence[Feature]) -> AbstractContextManager[None]:
    return noting(f"Raised while scoring feature {listing(feature.name for feature in features)}.")


def call_model(model: Model, expansion: Expansion, count: int, writes: Writes) -> Floats:
    """Predict on `count` copies of some rows. A model that writes into its input gets its own."""
    private = model.writes_input
    try:
        output = model.call(expansion.replaced(count, writes, private=private))
    except (ValueError, TypeError, RuntimeError) as error:
        if private or not _REFUSED_READ_ONLY.search(str(error)):
            raise
        model.writes_input = True
        output = model.call(expansion.replaced(count, writes, private=True))
    return model.as_matrix(output, count * writes.values.shape[1])


def replay(
    model: Model, baseline: Baseline, table: Table, columns: Ints, backend: Backend
) -> tuple[bool, list[str]]:
    """Check that rows which nothing has changed predict as before, when handled as draws are.

    Otherwise every feature, even one that the model never reads, would seem to move the
    predictions. Returns whether the model may be given any rows, several times over, in one call,
    and any warnings.
    """
    columns = np.unique(columns)
    columns = columns[:: stride(len(columns), table.columns.capacity)]
    everything, batched = np.arange(table.n_rows), None

    def predicted(rows: Ints, copies: int) -> Floats:
        writes = Writes(np.zeros_like(columns), columns, table.columns.take(rows)[columns])
        output = call_model(model, table.expand(rows, copies, backend), copies, writes)
        return output.reshape(copies, len(rows), -1)

    # A model may refuse other batches: it may need a unique index, or hold an offset for each row.
    with suppress(Exception):
        # At least three parts, so that no batch has the length of the table by chance.
        parts = min(max(math.ceil(2 * table.n_rows / table.batch_rows), 3), table.n_rows)
        batched = np.hstack([predicted(rows, 2) for rows in np.array_split(everything, parts)])
        if baseline.is_reproduced_by(batched):
            return True, []
    if baseline.is_reproduced_by(predicted(everything, 1)):
        return False, [] if batched is None else [_BATCH_DEPENDENT]
    again = model.as_matrix(model.call(table.copy()), table.n_rows)
    return batched is not None, [_ALTERED if baseline.is_reproduced_by(again) else _RANDOM]
