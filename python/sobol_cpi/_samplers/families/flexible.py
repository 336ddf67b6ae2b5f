"""Features that are discrete, have gaps, or are not linear in the rest.

Rust learns each law from a few other columns: see `rust/flexible/mod.rs`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._kernels.api import BoundLaws, Kernels, Laws, Planned
from ..._records import DrawnAs, LawBlock, LawTraining, Lists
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
class FlexibleFamily:
    # The features, as indices of the whole layout, in rising order.
    chosen: Ints
    # The columns that some law reads or draws.
    columns: Ints
    drawn_as: Lists
    ties: Mapping[Feature, Tie]
    laws: Laws

    def bind(self, test: Predicted, chosen: Ints, kernels: Kernels) -> "FlexibleBatch":
        values = test.design.facts.coded(test.columns, self.columns, kernels)
        return FlexibleBatch(self, self.laws.bind(values, kernels.threads), test, chosen)


@dataclass(frozen=True)
class FlexibleTrainer:
    # Features of the whole layout by columns: how much each depends on each.
    dependence: sparse.csr_array
    ties: Mapping[Feature, Tie]
    # The fold of each row, if the laws are to draw the rows that they learn from.
    folds: Ints | None
    kernels: Kernels

    def fit(self, train: Predicted, chosen: Ints, keeps_linear: Bools) -> FlexibleFamily:
        """`keeps_linear` marks the features whose numbers stay centred on their prediction."""
        facts, rows = train.design.facts, train.block(chosen, _GRID)
        own = rows.layout.feature_columns
        inputs = _choose_inputs(rows.layout, self.dependence[chosen], facts)
        columns = np.union1d(inputs.items, own.items)
        drawn_as = _drawn_as(rows.layout, facts, self.ties, keeps_linear[chosen])
        problem = LawTraining(
            values=facts.coded(train.columns, columns, self.kernels),
            is_nominal=facts.is_categorical[columns],
            columns=Lists(own.offsets, np.searchsorted(columns, own.items)),
            inputs=Lists(inputs.offsets, np.searchsorted(columns, inputs.items)),
            drawn_as=drawn_as.items,
            linear=rows.linear,
            folds=np.zeros(0, dtype=np.int64) if self.folds is None else self.folds,
        )
        return FlexibleFamily(chosen, columns, drawn_as, self.ties, self.kernels.fit_laws(problem))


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
    family: FlexibleFamily
    laws: BoundLaws
    test: Predicted
    chosen: Ints

    @cached_property
    def features(self) -> Sequence[Feature]:
        return self.test.layout.take(self.chosen).features

    def misfit(self) -> Misfit:
        return self._planned(slice(None))[2]

    def _planned(self, block: slice) -> tuple[Layout, Planned, Misfit]:
        rows = self.test.block(self.chosen[block], _GRID)
        laws = np.searchsorted(self.family.chosen, self.chosen[block])
        found = self.laws.plan(
            LawBlock(laws, rows.layout.keys, self._strata(rows), rows.values, rows.linear)
        )
        misfit = Misfit.of(
            found.statistic[:, None], found.freedom[:, None], found.tests, rows.values.shape[1]
        )
        return rows.layout, found, misfit

    def plan(self, block: slice) -> tuple[Plan, list[Report]]:
        (layout, planned, misfit), family, test = self._planned(block), self.family, self.test
        drawn_as = family.drawn_as.take(np.searchsorted(family.chosen, self.chosen[block])).items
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
        parts = {
            "classes": layout.has_any(test.design.facts.has_classes)
            | (layout.total(is_shifted) == 0),
            "local": layout.total(drawn_as == DrawnAs.LINEAR_NUMBER) > 0,
            "nonlinear": layout.total(drawn_as == DrawnAs.NUMBER) > 0,
        }
        reports = [
            Report(
                " + ".join(name for name, has_part in parts.items() if has_part[place]),
                float(planned.explained[place]),
                bool(misfit.is_doubtful[place]),
                family.ties[feature].note if feature in family.ties else "",
            )
            for place, feature in enumerate(layout.features)
        ]
        return plan, reports

    def _strata(self, rows: Block) -> Ints:
        """Rows exchange only if they agree on the columns that the feature is tied to, and on its
        gaps where training had none to learn from."""
        layout, ties, values = rows.layout, self.family.ties, self.test.columns.values
        facts = self.test.design.facts
        is_new_gap = np.isnan(rows.values) & (facts.gaps == 0)[layout.slot_columns, None]
        has_new_gaps = layout.total(is_new_gap.any(axis=1)) > 0
        strata = np.zeros((len(layout.features), values.shape[1]), dtype=np.int64)
        for place, feature in enumerate(layout.features):
            if feature in ties or has_new_gaps[place]:
                partners = values[list(ties[feature].partners if feature in ties else ())]
                strata[place] = strata_of(
                    np.vstack([partners, is_new_gap[layout.slot_features == place]])
                )
        return strata
