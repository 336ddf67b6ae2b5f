"""Fitting a model without some columns, which are dropped or else held constant."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._data.sparse import SparseTable
from .._data.storage import Storage, recode
from .._data.table import Table, Writes
from .._types import Array
from .copies import fit_fresh


class Omission(NamedTuple):
    """How some columns are kept from a model, in its fit and in every call."""

    columns: Sequence[int]
    is_dropped: bool
    # Unless they are dropped: for each column, its constant value and how that is stored. Too many
    # columns of a sparse table have none, and are emptied.
    constants: Sequence[tuple[float, Storage]] = ()

    def apply(self, table: Table) -> Any:
        """Copy the table without the columns, in the user's container."""
        if not self.columns:
            return table.copy()
        if self.is_dropped:
            return table.select(np.delete(np.arange(table.n_columns), self.columns).tolist()).copy()
        if not self.constants:
            assert isinstance(table, SparseTable)
            return table.emptied(self.columns)
        own = [_held(table, j, *one) for j, one in zip(self.columns, self.constants, strict=True)]
        columns, values = np.array(self.columns), np.repeat(np.c_[own], table.n_rows, axis=1)
        writes = Writes(np.zeros_like(columns), columns, values)
        return table.expand(np.arange(table.n_rows), 1).replaced(1, writes, private=True)


def fitted_without(
    columns: Sequence[int],
    new_estimator: Callable[[], Any],
    table: Table,
    y: Array,
    fit_params: Mapping[str, Any],
    *,
    may_drop: bool,
) -> tuple[Any, Omission]:
    """Fit a new estimator without `columns`. See `may_name_columns` for `may_drop`."""

    def fit(omission: Omission) -> tuple[Any, Omission]:
        return fit_fresh(new_estimator(), omission.apply(table), y, fit_params), omission

    if may_drop and columns:
        # A step may want the full width, as PCA(n_components=p) does. Any other error will come
        # again below.
        with suppress(Exception):
            return fit(Omission(columns, is_dropped=True))
    if isinstance(table, SparseTable) and len(columns) > table.columns.capacity:
        return fit(Omission(columns, is_dropped=False))
    constants = [(_typical(table.columns[j]), table.columns.storage[j]) for j in columns]
    return fit(Omission(columns, False, constants))


def _held(table: Table, column: int, constant: float, trained: Storage) -> float:
    """Express a constant of the training rows as this table stores the column."""
    storage = table.columns.storage[column]
    if trained.form == "labels":
        constant = recode(np.array([constant]), trained, storage.levels)[0]
    # A refit cannot have used a constant column, so where these rows cannot hold the training
    # value, any of their own will do.
    is_foreign = storage.form in ("opaque", "other") or (storage.form == "labels" and constant < 0)
    return _typical(table.columns[column]) if is_foreign else float(constant)


def _typical(values: Array) -> float:
    """Pick a value that the column holds: its median, or NaN if all its values are missing."""
    observed = np.sort(values[~np.isnan(values)])
    return float(observed[len(observed) // 2]) if len(observed) else np.nan
