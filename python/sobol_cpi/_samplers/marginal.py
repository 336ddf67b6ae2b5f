"""Plain permutation of a feature's own values, which ignores the other columns."""

from dataclasses import dataclass

import numpy as np

from .._kernels import Kernels
from .._tables.base import Table
from .._types import Array
from .base import Plan, Report
from .design import gather
from .plans import ResidualPlan
from .roles import Slots


@dataclass
class MarginalSampler:
    slots: Slots
    cautions = ()

    def bind(self, table: Table, rows: slice | list[int], kernels: Kernels) -> "_Bound":
        return _Bound(self.slots, table.columns.values[:, rows])


@dataclass
class _Bound:
    slots: Slots
    values: Array
    own_plans = ()

    def plan(self, block: range) -> tuple[Plan, list[Report]]:
        slots = self.slots.of(block)
        values = gather(self.values, self.slots.columns[slots])
        keys = self.slots.keys[self.slots.feature[slots]]
        return ResidualPlan(np.zeros_like(values), values, keys), [Report("marginal")] * len(block)
