"""A many-valued column given the inputs: on a fitting scale, location + spread * residual."""

from typing import NamedTuple

import numpy as np

from ..._types import Array, Bools, Floats
from .gradients import Loss
from .inputs import Input
from .learner import SPARING, THOROUGH, Learner, Rows, fit_learner, trial_scores
from .scale import Scale, mean, rough_log2, sorted_sample, thinned, total

_ATOM_SHARE, _MIN_ATOM_ROWS, _MIN_ROWS, _TRIAL_ROWS = 0.15, 5, 40, 512
_SCORES_MARGIN, _SIZE_FLOOR = 1.02, 0.3


class _Bounded(NamedTuple):
    learner: Learner
    # For a correction, of the linear prediction that it starts from; for a spread, of its own.
    bounds: Floats


class Number(NamedTuple):
    scale: Scale
    correction: _Bounded | None = None
    spread: _Bounded | None = None

    def locate(
        self, test: Rows, linear: Floats, bounds: tuple[float, float]
    ) -> tuple[Floats, Floats]:
        """The location, and the logarithm of the spread."""
        location = self.scale.score(linear)
        if self.correction:
            trained, tested = self.correction.bounds, self.scale.score(np.array(bounds))
            location = location.clip(min(trained[0], tested[0]), max(trained[1], tested[1]))
            location = location + self.correction.learner.predict(
                test.joined(Input.of_scores(location))
            )
        if not self.spread:
            return location, np.zeros(test.size)
        logs = self.spread.learner.predict(test.joined(Input.of_scores(location)))
        return location, logs.astype(float).clip(*self.spread.bounds)


def atoms_of(values: Floats) -> Floats:
    distinct, counts = np.unique(
        sorted_sample(thinned(values, 2 * _TRIAL_ROWS)), return_counts=True
    )
    return distinct[(counts >= _MIN_ATOM_ROWS) & (counts >= _ATOM_SHARE * counts.sum())]


def is_free(values: Floats, atoms: Floats) -> Bools:
    return ~np.isnan(values) & ~np.isin(values, atoms)


def fit_number(
    training: Rows,
    values: Floats,
    linear: Floats,
    atoms: Floats,
    *,
    corrects: bool,
    has_spread: bool,
) -> Number:
    rows = np.flatnonzero(is_free(values, atoms))
    training, values, linear = training.take(rows), values[rows], linear[rows]
    scale, correction = Scale.standard(values), None
    if len(rows) < _MIN_ROWS:
        return Number(scale)
    if corrects:
        scale = _better_scale(training, values, linear, scale)
    reach = _reach(scale, values)
    location = scale.score(linear).clip(*reach) if corrects else scale.score(linear)
    misses = (scale.score(values) - location).astype(np.float32)
    if corrects:
        learner, changes = fit_learner(
            training.joined(Input.of_scores(location)), misses, Loss.HUBER, THOROUGH
        )
        location = location + changes
        misses = misses - changes
        correction = _Bounded(learner, reach)
    spread = _fit_spread(training.joined(Input.of_scores(location)), misses) if has_spread else None
    return Number(scale, correction, spread)


def _fit_spread(training: Rows, residuals: Array) -> _Bounded:
    sizes = np.abs(residuals).astype(float)
    ordered = sorted_sample(thinned(sizes, _TRIAL_ROWS))
    floor = _SIZE_FLOOR * ordered[len(ordered) // 2] + 0.01 * mean(ordered) + 1e-9
    learner, logs = fit_learner(
        training, rough_log2(sizes + floor).astype(np.float32), Loss.HUBER, SPARING
    )
    return _Bounded(learner, np.array([logs.min(), logs.max()], dtype=float))


def _reach(scale: Scale, values: Floats) -> Floats:
    return scale.score(np.array([values.min(), values.max()]))


def _better_scale(training: Rows, values: Floats, linear: Floats, standard: Scale) -> Scale:
    normal, rows = Scale.normal(sorted_sample(values)), thinned(np.arange(len(values)), _TRIAL_ROWS)
    training, values, linear = training.take(rows), values[rows], linear[rows]

    def error(scale: Scale) -> float:
        reach = _reach(scale, values)
        starts = scale.score(linear).clip(*reach)
        target = (scale.score(values) - starts).astype(np.float32)
        changes = trial_scores(training.joined(Input.of_scores(starts)), target)
        fitted = scale.value((starts + changes).clip(*reach))
        return total(np.abs(normal.score(fitted) - normal.score(values)))

    return normal if error(normal) < _SCORES_MARGIN * error(standard) else standard
