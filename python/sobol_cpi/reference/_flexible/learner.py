"""One regression: smooth additive terms, then boosted trees on what they leave."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Array, Ints
from .additive import Additive, SelectionRule, fit_additive
from .boosting import Tree, boost
from .gradients import Loss, Objective, best_constant
from .inputs import Input
from .scale import thinned, total

_MAX_ROWS = 2**19
THOROUGH, SPARING = SelectionRule(3, 1.0), SelectionRule(2, 4.0)


class Rows(NamedTuple):
    size: int
    inputs: Sequence[Input]
    # Empty unless the same rows are learnt from and drawn.
    folds: Ints
    fold_count: int

    def take(self, rows: Ints) -> "Rows":
        folds = self.folds[rows] if len(self.folds) else self.folds
        return Rows(len(rows), [one.take(rows) for one in self.inputs], folds, self.fold_count)

    def joined(self, *more: Input) -> "Rows":
        return self._replace(inputs=[*self.inputs, *more])

    def terms(self) -> Ints:
        terms = [term for one in self.inputs for term in one.terms]
        return np.array(terms, dtype=np.int64).reshape(len(terms), self.size)


class _Fit(NamedTuple):
    additive: Additive
    trees: Sequence[Tree]

    def predict(self, rows: Rows) -> Array:
        scores = self.additive.predict(rows.terms())
        for tree in self.trees:
            scores += tree.predict(rows.inputs, np.arange(rows.size))
        return scores


class Learner(NamedTuple):
    fits: Sequence[_Fit]

    def predict(self, rows: Rows) -> Array:
        scores = np.array([fit.predict(rows) for fit in self.fits])
        return scores[rows.folds, np.arange(rows.size)] if len(rows.folds) else scores[0]


def fit_learner(
    training: Rows, target: Array, loss: Loss, rule: SelectionRule
) -> tuple[Learner, Array]:
    """Also gives the scores of the rows."""
    if not len(training.folds) and training.size <= _MAX_ROWS:
        fit, scores = _fit(training, target, loss, rule)
        return Learner([fit]), scores
    subsets = [np.flatnonzero(training.folds != fold) for fold in range(training.fold_count)]
    subsets = [thinned(rows, _MAX_ROWS) for rows in subsets or [np.arange(training.size)]]
    learner = Learner([_fit(training.take(rows), target[rows], loss, rule)[0] for rows in subsets])
    return learner, learner.predict(training)


def trial_scores(training: Rows, target: Array) -> Array:
    objective, start = _at_constant(Loss.HUBER, target)
    fit_additive(training.terms(), objective, start, SPARING)
    return objective.scores


def _at_constant(loss: Loss, target: Array) -> tuple[Objective, np.float32]:
    start = best_constant(loss, target)
    return Objective.of(loss, target, np.full(len(target), start, dtype=np.float32)), start


def _fit(training: Rows, target: Array, loss: Loss, rule: SelectionRule) -> tuple[_Fit, Array]:
    objective, start = _at_constant(loss, target)
    additive, entries = fit_additive(training.terms(), objective, start, rule)
    by_input = np.split(entries, np.cumsum([len(one.terms) for one in training.inputs], dtype=int))
    relevance = np.array([total(part) for part in by_input[:-1]])
    return _Fit(additive, boost(training.inputs, objective, relevance)), objective.scores
