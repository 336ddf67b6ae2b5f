"""What `fit` learns about the columns: their kinds, and which of them are scored."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from collections.abc import Set as AbstractSet
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._runtime.messages import check_choice, is_integer, listing
from .._thresholds import FEW_LEVELS, MIN_TEXT_LEVELS
from .._types import Bools, Ints, Lists
from .columns import Columns
from .containers import frame_library, in_library, matched, positions_of
from .storage import is_unparsed
from .table import Table

CONTINUOUS, ORDINAL, CATEGORICAL = KINDS = ("continuous", "ordinal", "categorical")
# Free text, identifiers and nested cells: passed to the model, neither drawn nor conditioned on.
UNSCORED = "unscored"
_NAMES = (*KINDS, UNSCORED)
# A look at this many rows settles most float columns without counting their values.
_PREVIEW_ROWS = 32


class Feature(NamedTuple):
    """A column or a group of columns, scored as one."""

    name: str
    columns: tuple[int, ...]


class EveryColumn(Sequence[Feature]):
    """Each column as a feature. They are made on demand, since a hashed table has millions."""

    def __init__(self, labels: Sequence[str]) -> None:
        self.labels = labels

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: Any) -> Any:
        found = range(len(self))[index]
        return (
            [self[j] for j in found]
            if isinstance(found, range)
            else Feature(self.labels[found], (found,))
        )


@dataclass(frozen=True)
class Schema:
    """The names and kinds of the training columns, and the features that are scored."""

    names: tuple[Hashable, ...] | None
    labels: tuple[str, ...]
    library: str | None
    kinds: Sequence[str]
    features: Sequence[Feature]
    # Columns that were due to be scored, and cannot be; and those of them that hold nested cells.
    unscored: Sequence[str]
    nested: Sequence[str]
    # Columns with distinct cells that become one float.
    rounded: Sequence[str]
    # Columns of text that is really numbers or dates, and that the user has not called labels.
    unparsed: Sequence[str]

    @classmethod
    def of(
        cls, table: Table, features: Any, feature_types: Any, passed: Table | None = None
    ) -> "Schema":
        """Infer the kinds of the columns, and validate `features` and `feature_types`.

        A position in those options refers to `passed`, the table as the user has it.
        """
        finder = ColumnFinder(table, passed or table)
        kinds = infer_kinds(table.columns)
        overridden = _override_kinds(kinds, feature_types, table, finder)
        chosen = _resolve_features(features, table, finder)
        columns, labels = table.columns, table.labels
        unscored: list[str] = []
        nested: list[str] = []
        if UNSCORED in kinds:
            found = [j for j in columns_of(chosen) if kinds[j] == UNSCORED]
            unscored = [labels[j] for j in found]
            nested = [labels[j] for j in found if columns.storage[j].form == "other"]
        if unscored and (features is not None or len(unscored) == len(chosen)):
            raise ValueError(
                f"Column {listing(unscored)} cannot be scored. {unscored_remedy(unscored, nested)}"
            )
        if unscored:
            chosen = [feature for feature in chosen if kinds[feature.columns[0]] != UNSCORED]
        is_rounded = columns.of_storage(lambda storage: storage.is_rounded)
        rounded = [labels[j] for j in np.flatnonzero(is_rounded).tolist()]
        suspects = np.flatnonzero(columns.of_storage(is_unparsed)).tolist()
        unparsed = [labels[j] for j in suspects if j not in overridden]
        library = frame_library(table)
        return cls(
            table.names, table.labels, library, kinds, chosen, unscored, nested, rounded, unparsed
        )

    def with_offset(self, has_offset: bool) -> "Schema":
        """Describe `Data.conditioning`, whose last column may be the offset."""
        if not has_offset:
            return self
        return replace(self, labels=(*self.labels, "offset"), kinds=[*self.kinds, CONTINUOUS])

    def conform(self, table: Table, *, keeps_order: bool) -> Table:
        """Give `table` the training columns and container. With `keeps_order`, its order stays."""
        width, owner = len(self.labels), "the training data"
        table = matched(table, self.names, width, owner, keeps_order=keeps_order)
        return in_library(table, self.library, table.names or self.names) if self.library else table

    def positions_in(self, table: Table) -> Ints:
        """Find each training column in a table that `conform` returned."""
        if self.names is None or table.names is None:
            return np.arange(table.n_columns)
        return np.array(positions_of(self.names, table.names), dtype=np.int64)


def unscored_remedy(unscored: Sequence[str], nested: Sequence[str]) -> str:
    """Say why some columns cannot be scored, and how they could be."""
    remedies = []
    if texts := [name for name in unscored if name not in nested]:
        remedies.append(
            f"{listing(texts)} holds free text or identifiers: to score it as labels, call it "
            "'categorical' in feature_types."
        )
    if nested:
        remedies.append(
            f"{listing(nested)} holds nested cells, such as an embedding: to score it, give each "
            "element a column of its own, and name those as one group in features."
        )
    return " ".join(remedies)


def columns_of(features: Iterable[Feature]) -> list[int]:
    return [column for feature in features for column in feature.columns]


def column_lists(features: Sequence[Feature]) -> Lists:
    """List the columns of each feature."""
    if isinstance(features, EveryColumn):
        return Lists(np.arange(len(features) + 1), np.arange(len(features)))
    return Lists.of([feature.columns for feature in features])


def names_of(features: Sequence[Feature]) -> tuple[str, ...]:
    if isinstance(features, EveryColumn):
        return tuple(features.labels)
    return tuple(feature.name for feature in features)


def index_finder(features: Sequence[Feature]) -> Callable[[Feature], int]:
    """Give a function that finds a feature among `features`."""
    if isinstance(features, EveryColumn):
        return lambda feature: feature.columns[0]
    return {feature: index for index, feature in enumerate(features)}.__getitem__


def features_reading(features: Sequence[Feature], is_read: Bools | None) -> Sequence[Feature]:
    """Keep the features that have a column which the model reads, or all if that is not known."""
    own = column_lists(features)
    is_kept = np.ones(len(own.items), dtype=bool) if is_read is None else is_read[own.items]
    return [features[index] for index in np.flatnonzero(own.where(is_kept).sizes).tolist()]


class ColumnFinder:
    """Finds a column of `table` by name first, then by its position in the table as `passed`."""

    def __init__(self, table: Table, passed: Table) -> None:
        self._table, self._passed = table, passed if passed.names and table.names else table

    @cached_property
    def _positions(self) -> list[int | None]:
        return positions_of(self._passed.labels, self._table.labels)

    @cached_property
    def _named(self) -> dict[Hashable, int | None]:
        table, named = self._table, dict[Hashable, int | None]()
        for own, positions in ((table, range(table.n_columns)), (self._passed, self._positions)):
            named |= zip(own.labels, positions, strict=True)
            named |= zip(own.names or (), positions, strict=False)
        return named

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


def _override_kinds(
    kinds: list[str], feature_types: Any, table: Table, find: ColumnFinder
) -> set[int]:
    """Apply `feature_types` to `kinds`, and return the columns that it names."""
    if feature_types is None:
        return set()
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
            raise ValueError(
                f"Remove {name!r} from feature_types. {unscored_remedy([name], [name])}"
            )
        if form == "labels" and kind == CONTINUOUS:
            raise ValueError(
                f"feature_types calls column {name!r} continuous, but it holds labels. "
                "Call it 'categorical', or convert it to numbers."
            )
        if form == "labels":
            # Class probabilities suit ordered labels as well.
            kinds[column] = CATEGORICAL
    return {find(name, "feature_types") for name in feature_types}


def _resolve_features(features: Any, table: Table, find: ColumnFinder) -> Sequence[Feature]:
    if features is None:
        return EveryColumn(table.labels)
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


def _group(name: str, members: Any, find: ColumnFinder) -> Feature:
    is_single = members in find or isinstance(members, str) or not isinstance(members, Iterable)
    columns = {
        find(column, f"features[{name!r}]") for column in ([members] if is_single else members)
    }
    if not columns:
        raise ValueError(f"features[{name!r}] is an empty group. Give it at least one column.")
    return Feature(name, tuple(sorted(columns)))


def infer_kinds(columns: Columns) -> list[str]:
    """Infer each column's kind from its values, not its dtype, so that all containers agree."""
    is_open = ~columns.has_form("other")
    kinds = np.where(is_open, _NAMES.index(CONTINUOUS), _NAMES.index(UNSCORED))
    if columns.width <= columns.capacity:
        preview = np.sort(columns.take(slice(_PREVIEW_ROWS))[:], axis=1)
        varied = (np.diff(preview, axis=1) > 0).sum(axis=1) >= FEW_LEVELS
        has_fractions = (preview - np.floor(preview) > 0).any(axis=1)
        is_open &= ~(varied & has_fractions & columns.has_form("float"))
    if len(chosen := np.flatnonzero(is_open)):
        kinds[chosen] = _kinds_by_levels(columns, chosen)
    return np.array(_NAMES, dtype=object)[kinds].tolist()


