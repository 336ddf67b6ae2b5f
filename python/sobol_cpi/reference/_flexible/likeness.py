"""Which unordered levels are alike, and which rows are likely to share a level."""

import numpy as np

from ..._types import Array, Floats, Ints, Keys
from .inputs import TERM_UNIT
from .learner import Rows
from .scale import thinned

_PROFILE_ROWS, _POWER_STEPS, _TELLING_TERMS, _TELLING_ERRORS = 128, 6, 3, 3.0


def profile(terms: Ints, rows: Ints) -> Floats:
    rows = thinned(rows, _PROFILE_ROWS)
    return terms[:, rows].sum(axis=1) / len(rows)


def order_by_likeness(profiles: Floats, sizes: Ints) -> Ints:
    def inner(left: Floats, right: Array) -> Floats:
        return np.cumsum(left * right, axis=1)[:, -1]

    profiles = profiles - inner(profiles.T, sizes) / sizes.sum()
    places = inner(profiles, profiles)
    for _ in range(_POWER_STEPS):
        weights = places / max(np.abs(places).max(), np.finfo(float).tiny) * sizes
        places = inner(profiles, inner(profiles.T, weights))
    return np.argsort(places, kind="stable")


def telling_terms(training: Rows, patterns: Keys) -> list[tuple[int, float]]:
    order = np.argsort(patterns, kind="stable")
    firsts = thinned(np.flatnonzero(patterns[order[1:]] == patterns[order[:-1]]), 8 * _PROFILE_ROWS)
    if not (count := len(firsts)):
        return []
    a, b = (training.terms()[:, order[places]] for places in (firsts, firsts + 1))
    sums, gaps = (a + b).sum(axis=1).astype(float), np.square(a - b).sum(axis=1)
    scatter = (a * a + b * b).sum(axis=1) - sums * sums / (2 * count)
    correlations = 1 - (gaps + 1) / (scatter + 1)
    factors = 1 / np.maximum(np.sqrt(gaps / (2 * count)), TERM_UNIT / 8)
    found, first = [], 0
    for one in training.inputs:
        if straight := len(one.terms) if one.is_nominal else min(len(one.terms), 2):
            found.append(first + int(correlations[first : first + straight].argmax()))
        first += len(one.terms)
    found = [term for term in found if correlations[term] * np.sqrt(count) > _TELLING_ERRORS]
    found.sort(key=lambda term: -correlations[term])
    return [(term, np.sqrt(correlations[term]) * factors[term]) for term in found[:_TELLING_TERMS]]
