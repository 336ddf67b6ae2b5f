"""The ordinary route: the model itself predicts on rows that hold the draws."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any

import numpy as np

from .. import _native
from .._backend import RUST, Backend
from .._data.columns import differ, stride
from .._data.schema import Feature
from .._data.sparse import SparseTable
from .._data.table import Expansion, Table, Writes
from .._runtime.memory import batch_bytes
from .._runtime.messages import listing, noting
from .._types import Floats, Ints, Lists
from .model import Baseline, Model

# Enough to dwarf the fixed cost of a call, and no burden on a model's own temporaries. A
# whole copy of a longer table is still given at once.
MAX_BATCH_ROWS = 2**15
# If this share of the draws make new rows, it is faster to rewrite one column in copies of a dense
# table than to gather the rows.
_NEARLY_ALL = 0.98
# The replay takes a quarter of the rows, or at least this many.
_REPLAYED_ROWS = 400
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


class ModelCalls:
    """Calls the model on the draws of `table`. `predicted` is its output on the unchanged table.

    A model that `takes_batches` gets each distinct changed row once, or whole copies of the table
    if nearly all rows are such. Any other gets the whole table for each draw.
    """

    def __init__(
        self,
        model: Model,
        table: Table,
        predicted: Floats,
        takes_batches: bool = True,
        backend: Backend = RUST,
    ) -> None:
        self._model, self._table, self._predicted = model, table, predicted
        self._takes_batches = takes_batches
        self._copies = _WholeCopies(model, table, takes_batches, backend)

    def predict(self, features: Sequence[Feature], draws: Floats) -> Floats:
        if not self._takes_batches:
            return self._copies.predict(features, draws)
        changed = ChangedRows(self._table, Lists.of([one.columns for one in features]), draws)
        if changed.share > _NEARLY_ALL and not isinstance(self._table, SparseTable):
            return self._copies.predict(features, draws)
        with _scoring(features):
            return changed.map(
                lambda X: self._model.as_matrix(self._model.call(X), X.shape[0]), self._predicted
            )


class ChangedRows:
    """The distinct rows that some draws make of a table's rows, without those that stay the same.

    `columns` lists the table columns of each feature, and `draws` are those by draws by rows.
    """

    def __init__(self, table: Table, columns: Lists, draws: Floats) -> None:
        self._table, self._columns, self._draws = table, columns, draws
        self._values = table.columns[columns.items]
        self._distinct = _native.DistinctRows(self._values, columns.offsets, draws)
        self._shape = len(columns.sizes), *draws.shape[1:]

    @property
    def share(self) -> float:
        """The share of the draws that make a new row."""
        return self._distinct.new_rows() / math.prod(self._shape)

    def map(self, function: Callable[[Any], Floats], base: Floats) -> Floats:
        """Apply `function` to batches of the rows. It gives `base` on the table as it is.

        Both are rows by outputs. Returns features by draws by rows by outputs.
        """
        firsts, count, outputs = self._distinct.draws(), self._distinct.new_rows(), base.shape[1]
        found = np.empty((count, outputs))
        room = min(self._table.edited_rows, MAX_BATCH_ROWS, batch_bytes() // (8 * outputs) + 1)
        for batch in np.array_split(np.arange(count), math.ceil(count / room)) if count else ():
            # A model may squeeze the output of a single row, so it gets that row twice.
            rows = self._rows(firsts[batch.repeat(2) if len(batch) == 1 else batch])
            found[batch[0] : batch[-1] + 1] = function(rows)[: len(batch)]
        return self._distinct.scatter(found, base)

    def _rows(self, firsts: Ints) -> Any:
        features, draws, rows = np.unravel_index(firsts, self._shape)
        drawn = self._columns.places(features)
        places = np.repeat(np.arange(len(rows)), self._columns.sizes[features])
        values = self._draws[drawn, draws[places], rows[places]]
        if len(drawn) > len(rows):
            # A group's draw may leave some of its cells alone.
            is_new = differ(values, self._values[drawn, rows[places]])
            places, drawn, values = places[is_new], drawn[is_new], values[is_new]
        return self._table.edited(rows, places, self._columns.items[drawn], values)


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
    """Check that rows which nothing has changed predict as before, once rebuilt and batched.

    Otherwise every feature, even one that the model never reads, would seem to move the
    predictions. Returns whether the model may be given any rows, several times over, in one call,
    and any warnings.
    """
    columns = np.unique(columns)
    columns = columns[:: stride(len(columns), table.columns.capacity)]
    batched = None

    def predicted(rows: Ints) -> Floats:
        writes = Writes(np.zeros_like(columns), columns, table.columns.take(rows)[columns])
        return call_model(model, table.expand(rows, 1, backend), 1, writes)

    # A model may refuse other batches: it may need a unique index, or hold an offset for each row.
    with suppress(Exception):
        # Rows come out of order and more than once, in batches of another length than the table.
        count = min(max(table.n_rows // 4, _REPLAYED_ROWS), table.n_rows)
        chosen = np.random.default_rng(0).permutation(table.n_rows)[:count]
        chosen = np.repeat(chosen, 1 + (np.arange(count) % 8 == 0))
        parts = min(max(math.ceil(len(chosen) / table.batch_rows), 2), len(chosen) // 2)
        batched = np.vstack([predicted(rows) for rows in np.array_split(chosen, parts)])
        if baseline.is_reproduced_by(batched, chosen):
            return True, []
    if baseline.is_reproduced_by(predicted(np.arange(table.n_rows))):
        return False, [] if batched is None else [_BATCH_DEPENDENT]
    again = model.as_matrix(model.call(table.copy()), table.n_rows)
    return batched is not None, [_ALTERED if baseline.is_reproduced_by(again) else _RANDOM]
