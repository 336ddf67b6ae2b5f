"""A built-in sampler once it is fitted: binding it to test rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from .._kernels.api import Kernels
from .._runtime.messages import listing
from .._settings import Settings
from .._tables.base import Table
from .._tables.schema import Feature
from .._types import Ints
from .api import BoundSampler, Report
from .checks import check_linear
from .design import Design
from .families.flexible import FlexibleFamily
from .families.linear import LinearFamily
from .families.lookup import bind_lookups
from .layout import Layout
from .predicted import Predicted
from .regressions.predictions import Regressions
from .regressions.regressors import Regressors
from .relations import Tie

CONSTANT_IN_TRAINING = Report("none", note="constant in the training rows")
_CONSTANT_IN_TEST = Report("none", note="constant in the test rows")


class Family(IntEnum):
    # Not drawn: constant, or an exact linear function of other columns.
    FIXED = 0
    LOOKUP = 1
    LINEAR = 2
    FLEXIBLE = 3


@dataclass(frozen=True)
class Families:
    """How each feature of `layout` is drawn, given its linear predictions."""

    design: Design
    layout: Layout
    # By feature: its `Family`, and its report if it is fixed or linear.
    members: Ints
    reports: Sequence[Report]
    ties: Mapping[Feature, Tie]
    linear: LinearFamily
    flexible: FlexibleFamily
    cautions: Sequence[str]

    def bind(self, test: Predicted, features: Sequence[Feature], kernels: Kernels) -> BoundSampler:
        wanted, summaries, layout = set(features), test.columns.summarise(kernels), self.layout
        is_wanted = np.array([feature in wanted for feature in layout.features])
        varies, has_gaps = layout.has_any(summaries.varies), layout.has_any(summaries.gaps > 0)

        def drawn(family: Family) -> Ints:
            return np.flatnonzero(is_wanted & varies & (self.members == family))

        lookups = bind_lookups(test.columns, layout.take(drawn(Family.LOOKUP)), self.ties)
        batches = [
            *lookups.batches,
            *self.linear.bind(test, drawn(Family.LINEAR), has_gaps, self.reports),
            *self.flexible.bind(test, drawn(Family.FLEXIBLE), kernels),
        ]
        fixed = dict(lookups.fixed)
        for feature in np.flatnonzero(is_wanted & ~varies).tolist():
            fixed[layout.features[feature]] = _CONSTANT_IN_TEST
        for feature in np.flatnonzero(is_wanted & (self.members == Family.FIXED)).tolist():
            fixed[layout.features[feature]] = self.reports[feature]
        return BoundSampler(batches, fixed, self.cautions)


@dataclass(frozen=True)
class TrainedSampler:
    """Fitted on training rows, to draw other rows."""

    families: Families
    regressions: Regressions
    regressors: Regressors | None
    # By slot, the positions that its residuals are checked against.
    partners: Ints

    def bind(self, table: Table, features: Sequence[Feature], settings: Settings) -> BoundSampler:
        families, design, kernels = self.families, self.families.design, settings.kernels
        if mismatched := design.facts.mismatched(table.columns):
            raise ValueError(
                f"Column {listing(table.labels[j] for j in mismatched)} holds labels in only one "
                f"of {table.argument} and the training data. Give it the same dtype in both."
            )
        matrix = design.encode(table.columns, kernels)
        predicted = self.regressions.predictions(matrix)
        if self.regressors:
            predicted = self.regressors.in_place_of(predicted, matrix)
        test = Predicted(table.columns, design, families.layout, predicted)
        if self.regressors:
            # Such a regressor has no leave-one-out residuals, so it is judged on these rows.
            check = check_linear(
                matrix, test, self.partners, families.members == Family.LINEAR, kernels
            )
            families = replace(families, reports=check.applied_to(families.reports))
        return families.bind(test, features, kernels)


@dataclass(frozen=True)
class CrossFittedSampler:
    """Fitted within the rows that it draws, each fold without its own."""

    families: Families
    rows: Predicted

    def bind(self, table: Table, features: Sequence[Feature], settings: Settings) -> BoundSampler:
        return self.families.bind(self.rows, features, settings.kernels)


class ConstantSampler:
    """For features of which none varies in training."""

    def bind(self, table: Table, features: Sequence[Feature], settings: Settings) -> BoundSampler:
        return BoundSampler([], dict.fromkeys(features, CONSTANT_IN_TRAINING))