def _kinds_by_levels(columns: Columns, chosen: Ints) -> Ints:
    """Give the kinds of some columns, as places in `_NAMES`."""
    levels = columns.count_levels(chosen)
    is_seen, starts = ~np.isnan(levels.values), levels.offsets[:-1]
    values = np.where(is_seen, levels.values, 0.0)
    distinct = np.add.reduceat(is_seen, starts, dtype=np.int64)
    observed = np.add.reduceat(levels.counts * is_seen, starts)
    are_whole = np.logical_and.reduceat(values == np.floor(values), starts)
    # Every float of a large enough size is whole, and that says nothing.
    epsilon = columns.of_storage(lambda storage: float(np.finfo(storage.precision).eps))[chosen]
    are_whole &= np.maximum.reduceat(np.abs(values), starts) * epsilon < 0.25

    is_label, is_float = (columns.has_form(form)[chosen] for form in ("labels", "float"))
    is_declared = columns.of_storage(lambda storage: storage.declared)[chosen]
    is_free = is_label & ~is_declared & (distinct > np.maximum(MIN_TEXT_LEVELS, observed / 2))
    are_few = (distinct > 1) & (distinct <= np.minimum(FEW_LEVELS, observed / 3))
    rules = {
        UNSCORED: is_free,
        CATEGORICAL: is_label | (distinct == 2),
        ORDINAL: ~is_float | are_few | are_whole,
    }
    return np.select(list(rules.values()), [*map(_NAMES.index, rules)], _NAMES.index(CONTINUOUS))
