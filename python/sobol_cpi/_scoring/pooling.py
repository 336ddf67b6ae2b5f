"""Laying the rows of one or more splits back in the order of the user's table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._statistics.evidence import Evidence, Split
from .._statistics.sample import Sample
from .._types import Ints
from .objective import Objective
from .outcome import Outcome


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
    differences = np.zeros((len(splits[0].reports), len(shown)))
    halves = np.zeros(len(shown), np.int64)
    for part in parts:
        places, sample = np.searchsorted(shown, part.rows), part.split.sample
        differences[:, places] += sample.differences / repeats[part.rows]
        if sample.halves is not None:
            # A row that served in both halves belongs to neither.
            halves[places] |= 1 + sample.halves
    kept = outcome.take(shown)
    sample = Sample(differences, kept.weights, kept.units, halves if halves.any() else None)
    return Evidence(label, splits, sample, *showing, seed, float(repeats[rows].mean()))
