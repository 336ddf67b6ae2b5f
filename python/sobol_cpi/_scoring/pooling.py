"""Laying the rows of one or more splits back in the order of the user's table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._statistics.differences import Differences, Piece
from .._statistics.evidence import Evidence, Split
from .._statistics.sample import Sample
from .._types import Ints
from .objective import Objective
from .outcome import Outcome

_PIECE_CELLS = 2**22


class Measured(NamedTuple):
    # Positions in the user's table of the rows that were scored.
    rows: Ints
    split: Split
    objective: Objective


def pooled(parts: Sequence[Measured], outcome: Outcome, shown: Ints, seed: int) -> Evidence:
    """One value for each of the `shown` rows: the mean over the splits that scored it, else 0."""
    rows = np.concatenate([part.rows for part in parts])
    repeats = np.bincount(rows, minlength=len(outcome.weights))
    weights = outcome.weights[rows] / repeats[rows]
    baseline = np.average(np.concatenate([part.split.losses for part in parts]), weights=weights)
    objective = parts[0].objective.joined([part.objective for part in parts[1:]])
    showing = float(baseline), objective.constant_loss(weights), objective.is_rebalanced(weights)
    label, splits = objective.metric.label, [part.split for part in parts]
    if np.array_equal(rows, shown) and len(parts) == 1:
        return Evidence(label, splits, splits[0].sample, *showing, seed)
    halves = np.zeros(len(shown), np.int64)
    for part in parts:
        if part.split.sample.halves is not None:
            # A row that served in both halves belongs to neither.
            halves[np.searchsorted(shown, part.rows)] |= 1 + part.split.sample.halves
    differences = _averaged(parts, shown, repeats)
    kept = outcome.take(shown)
    sample = Sample(differences, kept.weights, kept.units, halves if halves.any() else None)
    return Evidence(label, splits, sample, *showing, seed, float(repeats[rows].mean()))


def _averaged(parts: Sequence[Measured], shown: Ints, repeats: Ints) -> Differences:
    own = [part.split.sample.differences for part in parts]
    changed = np.flatnonzero(np.any([one.is_changed for one in own], axis=0))
    places = [np.searchsorted(shown, part.rows) for part in parts]
    step, pieces = max(1, _PIECE_CELLS // len(shown)), []
    for start in range(0, len(changed), step):
        features = changed[start : start + step]
        values = np.zeros((len(features), len(shown)))
        for part, differences, rows in zip(parts, own, places, strict=True):
            values[:, rows] += differences.take(features) / repeats[part.rows]
        pieces.append(Piece.of(features, values))
    return Differences(own[0].features, len(shown), pieces)
