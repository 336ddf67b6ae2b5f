"""Giving a table the columns, and the container, that a model or the training data had."""

from collections.abc import Hashable, Sequence
from importlib.util import find_spec
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import is_pandas_dataframe

from .._estimators.libraries import spellings
from .._estimators.library import Inputs
from .._estimators.questions import call, inputs_of, main_method
from .._runtime.messages import listing
from .arrays import ArrayTable
from .base import Table
from .frames import FrameTable
from .opening import open_table
from .sparse import SparseTable

# Enough to see how a model treats its input.
_TRIAL_ROWS = 64
_MODEL = "the fitted model"


def frame_library(table: Table) -> str | None:
    """The data-frame library that holds the table, if any."""
    if not isinstance(table, FrameTable):
        return None
    # A subclass, as in geopandas, belongs to the library that it extends.
    is_pandas = is_pandas_dataframe(table.native)
    return "pandas" if is_pandas else type(table.native).__module__.split(".")[0]


def positions_of(names: Sequence[Hashable], own: Sequence[Hashable]) -> list[int | None]:
    """Where each of `names` stands among `own`, as it is or as some library spells it."""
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
    """`table` with the columns of `owner`: by name where both have names, else by position."""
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


def as_model_expects(table: Table, estimator: Any) -> Table:
    """`table` with the columns, and in the kind of container, that a fitted model recalls."""
    inputs = inputs_of(estimator, table.names)
    names = inputs.names if inputs.needs_names or _goes_by_name(table, inputs) else None
    has_text_names = table.names is not None and all(isinstance(n, str) for n in table.names)
    if names is None and inputs.width and has_text_names:
        # Names are taken away only from a model that is known to have had none, or fails on them.
        if not inputs.was_array and _trial(estimator, table) is not None:
            return table
        return in_library(matched(table, None, inputs.width, _MODEL), None, table.names)
    table = matched(table, names, inputs.width, _MODEL)
    if inputs.needs_names and isinstance(table, ArrayTable):
        return in_library(table, "pandas" if find_spec("pandas") else "polars", names)
    return table


def _goes_by_name(table: Table, inputs: Inputs) -> bool:
    """Not if some of the model's names are absent, and the others are already in their places."""
    if inputs.names is None or table.names is None:
        return False
    found = positions_of(inputs.names, table.names)
    is_in_place = all(place in (j, None) for j, place in enumerate(found))
    return None not in found or not is_in_place or table.n_columns > len(found)


def _trial(estimator: Any, table: Table) -> Any:
    """The model's output on a few rows, or None if it refuses them."""
    rows = table.take(np.arange(min(table.n_rows, _TRIAL_ROWS)))
    try:
        return np.array(call(estimator, main_method(estimator), rows.copy()))
    except Exception:
        return None


def reads_by_position(estimator: Any, table: Table, reordered: Table) -> bool:
    """Whether the order of the columns matters to the model."""
    return not np.array_equal(_trial(estimator, table), _trial(estimator, reordered))


def in_library(table: Table, library: str | None, names: Sequence[Hashable] | None) -> Table:
    """`table` as a frame of `library`, or as an array."""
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
