"""From the user's argument to a table with the columns and container that the model expects."""

from collections import Counter
from collections.abc import Hashable, Sequence
from importlib.util import find_spec
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import is_pandas_dataframe
from scipy import sparse

from .._runtime.messages import listing
from .arrays import ArrayTable
from .base import Table
from .frames import FrameTable
from .narwhals_frames import NarwhalsTable
from .sparse import SparseTable


def open_table(X: Any, argument: str) -> Table:
    if isinstance(X, Table):
        return X
    table = _frame_table(X, argument) or _matrix_table(X, argument)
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


def _matrix_table(X: Any, argument: str) -> Table:
    if np.ma.is_masked(X):
        raise ValueError(f"{argument} is a masked array. Pass {argument}.filled(np.nan) instead.")
    try:
        matrix = X if sparse.issparse(X) else np.asarray(X)
    except ValueError as error:
        raise ValueError(f"{argument} must be a table whose rows have equal length.") from error
    if matrix.ndim != 2:
        remedy = "reshape(-1, 1)" if matrix.ndim < 2 else f"reshape(len({argument}), -1)"
        raise ValueError(
            f"{argument} must be 2-D, rows by columns; got {matrix.ndim}-D with shape "
            f"{matrix.shape}. Use {argument}.{remedy}, and reshape back inside the model if needed."
        )
    if sparse.issparse(matrix):
        return SparseTable(matrix, None, argument)
    if matrix.dtype.kind == "U" and not isinstance(X, np.ndarray):
        # numpy would turn the numbers in a list of mixed rows into text.
        matrix = np.array(X, dtype=object)
    return ArrayTable(matrix, None, argument)


def library_of(table: Table) -> str | None:
    """The data-frame library that holds the table, if any."""
    return type(table.native).__module__.split(".")[0] if isinstance(table, FrameTable) else None


def matched(table: Table, names: Sequence[Hashable] | None, width: int | None, owner: str) -> Table:
    """`table` with the columns of `owner`: by name where both have names, else by position."""
    if names is None or table.names is None:
        if width is not None and table.n_columns != width:
            raise ValueError(
                f"{table.argument} has {table.n_columns} columns, but {owner} has {width}. "
                "Pass the same columns in the same order."
            )
        return table
    if table.names == tuple(names):
        return table
    # LightGBM stores its column names with underscores for spaces.
    positions: dict[Hashable, int] = {n.replace(" ", "_"): j for j, n in enumerate(table.labels)}
    positions |= {name: j for j, name in enumerate(table.names)}
    if missing := [name for name in names if name not in positions]:
        raise ValueError(
            f"{table.argument} lacks columns that {owner} has: {listing(missing)}. Add them."
        )
    return table.select([positions[name] for name in names])


def as_model_expects(table: Table, estimator: Any) -> Table:
    """`table` with the columns, and in the kind of container, that a fitted model recalls."""
    names, width = getattr(estimator, "feature_names_in_", None), None
    if (count := getattr(estimator, "n_features_in_", None)) is not None and count > 0:
        width = int(count)
    if names is not None:
        names = np.asarray(names).tolist()
        # The names that LightGBM makes up for an array.
        names = None if names == [f"Column_{j}" for j in range(len(names))] else names
    table = matched(table, names, width, "the fitted model")
    if names is not None and isinstance(table, ArrayTable):
        return in_library(table, "pandas" if find_spec("pandas") else "polars", names)
    has_text_names = table.names is not None and all(isinstance(n, str) for n in table.names)
    if names is None and width and has_text_names and _records_names(estimator):
        return in_library(table, None, table.names)
    return table


def _records_names(estimator: Any) -> bool:
    """Whether a lack of column names proves that the model was fitted on an array."""
    return any(base.__name__ == "BaseEstimator" for base in type(estimator).__mro__)


def in_library(table: Table, library: str | None, names: Sequence[Hashable] | None) -> Table:
    """`table` as a frame of `library`, or as an array."""
    if library == library_of(table) or isinstance(table, SparseTable):
        return table
    if not isinstance(table, FrameTable):
        if library not in ("pandas", "polars") or not find_spec(library):
            return table
        frame = nw.from_numpy(table.native, list(map(str, names or table.labels)), backend=library)  # type: ignore[arg-type]
        native: Any = frame.to_native()
        if library == "pandas":
            native = native.infer_objects().set_axis(list(names or table.labels), axis=1)
        return open_table(native, table.argument)
    if library is None:
        return ArrayTable(table.to_array(), table.names, table.argument)
    convert = getattr(nw.from_native(table.native), f"to_{library}", None)
    return open_table(convert(), table.argument) if convert else table
