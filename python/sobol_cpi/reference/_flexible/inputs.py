"""A column as a learner sees it: bins for trees, and a few smooth terms in fixed point."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Floats, Ints
from .scale import Scale, sorted_sample

TERM_UNIT, LIMIT = 512, 2047
_LEVEL_TERMS, _ROWS_PER_BIN, _MIN_BINS, _MAX_BINS, _SCORE_BIN = 5, 64, 16, 256, 128


def fixed_point(values: Floats) -> Ints:
    return np.rint(np.nan_to_num(np.clip(values * TERM_UNIT, -LIMIT, LIMIT))).astype(np.int64)


def _curves(scores: Ints) -> list[Ints]:
    return [scores, np.abs(scores), scores.clip(-TERM_UNIT, TERM_UNIT)]


class Input(NamedTuple):
    bins: Ints
    bin_count: int
    is_nominal: bool
    terms: Sequence[Ints]

    @classmethod
    def of_scores(cls, scores: Floats) -> "Input":
        fixed = fixed_point(scores)
        return cls(
            (fixed + LIMIT) // _SCORE_BIN, 2 * LIMIT // _SCORE_BIN + 1, False, _curves(fixed)
        )

    def take(self, rows: Ints) -> "Input":
        return self._replace(bins=self.bins[rows], terms=[term[rows] for term in self.terms])


class Nominal(NamedTuple):
    levels: int

    @classmethod
    def fit(cls, codes: Floats) -> "Nominal":
        return cls(int(min(np.fmax.reduce(codes, initial=0), _MAX_BINS - 2)) + 1)

    def encode(self, codes: Floats) -> Input:
        bins = np.where((codes >= 0) & (codes < self.levels), codes, self.levels).astype(np.int64)
        terms = [
            2 * TERM_UNIT * (bins == level) for level in range(min(self.levels - 1, _LEVEL_TERMS))
        ]
        return Input(bins, self.levels + 1, True, terms)


class Ordered(NamedTuple):
    edges: Floats
    standard: Scale
    normal: Scale
    has_gaps: bool

    @classmethod
    def fit(cls, values: Floats) -> "Ordered":
        ordered = sorted_sample(values)
        bins = np.clip(len(values) // _ROWS_PER_BIN, _MIN_BINS, _MAX_BINS - 1)
        distinct, below, counts = np.unique(ordered, return_index=True, return_counts=True)
        is_edge = np.diff((2 * below + counts) * bins // (2 * len(ordered))) > 0
        edges = distinct[:-1][is_edge | (len(distinct) <= bins)]
        return cls(
            edges, Scale.standard(ordered), Scale.normal(ordered), bool(np.isnan(values).any())
        )

    def encode(self, values: Floats) -> Input:
        terms = [
            fixed_point(self.standard.score(values)),
            *_curves(fixed_point(self.normal.score(values))),
        ]
        terms = (
            terms[: max(len(self.edges), 1)] + [2 * TERM_UNIT * np.isnan(values)] * self.has_gaps
        )
        bins = np.where(np.isnan(values), 0, 1 + np.searchsorted(self.edges, values))
        return Input(bins, len(self.edges) + 2, False, terms)


def encoder_of(values: Floats, is_nominal: bool) -> Nominal | Ordered:
    return Nominal.fit(values) if is_nominal else Ordered.fit(values)
