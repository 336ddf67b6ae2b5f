"""The smooth part of a learner: Newton steps on terms that are chosen by forward selection."""

from typing import NamedTuple

import numpy as np

from ..._types import Array, Floats, Ints
from .gradients import Objective
from .inputs import LIMIT, TERM_UNIT
from .scale import rough_log2

_SCREENED, _MAX_TERMS, _CONVERGED, _COLLINEAR, _RIDGE = 16, 40, 4.0, 1e-4, 0.02
_SEARCH_COST, _HARMLESS_TERMS = 1.386, 2.5


class SelectionRule(NamedTuple):
    steps: int
    entry: float

    def bars(self, candidates: int, rows: int) -> Floats:
        """By rank from 1, the chi-square that a term needs."""
        crowding = min(candidates / (_HARMLESS_TERMS * np.sqrt(rows)), 1.0) if rows else 1.0
        searched = rough_log2(candidates / np.arange(1, candidates + 1))
        return np.maximum(self.entry, crowding * _SEARCH_COST * searched)


class Additive(NamedTuple):
    intercept: np.float32
    # By term, in the order of entry.
    slopes: dict[int, np.float32]

    def predict(self, terms: Ints) -> Array:
        scores = np.full(terms.shape[1], self.intercept, dtype=np.float32)
        for term, slope in self.slopes.items():
            scores += slope * terms[term].astype(np.float32)
        return scores


def fit_additive(
    terms: Ints, objective: Objective, intercept: np.float32, rule: SelectionRule
) -> tuple[Additive, Floats]:
    """Also gives the chi-square with which each term entered."""
    sums, constant = terms.sum(axis=1), np.full((1, terms.shape[1]), TERM_UNIT)
    means = sums / max(terms.shape[1], 1)
    scatter = np.einsum("ij,ij->i", terms, terms) - sums * means
    slopes: dict[int, np.float32] = {}
    entries = np.zeros(len(terms))
    for _ in range(rule.steps):
        gradients = objective.gradients()
        centred = terms @ gradients.slopes - means * gradients.slopes.sum()
        candidates = np.setdiff1d(np.flatnonzero(scatter > 1), list(slopes))
        strength = centred[candidates] * centred[candidates] / scatter[candidates]
        screened = candidates[np.argsort(-strength, kind="stable")][
            : min(_SCREENED, _MAX_TERMS - len(slopes))
        ]
        block = [*slopes, *screened.tolist()]
        columns = np.vstack([constant, terms[block]])
        gram = _weighted_gram(columns, gradients.weights)
        right = (columns @ gradients.slopes).astype(float)
        chosen, sizes, gains = _forward_select(
            gram, right, 1 + len(slopes), gradients.dispersion, rule.bars(*terms.shape)
        )
        for column, size, gain in zip(chosen, sizes, gains, strict=True):
            change, term = np.float32(size * gradients.unit), block[column - 1] if column else None
            objective.scores += change * columns[column].astype(np.float32)
            if term is None:
                intercept = intercept + change * np.float32(TERM_UNIT)
            elif term in slopes:
                slopes[term] += change
            else:
                slopes[term], entries[term] = change, gain
        if sum(gains) < _CONVERGED:
            break
    return Additive(intercept, slopes), entries


def _weighted_gram(columns: Ints, weights: Ints) -> Floats:
    roots = np.rint(np.sqrt(weights.astype(np.float32) / np.float32(LIMIT)) * np.float32(32767))
    weighted = ((columns * roots.astype(np.int64) + 2**14) >> 15).astype(float)
    return (weighted @ weighted.T + _RIDGE * TERM_UNIT**2 * np.eye(len(columns))) * LIMIT


def _forward_select(
    gram: Floats, right: Floats, forced: int, dispersion: float, bars: Floats
) -> tuple[list[int], Floats, list[float]]:
    least = _COLLINEAR * np.diag(gram)
    chosen: list[int] = []
    steps, gains, factors = [], [], []
    for turn in range(len(right)):
        candidates = np.array([turn]) if turn < forced else np.arange(forced, len(right))
        candidates = candidates[np.diag(gram)[candidates] > least[candidates]]
        found = right[candidates] * right[candidates] / np.diag(gram)[candidates] / dispersion
        if not len(found) or (turn >= forced and found.max() <= bars[len(chosen) - 1]):
            continue
        column = int(candidates[found.argmax()])
        factor = gram[column] / gram[column, column]
        chosen.append(column)
        steps.append(right[column] / gram[column, column])
        gains.append(float(found.max()))
        factors.append(factor)
        gram, right = gram - np.outer(factor, gram[column]), right - factor * right[column]
    sizes, eliminated = np.array(steps), np.array(factors)
    for later in reversed(range(len(chosen))):
        sizes[:later] -= eliminated[:later, chosen[later]] * sizes[later]
    return chosen, sizes, gains
