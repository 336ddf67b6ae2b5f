"""Noticing that the target was left among the columns."""

import numpy as np
from scipy import special

from .._runtime.messages import listing
from .._tables.base import Table
from .._tables.columns import Columns, stride
from .._types import Array, Bools

# A look at twice this many rows rules out nearly every column.
_PREVIEW_ROWS = 32
# The chance that any unrelated column follows y must be below this.
_CHANCE = 1e-6
_COMPARED_COLUMNS = 64


def leaked_target(table: Table, y: Array) -> list[str]:
    """A warning if a column is y, perhaps on another scale or with other labels."""
    fields = y.dtype.names
    outputs = [y[name] for name in fields] if fields else list(y.reshape(len(y), -1).T)
    found = {j for output in outputs for j in _copies_of(output, table.columns)}
    if not found:
        return []
    return [
        f"Column {listing(table.labels[j] for j in sorted(found))} is y itself, or y on another "
        "scale. Given the target, no other feature can matter. Drop the column from X and X_train."
    ]


def _copies_of(y: Array, values: Columns) -> list[int]:
    if y.ndim > 1:
        return []
    try:
        codes = np.unique(y, return_inverse=True)[1]
    except TypeError:
        codes = np.unique(y.astype(str), return_inverse=True)[1]
    counts = np.bincount(codes)
    orderings = special.gammaln(len(y) + 1) - special.gammaln(counts + 1).sum()
    if orderings < np.log(values.width / _CHANCE):
        return []
    order, are_labels = np.argsort(codes, kind="stable"), len(counts) <= len(y) / 10

    def follows(columns: Array, rows: Array) -> Bools:
        with np.errstate(over="ignore"):
            steps = np.diff(columns, axis=1)
        shares_ties = ((steps != 0) == (np.diff(codes[rows]) > 0)).all(axis=1)
        return shares_ties & (are_labels | (steps >= 0).all(axis=1) | (steps <= 0).all(axis=1))

    # Neighbouring rows, so that some of them tie, from both ends, so that some do not.
    ends = np.append(order[:_PREVIEW_ROWS], order[_PREVIEW_ROWS:][-_PREVIEW_ROWS:])
    suspects = np.flatnonzero(follows(values.take(ends)[:], ends))
    copies = [
        j
        for run in values.runs(suspects)
        for j in run[follows(values[run][:, order], order)].tolist()
    ]
    if copies:
        # Repeated rows tie in every column, which says nothing: each must count once.
        sampled = np.vstack([codes, values[:: stride(values.width, _COMPARED_COLUMNS)]])
        rows = np.unique(np.nan_to_num(sampled), axis=1, return_index=True)[1]
        if len(counts) == len(rows) < len(y) and values.width > 1:
            return _copies_of(y[rows], values.take(rows))
    return copies
