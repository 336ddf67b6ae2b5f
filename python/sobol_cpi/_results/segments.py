"""Splitting a result into segments, by a label for each row."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from .._data.storage import is_missing
from .._inference.folds import PooledResult
from .._inference.rows import ScoredRows
from .._losses.loss import UndefinedOnRows
from .._runtime.messages import listing, warn
from .._types import Ints

_Result = TypeVar("_Result")
_MANY_SEGMENTS, _FEW_ROWS = 50, 5


def split_by(
    labels: Any, pooled: PooledResult, take: Callable[[Ints], _Result]
) -> dict[Any, _Result]:
    """Call `take` with the places of each label's rows. A segment with no result is left out."""
    if obstacle := pooled.rows.loss.obstacle_to_split:
        raise ValueError(obstacle)
    segments, failures = {}, dict[str, list[Hashable]]()
    by_label = _places_by_label(labels, pooled.rows)
    if len(by_label) > max(_MANY_SEGMENTS, len(pooled.rows.positions) / _FEW_ROWS):
        warn(
            f"labels makes {len(by_label):,} segments of very few rows. If they are numbers or "
            "dates, put them in bins first, as pandas.qcut and Series.dt.to_period do."
        )
    for label, places in by_label.items():
        try:
            segments[label] = take(places)
        except UndefinedOnRows as error:
            failures.setdefault(str(error), []).append(label)
    for reason, own in failures.items():
        warn(f"Segment {listing(own)} is left out. {reason}")
    return segments


def _places_by_label(labels: Any, rows: ScoredRows) -> dict[Hashable, Ints]:
    """Group the rows. Labels come in the order of their categories, or else sorted."""
    cells = _cells(labels)
    # A label that no test row has still gets an entry, so that it does not vanish in silence.
    places: dict[Hashable, list[int]] = {}
    if len(cells) == rows.n_passed:
        places = {cell: [] for cell in cells if not is_missing(cell)}
        cells = [cells[position] for position in rows.positions.tolist()]
    elif len(cells) != len(rows.positions):
        raise ValueError(
            f"labels has {len(cells):,} values, but X had {rows.n_passed:,} rows. Pass one label "
            "for each row."
        )
    for place, cell in enumerate(cells):
        places.setdefault(cell, []).append(place)
    if any(map(is_missing, places)):
        raise ValueError(
            "labels holds missing values. Give those rows a label of their own, such as 'unknown'."
        )
    order: list[Any] = list(places)
    if (categories := getattr(getattr(labels, "dtype", None), "categories", None)) is not None:
        order = [label for label in categories if label in places]
    else:
        # Labels of mixed types cannot be sorted, and stay in the order of the rows.
        with suppress(TypeError):
            order = sorted(order)
    return {label: np.array(places[label], dtype=np.int64) for label in order}


def _cells(labels: Any) -> list[Hashable]:
    if isinstance(labels, str):
        raise ValueError(
            f"labels takes one value for each row, not a name. For a column of a frame, pass "
            f"frame[{labels!r}]."
        )
    shape: tuple[int, ...] = getattr(labels, "shape", (1,))
    if len(shape) == 2 and shape[1] == 1:
        labels, shape = np.asarray(labels)[:, 0], shape[:1]
    if hasattr(labels, "to_pylist"):
        labels = labels.to_pylist()
    elif isinstance(labels, np.ndarray) and labels.dtype.kind not in "Mm":
        labels = labels.tolist()
    is_sequence = (
        len(shape) == 1 and hasattr(labels, "__len__") and not isinstance(labels, dict | set)
    )
    if not is_sequence or not all(isinstance(cell, Hashable) for cell in labels):
        raise ValueError(
            "labels must be one column, with a label for each row. To split by several columns, "
            "pass a list of tuples."
        )
    return list(labels)
