"""With no training rows: each fold of the test rows is drawn by a sampler fitted on the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._kernels import Kernels
from .._runtime.seeds import derive
from .._tables.base import Table
from .._types import Floats, Ints
from .base import BoundSampler, FittedSampler, Plan, Report
from .conforming import Conformed
from .plans import Joined, ResidualPlan

FOLDS = 5


class CrossFitted:
    def __init__(self, fit: Callable[..., FittedSampler], seed: int) -> None:
        """`fit` takes the table, and the training `rows` of a fold and a `seed` by name."""
        self._fit, self._seed = fit, seed
        self.cautions: list[str] = []

    def bind(self, table: Table, rows: slice | list[int], kernels: Kernels) -> BoundSampler:
        order = np.random.default_rng(derive(self._seed, "sampler folds")).permutation(table.n_rows)
        folds = []
        for number, fold in enumerate(map(np.sort, np.array_split(order, FOLDS))):
            sampler = self._fit(
                table, rows=np.setdiff1d(order, fold), seed=derive(self._seed, f"sampler {number}")
            )
            self.cautions = self.cautions or list(sampler.cautions)
            folds.append((fold, sampler.bind(table, fold.tolist(), kernels)))
        return _Bound(folds)


@dataclass
class _Bound:
    folds: list[tuple[Ints, BoundSampler]]
    own_plans = ()

    def plan(self, block: range) -> tuple[Plan, list[Report]]:
        # One feature at a time, so that pooling never depends on what else is in the block.
        parts, reports = [], []
        for feature in block:
            plans, found = zip(
                *(bound.plan(range(feature, feature + 1)) for _, bound in self.folds), strict=True
            )
            parts.append(_pooled([rows for rows, _ in self.folds], list(plans)))
            reports.append(merged_report([report for (report,) in found]))
        return _Stacked(parts), reports


def _pooled(folds: list[Ints], plans: list[Any]) -> Plan:
    """Residuals of one kind are permuted across the folds; any other plan stays in its fold."""
    if all(isinstance(plan, Conformed) for plan in plans):
        return replace(plans[0], plan=_pooled(folds, [plan.plan for plan in plans]))
    if not all(isinstance(plan, ResidualPlan) and plan.residuals.any() for plan in plans):
        return Joined(list(zip(folds, plans, strict=True)), axis=2)
    order = np.argsort(np.concatenate(folds))
    location = np.hstack([plan.location for plan in plans])[:, order]
    residuals = np.hstack([plan.residuals for plan in plans])[:, order]
    return ResidualPlan(location, residuals, plans[0].keys)


@dataclass
class _Stacked:
    plans: list[Plan]

    def draw(self, first: int, count: int, kernels: Kernels, table: Table) -> Floats:
        return np.concatenate([plan.draw(first, count, kernels, table) for plan in self.plans])


def merged_report(reports: Sequence[Report]) -> Report:
    """One feature's reports from several folds."""
    explained = [report.explained for report in reports if not np.isnan(report.explained)]
    return Report(
        ", ".join(sorted({report.sampler for report in reports})),
        float(np.mean(explained or np.nan)),
        any(report.doubtful for report in reports),
        reports[0].note if all(report.note for report in reports) else "",
    )
