"""From the user's argument to a table."""

from collections import Counter
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import is_pandas_dataframe
from scipy import sparse

from .._runtime.messages import listing
from .arrays import ArrayTable
from .base import Table
from .narwhals_frames import NarwhalsTable
from .sparse import SparseTable


def open_table(X: Any, argument: str, absent: float = 0.0) -> Table:
    """`absent` is the value of a cell that a sparse matrix does not store."""
    if isinstance(X, Table):
        return X
    table = _frame_table(X, argument) or _matrix_table(X, argument, absent)
    if table.n_columns == 0:
        raise ValueError(f"{argument} has no columns; its shape is {tuple(table.native.shape)}.")
    if table.names is not None and len(set(table.labels)) < table.n_columns:
        repeated = listing(name for name, count in Counter(table.labels).items() if count > 1)
        raise ValueError(f"{argument} has duplicate column names: {repeated}. Rename them.")
    return table


def is_frame(X: Any) -> bool:
    return is_pandas_dataframe(X) or isinstance(nw.from_native(X, pass_through=True), nw.DataFrame)


def _frame_table(X: Any, argument: str) -> Table | None:
    if is_pandas_dataframe(X):
        from .pandas_frames import PandasTable

        return PandasTable(X, argument)
    if isinstance(nw.from_native(X, pass_through=True), nw.LazyFrame):
        raise ValueError(f"{argument} is a lazy frame. Collect it first.")
    return NarwhalsTable(X, argument) if is_frame(X) else None


def _matrix_table(X: Any, argument: str, absent: float) -> Table:
    if np.ma.is_masked(X):
        raise ValueError(f"{argument} is a masked array. Pass {argument}.filled(np.nan) instead.")
    try:
        matrix = X if sparse.issparse(X) else np.asarray(X)
    except ValueError as error:
        raise ValueError(f"{argument} must be a table whose rows have equal length.") from error
    if matrix.ndim == 0:
        raise ValueError(
            f"{argument} must be an array, a sparse matrix or a data frame; got "
            f"{type(X).__name__}. Pass the table that it was made from."
        )
    if matrix.dtype.names:
        raise ValueError(f"{argument} is a record array. Pass pandas.DataFrame({argument}).")
    if matrix.ndim != 2:
        remedy = "reshape(-1, 1)" if matrix.ndim < 2 else f"reshape(len({argument}), -1)"
        raise ValueError(
            f"{argument} must be 2-D, rows by columns; got {matrix.ndim}-D with shape "
            f"{matrix.shape}. Use {argument}.{remedy}, and reshape back inside the model if needed."
        )
    if sparse.issparse(matrix):
        return SparseTable(matrix, None, argument, absent)
    if matrix.dtype.kind == "U" and not isinstance(X, np.ndarray):
        # numpy would turn the numbers in a list of mixed rows into text.
        matrix = np.array(X, dtype=object)
    return ArrayTable(matrix, None, argument)
