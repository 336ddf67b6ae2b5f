"""The *players* among whom the credit is shared, each of which becomes a row of the explanation.

Most are single features. Copies play as one, and so do a wide table's lesser features.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats
from sklearn.metrics import adjusted_rand_score

from .._data.association import Parts
from .._data.levels import level_numbers
from .._data.schema import UNSCORED, Feature, Schema, columns_of
from .._runtime.messages import listing
from .._types import Bools, Floats, Ints
from .sample import Sample

_MAX_PLAYERS = 100
# Of a wide table, this many columns meet a few trees, and this many are then learnt from.
_SCREENED, _LEARNT = 1024, 400
_PILOT_ROWS, _PILOT_OUTPUTS = 8000, 10
# Two numbers are copies if their ranks have this squared correlation, and two categories if they
# have this adjusted Rand index. Apart from a common usual value, numbers need only come close.
_COPIES, _CLOSE = 0.98, 0.9
_SEARCHED_ROWS, _COMPARED_ROWS = 2000, 20_000
_NAMED_COPIES = 3


class Players(NamedTuple):
    """The players, in the order of the table."""

    # Those that are redrawn and tested, and whether each is a set of copies.
    drawn: Sequence[Feature]
    are_copies: Sequence[bool]
    # A last one for all other columns, if there are any, and how many features to score it holds.
    rest: Feature | None
    n_hidden: int
    # The columns that are learnt from, and the player of each; and all players from the strongest.
    columns: Ints
    owners: Ints
    ranking: Ints

    @property
    def all(self) -> list[Feature]:
        return [*self.drawn, *([self.rest] if self.rest else [])]


def choose_players(sample: Sample, schema: Schema) -> Players:
    if shared := [j for j, count in Counter(columns_of(schema.features)).items() if count > 1]:
        raise ValueError(
            f"features holds column {listing(schema.labels[j] for j in shared)} in several groups, "
            "so their shares cannot add up. Put each column in one group."
        )
    strengths, is_telling = _strengths(sample)
    ranked = np.argsort(-strengths, kind="stable")[: min(_LEARNT, np.sum(strengths > 0))]
    single = {one.columns[0] for one in schema.features if len(one.columns) == 1}
    leaders = _leaders(sample, ranked[[j in single for j in ranked.tolist()]])
    sets: dict[Feature | int, list[Feature]] = {}
    for feature in schema.features:
        sets.setdefault(leaders.get(feature.columns[0], feature), []).append(feature)

    kept = list(sets.values())
    if len(kept) > _MAX_PLAYERS:
        sizes = np.array([strengths[columns_of(own)].sum() for own in kept])
        kept = [kept[index] for index in np.sort(np.argsort(-sizes, kind="stable")[:_MAX_PLAYERS])]
    taken = {feature.name for feature in schema.features}
    drawn = [own[0] if len(own) == 1 else _joined(own, taken) for own in kept]
    owners = np.full(len(strengths), len(drawn))
    for player, feature in enumerate(drawn):
        owners[list(feature.columns)] = player
    others = np.flatnonzero((owners == len(drawn)) & (np.array(schema.kinds) != UNSCORED)).tolist()
    name = f"{len(others):,} other column{'s' * (len(others) > 1)}"
    rest = Feature(_unused(name, taken), tuple(others)) if others else None

    # A player that has nothing among the leading columns still gets its best one.
    best = [max(feature.columns, key=lambda j: strengths[j]) for feature in drawn]
    columns = np.union1d(ranked, best)
    columns = columns[is_telling[columns]]
    columns = columns[np.argsort(-strengths[columns], kind="stable")]
    return Players(
        drawn,
        [len(own) > 1 for own in kept],
        rest,
        len(schema.features) - sum(map(len, kept)),
        columns,
        owners[columns],
        np.argsort(
            -np.bincount(owners, strengths, len(drawn) + 1)[: len(drawn) + bool(rest)],
            kind="stable",
        ),
    )


def _strengths(sample: Sample) -> tuple[Floats, Bools]:
    """Rate each column by what it tells alone, and by its use to a few trees.

    Also tells which are worth learning from. In a wide table, those must beat chance. Otherwise the
    luckiest columns would be picked, and would then seem to hold on any of the same rows.
    """
    facts, strengths = sample.facts, np.zeros(sample.columns.width)
    used, is_telling = np.flatnonzero(facts.is_used), facts.is_used.copy()
    if not len(used):
        return strengths, is_telling
    # The codes of a category have no order to correlate with, so each goes on to the trees.
    alone = sample.correlations**2
    priority = np.where(facts.is_nominal, 2.0, alone)[used]
    screened = used[np.argsort(-priority, kind="stable")[:_SCREENED]]

    rows = np.sort(sample.to_learn_from(np.arange(sample.columns.rows))[:_PILOT_ROWS])
    values = facts.coded(sample.columns.take(rows), screened)
    inputs = sample.inputs(values, screened, np.zeros_like(screened), 1, rows)
    outputs = np.argsort(-sample.predicted[:, sample.outputs].var(axis=0))[:_PILOT_OUTPUTS]
    chance = 2 * np.log(len(used))
    uses = inputs.uses(sample.scores(sample.predicted)[np.ix_(outputs, rows)], chance)
    strengths[screened] = 1e-9 + sum(one / (one.sum() or 1) for one in (uses, alone[screened]))
    if len(used) > _LEARNT:
        is_telling &= alone * sample.columns.rows > chance
        is_telling[screened] |= uses > 0
    return strengths.round(9), is_telling


def _leaders(sample: Sample, columns: Ints) -> dict[int, int]:
    """Lead each of `columns`, which are ranked, to the first that it is a copy of, or to itself.

    Only a leader takes copies, or a chain of neighbours could tie unlike columns together.
    """
    leaders = {column: column for column in columns.tolist()}
    if len(columns) < 2:
        return leaders
    parts = Parts.of(sample.columns.thinned(_SEARCHED_ROWS), sample.facts, columns)
    is_nominal = sample.facts.is_nominal
    for pair in columns[np.argwhere(np.triu(parts.associations(parts) > _CLOSE, 1))]:
        first, second = pair.tolist()
        if leaders[first] == first and leaders[second] == second:
            values = sample.values(pair)
            values = values[:, :: 1 + values.shape[1] // _COMPARED_ROWS]
            if _are_same_levels(values) if is_nominal[pair].any() else _are_same_order(values):
                leaders[second] = first
    return leaders


def _are_same_levels(values: Floats) -> bool:
    one, other = map(level_numbers, values)
    # Any two columns whose values never repeat would pass.
    return 2 * one.max() < len(one) and adjusted_rand_score(one, other) >= _COPIES


def _are_same_order(values: Floats) -> bool:
    is_missing = np.isnan(values)
    is_seen = ~is_missing.any(axis=0)
    if np.sum(is_missing[0] != is_missing[1]) > (1 - _COPIES) * is_seen.sum() or not is_seen.any():
        return False
    values = values[:, is_seen]
    # Two columns that are mostly 0 together would pass whatever their other values.
    is_unusual = (values != stats.mode(values, axis=1, keepdims=True).mode).any(axis=0)
    return _agreement(values) >= _COPIES and _agreement(values[:, is_unusual]) >= _CLOSE


def _agreement(values: Floats) -> float:
    """Square the rank correlation of two columns. Two constants agree."""
    varies = (values != values[:, :1]).any(axis=1)
    if not varies.all():
        return float(not varies.any())
    return float(np.corrcoef(stats.rankdata(values, axis=1))[0, 1] ** 2)


def _joined(copies: Sequence[Feature], taken: set[str]) -> Feature:
    names = [feature.name for feature in copies]
    if len(names) > _NAMED_COPIES:
        names = [names[0], f"{len(names) - 1:,} copies"]
    return Feature(_unused(" + ".join(names), taken), tuple(sorted(columns_of(copies))))


def _unused(name: str, taken: set[str]) -> str:
    return _unused(f"({name})", taken) if name in taken else name
