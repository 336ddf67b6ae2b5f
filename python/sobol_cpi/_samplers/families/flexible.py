"""Features that are discrete, have gaps, or are not linear in the rest.

Rust learns each law from a few other columns: see `rust/flexible/mod.rs`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse

from ..._kernels.api import BoundLaws, Kernels, Laws, Planned
from ..._records import DrawnAs, LawBlock, LawTraining, Lists
from ..._runtime.progress import Advance
from ..._tables.schema import Feature
from ..._types import Bools, Ints
from ..api import Plan, Report
from ..checks import Misfit
from ..columns import ColumnFacts
from ..conforming import conformed
from ..layout import Layout
from ..plans import DonorPlan, strata_of
from ..predicted import Block, Predicted
from ..relations import Tie

# A law sees this many other columns. A wide table may need thousands of laws, so there each sees
# fewer; its linear prediction stands in for the rest.
_INPUTS, _WIDE_INPUTS, _WIDE = 32, 12, 128
# The engines' linear predictions differ in their last bits. On this grid, in standard deviations,
# they are equal, and so are the trees that they feed.
_GRID = 2.0**-20


@dataclass(frozen=True)
class _Part:
    """Laws whose columns can all be dense at once. Only a large sparse table has several parts."""

    # The features, as indices of the whole layout, in rising order.
    chosen: Ints
    # The columns that some law reads or draws.
    columns: Ints
    drawn_as: Lists
    laws: Laws


@dataclass(frozen=True)
class FlexibleFamily:
    parts: Sequence[_Part]
    ties: Mapping[Feature, Tie]

    def bind(self, test: Predicted, chosen: Ints, kernels: Kernels) -> list["FlexibleBatch"]:
        # Blocks are planned in order, so each part is encoded once, and dropped for the next.
        @lru_cache(maxsize=1)
        def bound(number: int) -> BoundLaws:
            part = self.parts[number]
            values = test.design.facts.coded(test.columns, part.columns, kernels)
            return part.laws.bind(values, kernels.threads)

        return [
            FlexibleBatch(part, self.ties, partial(bound, number), test, own)
            for number, part in enumerate(self.parts)
            if len(own := part.chosen[np.isin(part.chosen, chosen)])
        ]


@dataclass(frozen=True)
class FlexibleTrainer:
    # Features of the whole layout by columns: how much each depends on each.
    dependence: sparse.csr_array
    ties: Mapping[Feature, Tie]
    # The fold of each row, if the laws are to draw the rows that they learn from.
    folds: Ints | None
    kernels: Kernels

    def fit(
        self, train: Predicted, chosen: Ints, keeps_linear: Bools, advance: Advance
    ) -> FlexibleFamily:
        """`keeps_linear` marks the features whose numbers stay centred on their prediction."""
        if not len(chosen):
            return FlexibleFamily([], self.ties)
        layout = train.layout.take(chosen)
        inputs = _choose_inputs(layout, self.dependence[chosen], train.design.facts)
        parts = [
            self._part(train, chosen[run], inputs.take(run), keeps_linear, advance)
            for run in _runs(layout.feature_columns, inputs, train.columns.capacity)
        ]
        return FlexibleFamily(parts, self.ties)

    def _part(
        self, train: Predicted, chosen: Ints, inputs: Lists, keeps_linear: Bools, advance: Advance
    ) -> _Part:
        facts, layout = train.design.facts, train.layout.take(chosen)
        own = layout.feature_columns
        columns = np.union1d(inputs.items, own.items)
        drawn_as = _drawn_as(layout, facts, self.ties, keeps_linear[chosen])
        problem = LawTraining(
            values=facts.coded(train.columns, columns, self.kernels),
            is_nominal=facts.is_categorical[columns],
            columns=Lists(own.offsets, np.searchsorted(columns, own.items)),
            inputs=Lists(inputs.offsets, np.searchsorted(columns, inputs.items)),
            drawn_as=drawn_as.items,
            linear=train.block(chosen, _GRID).linear,
            folds=np.zeros(0, dtype=np.int64) if self.folds is None else self.folds,
        )
        return _Part(chosen, columns, drawn_as, self.kernels.fit_laws(problem, advance))


def _runs(own: Lists, inputs: Lists, capacity: int) -> list[Ints]:
    """Runs of the features, each of which draws or reads at most `capacity` columns."""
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
    """For each feature: all other columns, or those that it depends on most."""
    used, count = np.flatnonzero(facts.is_used), len(layout.features)
    if len(used) <= _INPUTS + 1:
        features, columns = np.repeat(np.arange(count), len(used)), np.tile(used, count)
    else:
        scores = dependence.tocoo()
        order = np.lexsort((scores.col, -scores.data.round(6), scores.row))
        features, columns = scores.row[order].astype(np.int64), scores.col[order].astype(np.int64)
    width = len(facts.kinds)
    is_own = np.isin(features * width + columns, layout.slot_features * width + layout.slot_columns)
    ranked = Lists.gathered(features[~is_own], columns[~is_own], count)
    ranks = np.arange(len(ranked.items)) - ranked.offsets[ranked.item_lists]
    # A group depends on more columns than each of its members.
    limits = np.where(
        (len(used) <= _WIDE) | (layout.feature_columns.sizes > 1), _INPUTS, _WIDE_INPUTS
    )
    return ranked.where(ranks < limits[ranked.item_lists])


def _drawn_as(
    layout: Layout, facts: ColumnFacts, ties: Mapping[Feature, Tie], keeps_linear: Bools
) -> Lists:
    columns = layout.slot_columns
    # A shifted value would break its look-up relation.
    is_tied = [
        feature in ties and column in ties[feature].columns
        for feature in layout.features
        for column in feature.columns
    ]
    is_shifted = facts.is_many_valued[columns] & ~np.array(is_tied)
    shifted = np.where(keeps_linear[layout.slot_features], DrawnAs.LINEAR_NUMBER, DrawnAs.NUMBER)
    copied = np.where(facts.is_categorical[columns], DrawnAs.LABEL, DrawnAs.LEVEL)
    return layout.feature_columns._replace(items=np.where(is_shifted, shifted, copied))


@dataclass(frozen=True)
class FlexibleBatch:
    part: _Part
    ties: Mapping[Feature, Tie]
    laws: Callable[[], BoundLaws]
    test: Predicted
    chosen: Ints

    @cached_property
    def features(self) -> Sequence[Feature]:
        return self.test.layout.take(self.chosen).features

    def misfit(self) -> Misfit:
        return self._planned(slice(None))[2]

    def _planned(self, block: slice) -> tuple[Layout, Planned, Misfit]:
        rows = self.test.block(self.chosen[block], _GRID)
        laws = np.searchsorted(self.part.chosen, self.chosen[block])
        found = self.laws().plan(
            LawBlock(laws, rows.layout.keys, self._strata(rows), rows.values, rows.linear)
        )
        misfit = Misfit.of(
            found.statistic[:, None], found.freedom[:, None], found.tests, rows.values.shape[1]
        )
        return rows.layout, found, misfit

    def plan(self, block: slice) -> tuple[Plan, list[Report]]:
        (layout, planned, misfit), part, test = self._planned(block), self.part, self.test
        drawn_as = part.drawn_as.take(np.searchsorted(part.chosen, self.chosen[block])).items
        is_shifted = drawn_as >= DrawnAs.NUMBER
        # Shifted draws already stay within the test rows' range.
        plan = conformed(
            DonorPlan(planned.donors),
            test.columns,
            test.design.facts,
            layout.slot_columns,
            is_shifted,
            keeps_signs=False,
        )
        kinds = {
            "classes": layout.has_any(test.design.facts.has_classes)
            | (layout.total(is_shifted) == 0),
            "local": layout.total(drawn_as == DrawnAs.LINEAR_NUMBER) > 0,
            "nonlinear": layout.total(drawn_as == DrawnAs.NUMBER) > 0,
        }
        reports = [
            Report(
                " + ".join(name for name, has_kind in kinds.items() if has_kind[place]),
                float(planned.explained[place]),
                bool(misfit.is_doubtful[place]),
                self.ties[feature].note if feature in self.ties else "",
            )
            for place, feature in enumerate(layout.features)
        ]
        return plan, reports

    def _strata(self, rows: Block) -> Ints:
        """Rows exchange only if they agree on the columns that the feature is tied to, and on its
        gaps where training had none to learn from."""
        layout, ties, values = rows.layout, self.ties, self.test.columns
        facts = self.test.design.facts
        is_new_gap = np.isnan(rows.values) & (facts.gaps == 0)[layout.slot_columns, None]
        has_new_gaps = layout.total(is_new_gap.any(axis=1)) > 0
        strata = np.zeros((len(layout.features), values.rows), dtype=np.int64)
        for place, feature in enumerate(layout.features):
            if feature in ties or has_new_gaps[place]:
                partners = values[list(ties[feature].partners if feature in ties else ())]
                strata[place] = strata_of(
                    np.vstack([partners, is_new_gap[layout.slot_features == place]])
                )
        return strata
