"""Opening the user's container as a table, and giving it the columns or container of another."""

from collections import Counter
from collections.abc import Hashable, Sequence
from importlib.util import find_spec
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import is_pandas_dataframe
from scipy import sparse

from .._runtime.messages import listing
from .frames import FrameTable
from .narwhals_frames import NarwhalsTable
from .sparse import SparseTable
from .table import ArrayTable, Table


def open_table(X: Any, argument: str, absent: float = 0.0) -> Table:
    """Wrap the user's container. `absent` is the value of a cell that a sparse matrix omits."""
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
    if isinstance(X, np.ndarray):
        return None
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


def spellings(name: Hashable) -> list[str]:
    """List the ways in which libraries record a column's name.

    LightGBM puts underscores for spaces. XGBoost and statsmodels join the levels of a header.
    """
    text = " ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    return [str(name), text, text.replace(" ", "_")]


def frame_library(table: Table) -> str | None:
    """Name the data-frame library that holds the table, or give None if it is no frame."""
    if not isinstance(table, FrameTable):
        return None
    # A subclass, as in geopandas, belongs to the library that it extends.
    is_pandas = is_pandas_dataframe(table.native)
    return "pandas" if is_pandas else type(table.native).__module__.split(".")[0]


def positions_of(names: Sequence[Hashable], own: Sequence[Hashable]) -> list[int | None]:
    """Find each of `names` among `own`, as it is or as some library spells it."""
    places: dict[Hashable, int] = {name: j for j, name in enumerate(own)}
    if all(name in places for name in names):
        return [places[name] for name in names]
    places = {text: j for j, name in enumerate(own) for text in spellings(name)} | places
    return [
        next((places[key] for key in (name, *spellings(name)) if key in places), None)
        for name in names
    ]


def matched(
    table: Table,
    names: Sequence[Hashable] | None,
    width: int | None,
    owner: str,
    *,
    keeps_order: bool = False,
) -> Table:
    """Give `table` the columns of `owner`: by name where both have names, else by position."""
    if names is None or table.names is None:
        if width is not None and table.n_columns != width:
            raise ValueError(
                f"{table.argument} has {table.n_columns} columns, but {owner} has {width}. "
                "Pass the same columns in the same order."
            )
        return table
    found = positions_of(names, table.names)
    if missing := [name for name, place in zip(names, found, strict=True) if place is None]:
        raise ValueError(
            f"{table.argument} lacks columns that {owner} has: {listing(missing)}. Add them."
        )
    places = [place for place in found if place is not None]
    places = sorted(places) if keeps_order else places
    return table if places == list(range(table.n_columns)) else table.select(places)


def in_library(table: Table, library: str | None, names: Sequence[Hashable] | None) -> Table:
    """Convert `table` to a frame of `library`, or to an array if that is None."""
    if library == frame_library(table) or isinstance(table, SparseTable):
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
