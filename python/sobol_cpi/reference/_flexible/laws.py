"""The laws of a batch of features: fitted on training rows, then planned for test rows."""

from collections.abc import Sequence
from math import isqrt
from typing import NamedTuple

import numpy as np

from ..._records import DrawnAs, LawBlock, LawTraining
from ..._types import Floats, Ints, Keys
from .._levels import mixed, words
from .assessment import assess
from .classes import Classes, fit_classes
from .donors import DonorPlan, Donors, Shift
from .inputs import Input, Nominal, encoder_of
from .learner import Rows
from .numbers import Number, atoms_of, fit_number, is_free
from .pools import make_pools, neighbourhoods
from .scale import Scale, rough_exp2

_CLASS_HINTS, _MAX_AXES, _SPREAD_WEIGHT, _MIN_NUMBER_POOL, _MIN_LABEL_POOL = 4, 16, 0.5, 20, 6
_MANY_CLASSES = 16


class _Table(NamedTuple):
    values: Floats
    inputs: Sequence[Input]
    folds: Ints

    def rows(self, columns: Ints) -> Rows:
        inputs = [self.inputs[column] for column in columns]
        fold_count = self.folds.max(initial=-1) + 1
        return Rows(self.values.shape[1], inputs, self.folds, fold_count)


class _Law(NamedTuple):
    columns: Ints
    drawn_as: Ints
    inputs: Ints
    atoms: Floats
    hints: Sequence[Scale]
    classes: Classes
    numbers: Sequence[Number | None]


class Planned(NamedTuple):
    donors: DonorPlan
    explained: Floats
    statistic: Floats
    freedom: Floats
    tests: Floats


class Laws:
    """Each feature's law given its inputs, as a class, and its numbers' location and spread."""

    def __init__(self, problem: LawTraining) -> None:
        values, self._folds = np.asarray(problem.values, dtype=float), problem.folds
        self._encoders = list(map(encoder_of, values, problem.is_nominal))
        table, cuts = self._encode(values), problem.columns.offsets[1:-1]
        slots = zip(
            np.split(problem.drawn_as, cuts),
            np.split(np.asarray(problem.linear, dtype=float), cuts),
            strict=True,
        )
        self._laws = [
            _fit(table, problem.columns.get(feature), drawn_as, problem.inputs.get(feature), linear)
            for feature, (drawn_as, linear) in enumerate(slots)
        ]

    def _encode(self, values: Floats) -> _Table:
        pairs = zip(self._encoders, values, strict=True)
        return _Table(values, [encoder.encode(column) for encoder, column in pairs], self._folds)

    def bind(self, values: Floats, threads: int) -> "BoundLaws":
        return BoundLaws(self._laws, self._encode(np.asarray(values, dtype=float)))


class BoundLaws(NamedTuple):
    laws: Sequence[_Law]
    table: _Table

    def plan(self, block: LawBlock) -> Planned:
        laws = [self.laws[feature] for feature in block.features]
        cuts = np.cumsum([len(law.columns) for law in laws])[:-1]
        values, linear = (
            np.split(np.asarray(part, dtype=float), cuts) for part in (block.values, block.linear)
        )
        parts = zip(laws, block.keys.tolist(), block.strata, values, linear, strict=True)
        donors, found = zip(*(_plan(self.table, *part) for part in parts), strict=True)
        return Planned(DonorPlan(donors), *np.array(found, dtype=float).T)


def _patterns(values: Floats, drawn_as: Ints, atoms: Floats) -> Keys:
    copied = np.where(
        (drawn_as >= DrawnAs.NUMBER)[:, None] & is_free(values, atoms), np.uint64(0), words(values)
    )
    patterns = copied[0]
    for column in copied[1:]:
        patterns = mixed(patterns) ^ column
    return patterns


def _hinted(rows: Rows, hints: Sequence[Scale], linear: Floats) -> Rows:
    return rows.joined(
        *(Input.of_scores(hint.score(own)) for hint, own in zip(hints, linear, strict=False))
    )


def _own_class(drawn_as: Ints, classes: Classes, labels: Ints) -> list[Input]:
    is_mixed = 0 < np.sum(drawn_as >= DrawnAs.NUMBER) < len(drawn_as)
    return (
        [Nominal.fit(np.array([classes.size - 1.0])).encode(labels.astype(float))]
        if is_mixed
        else []
    )


def _fit(table: _Table, columns: Ints, drawn_as: Ints, inputs: Ints, linear: Floats) -> _Law:
    values, training, is_single = table.values[columns], table.rows(inputs), len(columns) == 1
    atoms = atoms_of(values[0]) if is_single and drawn_as[0] >= DrawnAs.NUMBER else np.zeros(0)
    patterns = _patterns(values, drawn_as, atoms)
    hints = [
        Scale.standard(own) for own in linear[:_CLASS_HINTS] if (patterns != patterns[0]).any()
    ]
    classes = fit_classes(
        _hinted(training, hints, linear), patterns, is_single and drawn_as[0] == DrawnAs.LEVEL
    )
    own = _own_class(drawn_as, classes, classes.of(patterns))
    numbers = [
        fit_number(
            training.joined(*own),
            column,
            predicted,
            atoms,
            corrects=way == DrawnAs.NUMBER,
            has_spread=not own,
        )
        if way >= DrawnAs.NUMBER
        else None
        for column, predicted, way in zip(values, linear, drawn_as, strict=True)
    ]
    return _Law(columns, drawn_as, inputs, atoms, hints, classes, numbers)


def _plan(
    table: _Table, law: _Law, key: int, strata: Ints, values: Floats, linear: Floats
) -> tuple[Donors, tuple[float, ...]]:
    rows = table.rows(law.inputs)
    classes = law.classes.of(_patterns(table.values[law.columns], law.drawn_as, law.atoms))
    chances, axes = law.classes.chances(_hinted(rows, law.hints, linear), classes)
    in_first_class = rows.joined(*_own_class(law.drawn_as, law.classes, 0 * classes))
    columns: list[tuple[Floats, Shift | None]] = []
    for number, own, predicted in zip(law.numbers, values, linear, strict=True):
        if number is None:
            columns.append((own, None))
            continue
        free = is_free(own, law.atoms)
        bounds = own[free].min(initial=np.inf), own[free].max(initial=-np.inf)
        location, logs = number.locate(in_first_class, predicted, bounds)
        spread = rough_exp2(logs)
        residuals = np.where(free, (number.scale.score(own) - location) / spread, np.nan)
        columns.append((own, Shift(number.scale, location, spread, residuals, bounds)))
        axes += [location, _SPREAD_WEIGHT * logs]
    has_numbers, axes = any(law.numbers), axes[:_MAX_AXES]
    least = max(_MIN_NUMBER_POOL, isqrt(rows.size)) if has_numbers else _MIN_LABEL_POOL
    if not has_numbers and law.classes.size > _MANY_CLASSES:
        strata = neighbourhoods(strata, axes)
    donors = Donors(
        key, make_pools(classes, chances, strata, axes, least), not has_numbers, columns
    )
    return donors, assess(donors, classes, rows.inputs)
