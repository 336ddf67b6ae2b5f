"""The sampler of features that are discrete, have missing values, or are not linear in the rest.

Rust learns each one's conditional distribution from a few other columns: see rust/flexible/mod.rs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import _native
from .._data.facts import ColumnFacts, largest_categories
from .._data.levels import design_effects
from .._data.schema import Feature
from .._runtime.memory import require_memory
from .._runtime.progress import Advance
from .._thresholds import (
    ALL_LEVELS,
    FLEXIBLE_INPUTS,
    LARGE_CATEGORIES,
    WIDE_FLEXIBLE_INPUTS,
    WIDE_TABLE_COLUMNS,
)
from .._types import Bools, Floats, Ints, Keys, Lists, Vectors
from .layout import Layout, Predicted
from .plans import Batch, DonorPlan, FeatureDiagnostics, Plan, conformed, strata_of
from .relations import Tie

# Linear predictions differ in their last bits between processors, and between choices of features.
# On this grid, in standard deviations, they are equal, and so are the trees that they feed.
_GRID = 2.0**-20


class DrawnAs(IntEnum):
    """What the flexible sampler does with one column of a feature."""

    # Copied from the donor, the similar test row that lends its values.
    LABEL = 0
    # Copied from the donor. Its order helps to learn it.
    LEVEL = 1
    # Shifted by the donor's residual, about a location that is learnt.
    NUMBER = 2
    # Shifted by the donor's residual, about the linear prediction.
    LINEAR_NUMBER = 3


class FlexibleTraining(NamedTuple):
    """The training rows, as Rust reads them."""

    # Columns by rows, with NaN where missing. A nominal column holds codes, by falling frequency.
    values: Vectors
    is_nominal: Bools
    # For each feature, its own columns and those that it is learnt from.
    columns: Lists
    inputs: Lists
    # For each feature, how many rows hold one independent value of it.
    repeats: Floats
    # For each drawn column, its `DrawnAs` and its out-of-sample linear prediction.
    drawn_as: Ints
    linear: Floats
    # The fold of each row, if these same rows are to be drawn. Otherwise it is empty.
    folds: Ints


class FlexibleBlock(NamedTuple):
    """Some features of a `FlexibleTraining` on the test rows, as Rust reads them."""

    features: Ints
    keys: Keys
    # Features by rows. Only rows with one label exchange their values.
    strata: Ints
    # For each feature, how many rows hold one independent value of it.
    repeats: Floats
    # Drawn columns by rows: the values as the test table holds them, and their linear predictions.
    values: Floats
    linear: Floats


class _Part(NamedTuple):
    """Features whose columns can all be dense at once. Only a large sparse table has several."""

    # Their indices in the whole layout, in rising order.
    features: Ints
    # The table columns that they read or draw.
    columns: Ints
    drawn_as: Lists
    distributions: _native.Distributions


@dataclass(frozen=True)
class FlexibleTrainer:
    """Fits the flexible sampler, for any of the features of one layout."""

    # Features by table columns: how much each depends on each.
    dependence: sparse.csr_array
    ties: Mapping[Feature, Tie]
    # The fold of each row, if the rows that it learns from are to be drawn.
    folds: Ints | None

    def fit(
        self, train: Predicted, chosen: Ints, keeps_linear: Bools, advance: Advance | None = None
    ) -> "FlexibleFamily":
        """Fit the `chosen` features. Those that `keeps_linear` marks keep their linear location."""
        layout = train.layout.take(chosen)
        inputs = _choose_inputs(layout, self.dependence[chosen], train.design.facts)
        parts = [
            self._fit_part(train, chosen[run], inputs.take(run), keeps_linear, advance)
            for run in _dense_runs(layout.feature_columns, inputs, train.columns.capacity)
        ]
        return FlexibleFamily(parts, self.ties)

    def _fit_part(
        self,
        train: Predicted,
        chosen: Ints,
        inputs: Lists,
        keeps_linear: Bools,
        advance: Advance | None,
    ) -> _Part:
        layout, values, linear = train.of_features(chosen, _GRID)
        facts, own = train.design.facts, layout.feature_columns
        columns, repeats = (
            np.union1d(inputs.items, own.items),
            _repeats(layout, values, train.groups),
        )
        # Memory is at its peak below.
        del values
        drawn_as = _drawn_as(layout, facts, self.ties, keeps_linear[chosen])
        require_room_to_learn(train.columns.rows, len(columns), len(own.items), FLEXIBLE_INPUTS)
        problem = FlexibleTraining(
            values=facts.coded_vectors(train.columns, columns),
            is_nominal=facts.is_categorical[columns],
            columns=Lists(own.offsets, np.searchsorted(columns, own.items)),
            inputs=Lists(inputs.offsets, np.searchsorted(columns, inputs.items)),
            repeats=repeats,
            drawn_as=drawn_as.items,
            linear=linear,
            folds=np.zeros(0, dtype=np.int64) if self.folds is None else self.folds,
        )
        return _Part(chosen, columns, drawn_as, _native.Distributions(problem, advance))


@dataclass(frozen=True)
class FlexibleFamily:
    """Plans the draws of the features that have a flexible fit."""

    parts: Sequence[_Part]
    ties: Mapping[Feature, Tie]

    def bind(self, test: Predicted, chosen: Ints) -> list[Batch]:
        # Blocks are planned in order, so each part is encoded once, and dropped for the next.
        @lru_cache(maxsize=1)
        def bound(number: int) -> _native.BoundDistributions:
            return _bound(test, self.parts[number])

        def batch(number: int, part: _Part) -> Batch:
            own = part.features[np.isin(part.features, chosen)]
            return Batch(
                test.layout.take(own).features,
                lambda run: self._plan(test, part, bound(number), own[run]),
            )

        return [batch(number, part) for number, part in enumerate(self.parts)]

    def _plan(
        self, test: Predicted, part: _Part, bound: _native.BoundDistributions, chosen: Ints
    ) -> tuple[Plan, list[FeatureDiagnostics]]:
        (layout, values, linear), facts = test.of_features(chosen, _GRID), test.design.facts
        places = np.searchsorted(part.features, chosen)
        _require_room_to_plan(part.distributions.class_counts()[places], values)
        strata, repeats = self._strata(test, layout, values), _repeats(layout, values, test.groups)
        found = bound.plan(FlexibleBlock(places, layout.keys, strata, repeats, values, linear))
        drawn_as = part.drawn_as.take(places).items
        is_shifted = drawn_as >= DrawnAs.NUMBER
        # Shifted draws already stay within the test rows' range.
        plan = conformed(
            DonorPlan(found.donors),
            test.columns,
            facts,
            layout.table_columns,
            is_shifted,
            keeps_signs=False,
        )
        kinds = {
            "classes": layout.has_any(facts.has_classes) | (layout.total(is_shifted) == 0),
            "local": layout.total(drawn_as == DrawnAs.LINEAR_NUMBER) > 0,
            "nonlinear": layout.total(drawn_as == DrawnAs.NUMBER) > 0,
        }
        diagnostics = [
            FeatureDiagnostics(
                " + ".join(name for name, has_kind in kinds.items() if has_kind[index]),
                float(found.explained[index]),
                note=self.ties[feature].note if feature in self.ties else "",
            )
            for index, feature in enumerate(layout.features)
        ]
        return plan, diagnostics

    def _strata(self, test: Predicted, layout: Layout, values: Floats) -> Ints:
        """Label the rows that may exchange their values, for each feature.

        They must agree on the columns that the feature is tied to, and on its missing values where
        training had none to learn from.
        """
        is_new = np.isnan(values) & (test.design.facts.missing == 0)[layout.table_columns, None]
        has_new = layout.total(is_new.any(axis=1)) > 0
        strata = np.zeros((len(layout.features), test.columns.rows), dtype=np.int64)
        for index, feature in enumerate(layout.features):
            if feature in self.ties or has_new[index]:
                partners = test.columns[
                    list(self.ties[feature].partners if feature in self.ties else ())
                ]
                strata[index] = strata_of(
                    np.vstack([partners, is_new[layout.column_features == index]])
                )
        return strata


def _bound(test: Predicted, part: _Part) -> _native.BoundDistributions:
    require_room_to_learn(test.columns.rows, len(part.columns), targets=0, inputs=0)
    return part.distributions.bind(test.design.facts.coded_vectors(test.columns, part.columns))


def _repeats(layout: Layout, values: Floats, groups: Ints | None) -> Floats:
    """Find how many rows hold one independent value of each feature."""
    return np.maximum.reduceat(design_effects(values, groups), layout.feature_columns.offsets[:-1])


def require_room_to_learn(rows: int, columns: int, targets: int, inputs: int) -> None:
    """Refuse fits that Rust could not allocate, since that would abort the interpreter."""
    # Each thread also copies the inputs of the rows that it is fitting.
    each = 40 * min(columns, inputs) + 150
    require_memory(
        rows * (32.0 * columns + 48 * targets + min(_native.threads(), targets) * each),
        f"Learning from {columns:,} columns on {rows:,} rows",
        "Pass a random sample of the rows.",
    )


def _require_room_to_plan(classes: Ints, values: Floats) -> None:
    (drawn, rows), threads = values.shape, min(_native.threads(), len(classes))
    require_memory(
        rows * (16.0 * classes.sum() + 64 * drawn + threads * (24 * classes.max() + 150)),
        f"Drawing up to {classes.max():,} classes on {rows:,} test rows",
        "Pass a random sample of the test rows.",
    )


def _dense_runs(own: Lists, inputs: Lists, capacity: int) -> list[Ints]:
    """Cut the features into runs, each of which draws or reads at most `capacity` columns."""
    features = np.arange(len(own.sizes))
    if len(np.union1d(own.items, inputs.items)) <= capacity:
        return [features]
    cuts, held = [], set[int]()
    for feature in features.tolist():
        needed = {*own.get(feature).tolist(), *inputs.get(feature).tolist()}
        if held and len(held) + len(needed - held) > capacity:
            cuts.append(feature)
            held = set()
        held |= needed
    return np.split(features, cuts)


def _choose_inputs(layout: Layout, dependence: sparse.csr_array, facts: ColumnFacts) -> Lists:
    """Choose what each feature is learnt from: all other columns, or those it depends on most."""
    used = np.flatnonzero(facts.is_used)
    if len(used) <= FLEXIBLE_INPUTS + 1:
        columns = Lists.of([used] * len(layout.features))
        scores = np.zeros(len(columns.items))
    else:
        columns, scores = Lists(dependence.indptr, dependence.indices), dependence.data.round(6)
    # A group depends on more columns than each of its members does.
    sees_many = (len(used) <= WIDE_TABLE_COLUMNS) | (layout.feature_columns.sizes > 1)
    limits = np.where(sees_many, FLEXIBLE_INPUTS, WIDE_FLEXIBLE_INPUTS)
    best = Lists(**_native.best_inputs(columns, scores, layout.feature_columns, limits))
    if not (large := largest_categories(facts, ALL_LEVELS, LARGE_CATEGORIES)):
        return best
    return Lists.of(
        [
            list(dict.fromkeys([*best.get(index).tolist(), *(j for j in large if j not in own)]))
            for index, (_, own) in enumerate(layout.features)
        ]
    )


def _drawn_as(
    layout: Layout, facts: ColumnFacts, ties: Mapping[Feature, Tie], keeps_linear: Bools
) -> Lists:
    columns = layout.table_columns
    # A shifted value would break its look-up relation.
    is_tied = [
        feature in ties and column in ties[feature].columns
        for feature in layout.features
        for column in feature.columns
    ]
    is_shifted = facts.is_many_valued[columns] & ~np.array(is_tied)
    shifted = np.where(keeps_linear[layout.column_features], DrawnAs.LINEAR_NUMBER, DrawnAs.NUMBER)
    copied = np.where(facts.is_categorical[columns], DrawnAs.LABEL, DrawnAs.LEVEL)
    return layout.feature_columns._replace(items=np.where(is_shifted, shifted, copied))
