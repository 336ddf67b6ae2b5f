"""Plain permutation of a feature's own values, which ignores the other columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._settings import Settings
from ..._tables.base import Table
from ..._tables.columns import Columns, gather
from ..._tables.schema import Feature
from ..api import BoundSampler, Plan, Report
from ..layout import Layout
from ..plans import ResidualPlan


@dataclass(frozen=True)
class MarginalSampler:
    seed: int

    def fitted(
        self, test: Table, features: Sequence[Feature], settings: Settings
    ) -> "MarginalSampler":
        return self

    def bind(self, table: Table, features: Sequence[Feature], settings: Settings) -> BoundSampler:
        return BoundSampler([_MarginalBatch(features, self.seed, table.columns)])


@dataclass(frozen=True)
class _MarginalBatch:
    features: Sequence[Feature]
    seed: int
    test: Columns

    def plan(self, block: slice) -> tuple[Plan, list[Report]]:
        layout = Layout.of(self.features[block], self.seed)
        values = gather(self.test, layout.slot_columns)
        plan = ResidualPlan(np.zeros_like(values), values, layout.slot_keys)
        return plan, [Report("marginal")] * len(layout.features)
