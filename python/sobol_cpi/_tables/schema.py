"""What `fit` learns about the columns, and which of them are scored."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from collections.abc import Set as AbstractSet
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._runtime.messages import listing
from .._runtime.options import check_choice, is_integer
from .._types import Bools, Ints
from .base import Table
from .kinds import CATEGORICAL, CONTINUOUS, KINDS, UNSCORED, infer_kinds
from .matching import frame_library, in_library, matched, positions_of


class Feature(NamedTuple):
    """A column or a group of columns, scored as one."""

    name: str
    columns: tuple[int, ...]


@dataclass(frozen=True)
class Schema:
    names: tuple[Hashable, ...] | None
    labels: tuple[str, ...]
    library: str | None
    kinds: Sequence[str]
    features: Sequence[Feature]
    # Columns that were due to be scored, and cannot be.
    unscored: Sequence[str]
    # Columns with distinct cells that become one float.
    rounded: Sequence[str]

    @classmethod
    def of(
        cls, table: Table, features: Any, feature_types: Any, passed: Table | None = None
    ) -> "Schema":
        """`passed` is the table as the user has it, to which positions refer."""
        finder = _Finder(table, passed or table)
        kinds = infer_kinds(table.columns)
        _override_kinds(kinds, feature_types, table, finder)
        chosen = _resolve_features(features, table, finder)
        unscored = [table.labels[j] for f in chosen for j in f.columns if kinds[j] == UNSCORED]
        if unscored and (features is not None or len(unscored) == len(chosen)):
            raise ValueError(
                f"Column {listing(unscored)} holds free text, identifiers or nested cells. "
                "Leave it out of features, or call it 'categorical' in feature_types."
            )
        chosen = [feature for feature in chosen if kinds[feature.columns[0]] != UNSCORED]
        storage = table.columns.storage
        rounded = [
            label for label, one in zip(table.labels, storage, strict=True) if one.is_rounded
        ]
        library = frame_library(table)
        return cls(table.names, table.labels, library, kinds, chosen, unscored, rounded)

    def conform(self, table: Table, *, keeps_order: bool) -> Table:
        """`table` with the training columns and kind of frame, in their order or in its own."""
        width, owner = len(self.labels), "the training data"
        table = matched(table, self.names, width, owner, keeps_order=keeps_order)
        return in_library(table, self.library, table.names or self.names) if self.library else table

    def positions_in(self, table: Table) -> Ints:
        """Where a table that conforms has each training column."""
        if self.names is None or table.names is None:
            return np.arange(table.n_columns)
        return np.array(positions_of(self.names, table.names), dtype=np.int64)


def columns_of(features: Iterable[Feature]) -> list[int]:
    return [column for feature in features for column in feature.columns]


def features_at(features: Sequence[Feature], positions: Ints) -> list[Feature]:
    return [Feature(name, tuple(positions[list(columns)].tolist())) for name, columns in features]


def features_reading(features: Sequence[Feature], is_read: Bools | None) -> Sequence[Feature]:
    """Those with a column that a model reads. Where that is not known, all of them."""
    if is_read is None:
        return features
    read = set(np.flatnonzero(is_read).tolist())
    return [feature for feature in features if not read.isdisjoint(feature.columns)]


class _Finder:
    """Finds a column of `table` by name first, then by its position in the table as `passed`."""

    def __init__(self, table: Table, passed: Table) -> None:
        self._passed = passed if passed.names and table.names else table
        self._positions = positions_of(self._passed.labels, table.labels)
        self._named: dict[Hashable, int | None] = {}
        for own, positions in ((table, range(table.n_columns)), (self._passed, self._positions)):
            self._named |= zip(own.labels, positions, strict=True)
            self._named |= zip(own.names or (), positions, strict=False)

    def __contains__(self, column: Any) -> bool:
        is_name = isinstance(column, Hashable) and not isinstance(column, bool | np.bool_)
        return is_name and column in self._named

    def __call__(self, column: Any, argument: str) -> int:
        labels = self._passed.labels
        if column in self:
            found, shown = self._named[column], repr(column)
        elif is_integer(column) and -len(labels) <= column < len(labels):
            found, shown = self._positions[column], f"position {column} ({labels[column]!r})"
        else:
            raise ValueError(
                f"{argument} holds {column!r}, which is not a column. Use a position from 0 to "
                f"{len(labels) - 1} or one of the names {listing(labels)}."
            )
        if found is None:
            raise ValueError(
                f"{argument} holds {shown}, a column that the model or X_train lacks. Leave it out."
            )
        return found


def _override_kinds(kinds: list[str], feature_types: Any, table: Table, find: _Finder) -> None:
    if feature_types is None:
        return
    if not isinstance(feature_types, Mapping):
        raise ValueError(
            f"feature_types must be None or a dict from column to one of {listing(KINDS)}; "
            f"got {feature_types!r}."
        )
    for name, kind in feature_types.items():
        column = find(name, "feature_types")
        kinds[column] = check_choice(f"feature_types[{name!r}]", kind, KINDS)
        form = table.columns.storage[column].form
        if form == "other":
            raise ValueError(f"Column {name!r} holds nested cells. Remove it from feature_types.")
        if form == "labels" and kind == CONTINUOUS:
            raise ValueError(
                f"feature_types calls column {name!r} continuous, but it holds labels. "
                "Call it 'categorical', or convert it to numbers."
            )
        if form == "labels":
            # Class probabilities suit ordered labels as well.
            kinds[column] = CATEGORICAL


def _resolve_features(features: Any, table: Table, find: _Finder) -> list[Feature]:
    if features is None:
        return [Feature(name, (j,)) for j, name in enumerate(table.labels)]
    if isinstance(features, Mapping):
        chosen = [_group(str(name), members, find) for name, members in features.items()]
    elif isinstance(features, Iterable) and not isinstance(features, str | bytes | AbstractSet):
        positions = [find(column, "features") for column in features]
        chosen = [Feature(table.labels[j], (j,)) for j in positions]
    else:
        raise ValueError(
            "features must be None, a list of column names or positions, or a dict of named "
            f"groups; got {features!r}."
        )
    if not chosen:
        raise ValueError("features is empty. Name at least one column, or pass None for all.")
    if len({feature.name for feature in chosen}) < len(chosen):
        raise ValueError("features names a feature twice. List each once.")
    return chosen


def _group(name: str, members: Any, find: _Finder) -> Feature:
    is_single = members in find or isinstance(members, str) or not isinstance(members, Iterable)
    columns = {
        find(column, f"features[{name!r}]") for column in ([members] if is_single else members)
    }
    if not columns:
        raise ValueError(f"features[{name!r}] is an empty group. Give it at least one column.")
    return Feature(name, tuple(sorted(columns)))
