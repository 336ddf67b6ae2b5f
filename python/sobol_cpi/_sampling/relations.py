"""Exact relations among columns: finding look-ups, and drawing the features that they determine."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .. import _native
from .._data.columns import Columns
from .._data.facts import ColumnFacts
from .._data.levels import level_numbers
from .._data.schema import Feature
from .._runtime.memory import require_memory
from .._runtime.messages import listing
from .._runtime.progress import SILENT, Stages
from .._thresholds import BROKEN_SHARE, MAX_PAIRED_WHOLE_LEVELS, MIN_BROKEN_ROWS, ROWS_PER_WHOLE_KEY
from .._types import Ints
from .layout import Layout
from .plans import Batch, FeatureDiagnostics, Stacked, StratifiedPlan, strata_of

# The search costs keys times columns, and there are 1,128 pairs of 48 keys.
_MAX_KEYS, _MAX_PAIRED = 256, 48
# No relation is found on fewer rows than this: see rust/thresholds.rs.
_MIN_EVIDENCE = 20
LOOKED_UP = "a function of"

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
    train: Columns, facts: ColumnFacts, groups: Ints | None = None, stages: Stages = SILENT
) -> list[Relation]:
    """Find the columns that are a function of one or two others, as a state is of a postcode."""
    levels = facts.level_counts.sizes + facts.supports.sizes
    is_whole_key = (facts.supports.sizes > 1) & (levels * ROWS_PER_WHOLE_KEY <= train.rows)
    keys = np.flatnonzero(facts.is_categorical | is_whole_key)
    if not len(keys):
        return []
    keys = keys[np.lexsort((-levels[keys], ~facts.is_categorical[keys]))]
    paired = keys[facts.is_categorical[keys] | (levels[keys] <= MAX_PAIRED_WHOLE_LEVELS)][
        :_MAX_PAIRED
    ]
    # A function of two values alone is a linear relation, which the regressions find.
    single = keys[~np.isin(keys, paired) & (levels[keys] > 2)]
    keys, used = np.append(paired, single)[:_MAX_KEYS], np.flatnonzero(facts.is_used)
    groups = np.arange(train.rows) if groups is None else groups
    stages.begin("look-ups")
    columns = train.for_kernel(used)
    require_memory(
        train.rows * (8.0 * len(columns.dense) + 8 * len(keys) + 112 + 64 * _native.threads())
        + 24 * len(columns.values),
        f"Searching {train.rows:,} rows for look-ups",
        "Fit on a random sample of the rows.",
    )
    found = _native.find_lookups(columns, np.searchsorted(used, keys), len(paired), groups)
    relations = np.column_stack([found["columns"], found["keys"], found["second_keys"]])
    # A relation with a single key has -1 for its second.
    return [tuple(used[places[places >= 0]].tolist()) for places in relations]


def find_ties(
    features: Sequence[Feature],
    relations: Sequence[Relation],
    facts: ColumnFacts,
    labels: Sequence[str],
) -> dict[Feature, Tie]:
    """Work out how the look-up `relations` restrict the draws of each feature that they touch."""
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
        note = LOOKED_UP + " {}; score them as one group"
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


def bind_lookups(
    test: Columns, layout: Layout, ties: Mapping[Feature, Tie]
) -> tuple[Batch, dict[Feature, FeatureDiagnostics], list[Feature]]:
    """Plan to exchange each feature's values only among the rows that have the same keys.

    Where the test rows obey the relation without exception, there is nothing to draw. Those
    features are returned apart from the batch, and then those whose relation too many rows break.
    """
    fixed, drawn, plans, diagnostics, contradicted = {}, [], [], [], []
    for feature, key in zip(layout.features, layout.keys.tolist(), strict=True):
        values, tie = test[list(feature.columns)], ties[feature]
        strata = strata_of(test[list(tie.partners)])
        if not (exceptions := _exceptions(strata, strata_of(values))):
            fixed[feature] = FeatureDiagnostics("none", note=tie.note)
            continue
        broken = exceptions / (len(strata) - strata.max() - 1)
        if is_broken := bool(broken > BROKEN_SHARE and exceptions >= MIN_BROKEN_ROWS):
            contradicted.append(feature)
        drawn.append(feature)
        plans.append(StratifiedPlan(values, np.zeros_like(values), strata, key))
        diagnostics.append(FeatureDiagnostics("look-up", 1 - broken, is_broken, tie.note))
    return Batch(drawn, lambda run: (Stacked(plans[run]), diagnostics[run])), fixed, contradicted


def _exceptions(cells: Ints, values: Ints) -> int:
    """Count the rows that lack the commonest value of their cell."""
    pairs, counts = np.unique(cells * (values.max() + 1) + values, return_counts=True)
    commonest = np.zeros(cells.max() + 1, dtype=np.int64)
    np.maximum.at(commonest, pairs // (values.max() + 1), counts)
    return int(len(cells) - commonest.sum())


def is_due_to_groups(tie: Tie, test: Columns, groups: Ints | None) -> bool:
    """Tell whether a look-up holds only because each subject repeats its own values.

    Training rows may come without their groups. The test rows then show that nearly all the rows
    which share a value of the relation's other columns are in one group.
    """
    if groups is None or not tie.partners:
        return False
    cells = strata_of(test[list(tie.partners)])
    repeats = len(cells) - cells.max() - 1
    across_groups = level_numbers(cells * (groups.max() + 1) + groups).max() - cells.max()
    return bool(repeats > 0 and across_groups < min(_MIN_EVIDENCE, (groups.max() + 1) / 4))


def one_hot_sets(
    redundant: Mapping[Feature, Ints], train: Columns, facts: ColumnFacts, labels: Sequence[str]
) -> list[list[str]]:
    """Name the full one-hot sets, given the columns that determine each `redundant` feature."""
    candidates = {
        tuple(sorted({*others.tolist(), *feature.columns})): None
        for feature, others in redundant.items()
    }
    return [[labels[j] for j in own] for own in candidates if _is_one_hot(list(own), train, facts)]


def _is_one_hot(members: list[int], train: Columns, facts: ColumnFacts) -> bool:
    if not facts.is_categorical[members].all():
        return False
    return bool(((train[members] == facts.high[members, None]).sum(axis=0) == 1).all())
