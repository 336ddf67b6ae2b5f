"""The guard on what the model is handed: rows that nothing has changed must predict as before.

Otherwise every feature, even one that the model never reads, would seem to move the predictions.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._kernels.api import Kernels
from .._tables.base import Table, Writes
from .._tables.columns import stride
from .._tables.schema import Feature, columns_of
from .._types import Floats, Ints
from .direct import call_model
from .model import Baseline, Model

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


class Replay(NamedTuple):
    # Whether the model may be given any rows, several times over, in one call.
    takes_batches: bool
    cautions: Sequence[str] = ()


def replay(
    model: Model, baseline: Baseline, table: Table, features: Sequence[Feature], kernels: Kernels
) -> Replay:
    """Put the features' own values through all that a draw passes through."""
    columns = np.unique(columns_of(features))
    columns = columns[:: stride(len(columns), table.columns.capacity)]
    everything, batched = np.arange(table.n_rows), None

    def predicted(rows: Ints, copies: int) -> Floats:
        values = table.columns.take(rows)[columns]
        writes = Writes(np.zeros_like(columns), columns, values)
        output = call_model(model, table.expand(rows, copies, kernels), copies, writes)
        return output.reshape(copies, len(rows), -1)

    # A model may refuse other batches: it may need a unique index, or hold an offset for each row.
    with suppress(Exception):
        # At least three parts, so that no batch has the length of the table by chance.
        parts = min(max(-(-2 * table.n_rows // table.batch_rows), 3), table.n_rows)
        batched = np.hstack([predicted(rows, 2) for rows in np.array_split(everything, parts)])
        if baseline.is_reproduced_by(batched):
            return Replay(takes_batches=True)
    if baseline.is_reproduced_by(predicted(everything, 1)):
        return Replay(False, [] if batched is None else [_BATCH_DEPENDENT])
    again = model.as_matrix(model.call(table.copy()), table.n_rows)
    return Replay(batched is not None, [_ALTERED if baseline.is_reproduced_by(again) else _RANDOM])
