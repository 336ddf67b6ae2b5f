"""The paper's sampler: a linear prediction plus a permuted residual, or plus normal noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._runtime.seeds import derive
from ..._tables.schema import Feature
from ..._types import Bools, Floats, Ints
from ..api import Batch, Plan, Report
from ..conforming import conformed
from ..plans import ByFold, GaussianPlan, ResidualPlan, Stacked, StratifiedPlan, strata_of
from ..predicted import Block, Predicted


@dataclass(frozen=True)
class LinearFamily:
    # Normal noise takes the place of permuted residuals.
    is_gaussian: bool
    keeps_signs: bool
    # Normal noise is scaled within each fold, and has that fold's seed. Without folds there is one.
    folds: Ints | None
    seeds: Sequence[int]

    def bind(
        self, test: Predicted, chosen: Ints, has_gaps: Bools, reports: Sequence[Report]
    ) -> list[Batch]:
        """`has_gaps` and `reports` are by feature of the whole layout."""
        is_joint = ~has_gaps[chosen] & (not self.is_gaussian)
        return [
            _LinearBatch(self, test, chosen[is_joint], reports, is_joint=True),
            _LinearBatch(self, test, chosen[~is_joint], reports, is_joint=False),
        ]

    def own_plan(self, feature: Feature, key: int, values: Floats, linear: Floats) -> Plan:
        if np.isnan(values).any():
            # With no gaps in training there is no law to redraw them from, so they stay in place.
            return StratifiedPlan(values, linear, strata_of(np.isnan(values) * 1.0), key)
        if self.folds is None:
            return GaussianPlan(linear, values - linear, key)
        plans = []
        for fold, seed in enumerate(self.seeds):
            own = self.folds == fold
            plans.append(
                GaussianPlan(
                    linear[:, own], (values - linear)[:, own], derive(seed, feature.columns)
                )
            )
        return ByFold(self.folds, plans)


@dataclass(frozen=True)
class _LinearBatch:
    family: LinearFamily
    test: Predicted
    chosen: Ints
    reports: Sequence[Report]
    # Whether one plan serves a whole block.
    is_joint: bool

    @cached_property
    def features(self) -> Sequence[Feature]:
        return self.test.layout.take(self.chosen).features

    def plan(self, block: slice) -> tuple[Plan, list[Report]]:
        rows, facts = self.test.block(self.chosen[block]), self.test.design.facts
        plan = _permutation(rows) if self.is_joint else self._stacked(rows)
        columns = rows.layout.slot_columns
        plan = conformed(
            plan, self.test.columns, facts, columns, facts.is_used[columns], self.family.keeps_signs
        )
        return plan, [self.reports[feature] for feature in self.chosen[block].tolist()]

    def _stacked(self, rows: Block) -> Plan:
        layout, cuts = rows.layout, rows.layout.feature_columns.offsets[1:-1]
        parts = (
            layout.features,
            layout.keys.tolist(),
            np.split(rows.values, cuts),
            np.split(rows.linear, cuts),
        )
        return Stacked(list(map(self.family.own_plan, *parts)))


def _permutation(rows: Block) -> ResidualPlan:
    residuals = rows.values - rows.linear
    # Taken back from the residual, so that a row which is its own donor keeps its last bit.
    return ResidualPlan(rows.values - residuals, residuals, rows.layout.slot_keys)
