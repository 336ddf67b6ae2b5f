"""Which features must also pass the test of `_grouping/covariance.py`, and putting them to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._grouping.covariance import CovarianceTest, Labelled
from .._samplers.api import Report
from .._scoring.objective import Objective
from .._settings import Settings
from .._statistics.evidence import SecondTest, Split
from .._tables.base import Columns, stride
from .._tables.schema import Feature, Schema
from .._types import Array, Floats
from .procedure import Test, Training

# More labelled rows than these hardly improve the small regressions of the test.
_MAX_ROWS = 20_000
# A single column is drawn well enough unless the others explain more than this share of it.
_CLOSELY_TIED = 0.5
_NO_TARGET = (
    "The loss gives no target to regress, so p-values of groups rest on the sampler alone, and may "
    "be too small. Confirm them under a built-in loss, or with a model of one output."
)


class Confirmation(Enum):
    NONE = auto()
    # A group is doubtful if the second test does not bear it out: for a chosen sampler.
    FLAGS_GROUPS = auto()
    # A group gets the larger of the two p-values.
    GROUPS = auto()
    # A single column takes the test too if it is closely tied to others, as a tree's leaves are.
    HIERARCHY = auto()

    def is_needed(self, schema: Schema) -> bool:
        has_groups = any(len(feature.columns) > 1 for feature in schema.features)
        return self is Confirmation.HIERARCHY or (has_groups and self is not Confirmation.NONE)


class Examples(NamedTuple):
    """Some training rows, with their y."""

    columns: Columns
    y: Array

    @classmethod
    def of(cls, training: Training) -> "Examples | None":
        if training.y is None:
            return None
        columns = training.table.columns.thinned(_MAX_ROWS)
        y = training.y[:: stride(len(training.y), _MAX_ROWS)]
        return cls(columns.copy() if training.is_kept else columns, y)


@dataclass(frozen=True)
class Confirmer:
    confirmation: Confirmation
    test: CovarianceTest
    cautions: Sequence[str]

    @classmethod
    def of(
        cls,
        confirmation: Confirmation,
        schema: Schema,
        examples: Examples | None,
        test: Test,
        settings: Settings,
    ) -> "Confirmer":
        train, cautions = None, []
        if examples is not None:
            try:
                train = _labelled(examples, test)
            except ValueError as error:
                cautions.append(f"y_train is not used to test groups, as it is unlike y. {error}")
        covariance = CovarianceTest(
            test.table.columns,
            schema.kinds,
            test.objective,
            test.outcome.units,
            train,
            settings.kernels,
        )
        return cls(confirmation, covariance, cautions)

    def applies(self, feature: Feature, report: Report) -> bool:
        is_tied = report.doubtful or not report.explained <= _CLOSELY_TIED
        return len(feature.columns) > 1 or (is_tied and self.confirmation is Confirmation.HIERARCHY)

    def confirmed(
        self,
        split: Split,
        features: Sequence[Feature],
        shifts: Mapping[Feature, Floats],
        draws: int,
    ) -> Split:
        """`shifts` are the summed changes of prediction of the features that this `applies` to."""
        if not (moved := [feature for feature, shift in shifts.items() if shift.any()]):
            return split
        if not self.test.objective.has_response:
            return replace(split, cautions=[*split.cautions, _NO_TARGET])
        leads = np.array([shifts[feature] for feature in moved]) / -(draws + 1)
        found = dict(zip(moved, self.test.scores(moved, leads), strict=True))
        second = SecondTest(
            np.array([found.get(feature, np.nan) for feature in features]),
            is_binding=self.confirmation is not Confirmation.FLAGS_GROUPS,
        )
        return replace(split, second=second, cautions=[*split.cautions, *self.cautions])


def _labelled(examples: Examples, test: Test) -> Labelled | None:
    stand_in = np.zeros((len(examples.y), test.model.outputs))
    objective = Objective.of(test.loss, test.model, examples.y, stand_in)
    return Labelled(examples.columns, objective.target) if objective.aims_at_target else None
