"""Every prediction made by the model itself, on a reused buffer of bounded size."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._kernels.api import Kernels
from .._runtime.messages import listing
from .._runtime.threads import fork_safe_openmp
from .._tables.base import Expansion, Table, Writes
from .._tables.schema import Feature, columns_of
from .._types import Floats, Ints
from .model import Model

# Enough to dwarf the fixed cost of a call, and no burden on a model's own temporaries.
MAX_BATCH_ROWS = 2**15
_REFUSED_READ_ONLY = re.compile("read.?only|writ(e)?able", re.IGNORECASE)


class DirectPredictor:
    route = "predict"

    def __init__(self, model: Model, table: Table, most_copies: int, takes_batches: bool) -> None:
        """A copy is one draw of one feature for all rows; no call needs more than `most_copies`.
        Unless the model `takes_batches`, each call gets exactly one."""
        self._model, self._table = model, table
        capacity = table.batch_rows if takes_batches else table.n_rows
        self._row_chunks = np.array_split(np.arange(table.n_rows), -(-table.n_rows // capacity))
        self._copies = int(np.clip(min(capacity, MAX_BATCH_ROWS) // table.n_rows, 1, most_copies))
        # Buffers not in use. Each concurrent caller takes its own.
        self._idle: list[Expansion] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": []}

    def predict(self, features: Sequence[Feature], draws: Floats, kernels: Kernels) -> Floats:
        _, count, rows = draws.shape
        total = len(features) * count
        predictions = np.empty((total, rows, self._model.outputs))
        slot_features = np.repeat(
            np.arange(len(features)), [len(feature.columns) for feature in features]
        )
        columns = np.repeat(columns_of(features), count)
        copies = (count * slot_features[:, None] + np.arange(count)).ravel()
        values, calls = draws.reshape(-1, rows), -(-total // self._copies)
        step = -(-total // calls)
        with fork_safe_openmp():
            for chunk in self._row_chunks:
                span, expansion = slice(chunk[0], chunk[-1] + 1), self._expansion(chunk, kernels)
                for start in range(0, total, step):
                    stop = min(start + step, total)
                    own = (copies >= start) & (copies < stop)
                    writes = Writes(copies[own] - start, columns[own], values[own, span])
                    with scoring(features[start // count : (stop - 1) // count + 1]):
                        output = call_model(self._model, expansion, stop - start, writes)
                    predictions[start:stop, span] = output.reshape(stop - start, len(chunk), -1)
                if len(self._row_chunks) == 1:
                    self._idle.append(expansion)
        return predictions.reshape(len(features), count, rows, -1)

    def slopes(self, features: Sequence[Feature]) -> None:
        return None

    def _expansion(self, rows: Ints, kernels: Kernels) -> Expansion:
        try:
            return self._idle.pop()
        except IndexError:
            return self._table.expand(rows, self._copies, kernels)


@contextmanager
def scoring(features: Sequence[Feature]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"Raised while scoring feature {listing(f.name for f in features)}.")
        raise


def call_model(model: Model, expansion: Expansion, count: int, writes: Writes) -> Floats:
    """The model's predictions on `count` copies. One that writes into its input gets its own."""
    private = model.writes_input
    try:
        output = model.call(expansion.replaced(count, writes, private=private))
    except (ValueError, TypeError, RuntimeError) as error:
        if private or not _REFUSED_READ_ONLY.search(str(error)):
            raise
        model.writes_input = True
        output = model.call(expansion.replaced(count, writes, private=True))
    return model.as_matrix(output, count * writes.values.shape[1])
