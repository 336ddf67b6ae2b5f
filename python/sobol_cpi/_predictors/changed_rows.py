"""The ordinary route for a sparse table. Most draws leave a cell empty, so the model is given only
the rows that change."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels.api import Kernels
from .._records import Lists
from .._runtime.threads import fork_safe_openmp
from .._tables.base import Table
from .._tables.columns import differ
from .._tables.schema import Feature
from .._tables.sparse import SparseTable
from .._types import Floats
from .api import Predictor
from .direct import MAX_BATCH_ROWS, DirectPredictor, scoring
from .model import Model


def calling_predictor(
    model: Model, table: Table, base: Floats, most_copies: int, takes_batches: bool
) -> Predictor:
    """The one that suits the table. `base` are the model's predictions on it."""
    if isinstance(table, SparseTable) and takes_batches:
        return _ChangedRowsPredictor(model, table, base)
    return DirectPredictor(model, table, most_copies, takes_batches)


@dataclass(frozen=True)
class _ChangedRowsPredictor:
    model: Model
    table: SparseTable
    base: Floats
    route = "predict"

    def predict(self, features: Sequence[Feature], draws: Floats, kernels: Kernels) -> Floats:
        table, (_, count, rows) = self.table, draws.shape
        own = Lists.of([feature.columns for feature in features])
        slot, draw, row = np.nonzero(differ(draws, table.columns[own.items][:, None]))
        cells = (own.item_lists[slot] * count + draw) * rows + row
        columns, values = own.items[slot], draws[slot, draw, row]
        # A model may squeeze the output of a single row, so two rows are always there.
        due, predictions = np.union1d(cells, [0, 1]), np.tile(self.base, (len(features) * count, 1))
        for batch in np.array_split(due, -(-len(due) // min(table.batch_rows, MAX_BATCH_ROWS))):
            is_own = (cells >= batch[0]) & (cells <= batch[-1])
            places = np.searchsorted(batch, cells[is_own])
            native = table.edited(batch % rows, places, columns[is_own], values[is_own])
            first, last = batch[[0, -1]] // (count * rows)
            with fork_safe_openmp(), scoring(features[first : last + 1]):
                predictions[batch] = self.model.as_matrix(self.model.call(native), len(batch))
        return predictions.reshape(len(features), count, rows, -1)

    def slopes(self, features: Sequence[Feature]) -> None:
        return None
