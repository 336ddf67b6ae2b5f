"""Exact relations among columns, linear or by look-up, and what the user is told about them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.api import Kernels
from .._runtime.messages import listing
from .._runtime.progress import SILENT, Stages
from .._tables.columns import Columns, gather
from .._tables.schema import Feature, Schema
from .._types import Floats, Ints
from .columns import ColumnFacts

# Whole numbers can be keys too, such as a store's number, if each value has many rows. With few,
# the column is more likely a measurement that happens to identify repeated subjects.
_ROWS_PER_WHOLE_KEY = 20
# Two such columns together identify subjects sooner, so each must have few values.
_MAX_PAIRED_WHOLE_LEVELS = 32
# The search costs keys times columns, and there are 1,128 pairs of 48 keys.
_MAX_KEYS, _MAX_PAIRED = 256, 48
# No relation is found on fewer rows away from a column's commonest value: see rust/lookups.rs.
_MIN_EVIDENCE = 20

# A column, then the one or two keys that it is a function of.
Relation = tuple[int, ...]


class Tie(NamedTuple):
    """How look-up relations bind one feature."""

    # Its own columns that take part in them.
    columns: frozenset[int]
    # A draw must come from a row that agrees on these other columns.
    partners: tuple[int, ...]
    # Whether the partners settle all its columns.
    is_determined: bool
    note: str


def find_lookups(
    train: Columns, facts: ColumnFacts, kernels: Kernels, stages: Stages = SILENT
) -> list[Relation]:
    levels = facts.level_counts.sizes + facts.supports.sizes
    is_whole_key = (facts.supports.sizes > 1) & (levels * _ROWS_PER_WHOLE_KEY <= train.rows)
    keys = np.flatnonzero(facts.is_categorical | is_whole_key)
    if not len(keys):
        return []
    keys = keys[np.lexsort((-levels[keys], ~facts.is_categorical[keys]))]
    paired = keys[facts.is_categorical[keys] | (levels[keys] <= _MAX_PAIRED_WHOLE_LEVELS)][
        :_MAX_PAIRED
    ]
    # A function of two values alone is a linear relation, which the regressions find.
    single = keys[~np.isin(keys, paired) & (levels[keys] > 2)]
    keys = np.append(paired, single)[: min(_MAX_KEYS, train.capacity)]
    used = np.flatnonzero(facts.is_used)
    if len(used) <= train.capacity:
        stages.begin("look-ups")
        return _relations(gather(train, used), used, keys, len(paired), kernels)
    # A run at a time. One more column tells the kernel which rows are copies in the whole table.
    copies, found = np.unique(train.fingerprints(kernels), return_inverse=True)[1], []
    searched = used[train.rows * (1 - facts.commonest[used]) > _MIN_EVIDENCE - 0.5]
    advance = stages.begin("look-ups", len(searched))
    for run in train.runs(searched):
        columns, own = np.union1d(run, keys), set(run.tolist())
        values, columns = np.vstack([train[columns], copies]), np.append(columns, train.width)
        found += [
            one for one in _relations(values, columns, keys, len(paired), kernels) if one[0] in own
        ]
        advance(len(run))
    return found


def _relations(
    values: Floats, columns: Ints, keys: Ints, paired: int, kernels: Kernels
) -> list[Relation]:
    """`values` are those of `columns`, which rise."""
    found = kernels.find_lookups(values, np.searchsorted(columns, keys), paired)
    return [tuple(columns[places[places >= 0]].tolist()) for places in np.column_stack(found)]


def find_ties(
    features: Sequence[Feature],
    relations: Sequence[Relation],
    facts: ColumnFacts,
    labels: Sequence[str],
) -> dict[Feature, Tie]:
    by_column = defaultdict(list)
    for relation in relations:
        for column in relation:
            by_column[column].append(relation)
    ties = {}
    for feature in features:
        if touching := [relation for j in feature.columns for relation in by_column.get(j, ())]:
            ties[feature] = _tie({j for j in feature.columns if facts.is_used[j]}, touching, labels)
    return ties


def _tie(own: set[int], relations: Sequence[Relation], labels: Sequence[str]) -> Tie:
    involved = {column for relation in relations for column in relation}
    # Reversed, so that each column keeps the first of its relations.
    settled = {
        column: keys
        for column, *keys in reversed(relations)
        if column in own and own.isdisjoint(keys)
    }
    if is_determined := len(settled) == len(own):
        partners = sorted({key for keys in settled.values() for key in keys})
        note = "a function of {}; score them as one group"
    else:
        partners = sorted(involved - own)
        note = "tied by a look-up relation to {}, so drawn only from rows that agree on them"
    names = listing(labels[column] for column in partners)
    return Tie(
        frozenset(involved & own),
        tuple(partners),
        is_determined,
        note.format(names) if partners else "",
    )


def linear_note(partners: Ints, schema: Schema) -> str:
    names = listing(schema.labels[column] for column in partners.tolist())
    return f"an exact linear function of {names}; score them as one group"


def one_hot_cautions(
    redundant: Mapping[Feature, Ints], train: Columns, facts: ColumnFacts, schema: Schema
) -> list[str]:
    """`redundant` gives the columns that each of some features is an exact linear function of."""
    candidates = {
        tuple(sorted({*partners.tolist(), *feature.columns})): None
        for feature, partners in redundant.items()
    }
    sets = [
        [schema.labels[j] for j in members]
        for members in candidates
        if _is_one_hot(list(members), train, facts)
    ]
    if not sets:
        return []
    others = f" So do {len(sets) - 1} more sets: see diagnostics." if len(sets) > 1 else ""
    return [
        f"Columns {listing(sets[0])} form a full one-hot set, so each is fixed by the others and "
        f"gets importance 0.{others} Score a set as one group: features={{'group': {sets[0]!r}}}."
    ]


def _is_one_hot(members: list[int], train: Columns, facts: ColumnFacts) -> bool:
    if not facts.is_categorical[members].all():
        return False
    return bool(((train[members] == facts.high[members, None]).sum(axis=0) == 1).all())
