"""Which features must also pass the test of `_grouping/covariance.py`, and putting them to it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._grouping.covariance import CovarianceTest, Labelled
from .._samplers.api import Report
from .._scoring.targets import target_of
from .._settings import Settings
from .._statistics.evidence import SecondTest, Split
from .._tables.columns import Columns, stride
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


class Confirmer:
    def __init__(
        self,
        confirmation: Confirmation,
        schema: Schema,
        examples: Examples | None,
        test: Test,
        settings: Settings,
    ) -> None:
        self._confirmation, self._cautions, train = confirmation, [], None
        objectives = test.objectives.values()
        if examples is not None and any(objective.aims_at_target for objective in objectives):
            try:
                train = Labelled(examples.columns, target_of(examples.y, test.model))
            except ValueError as error:
                self._cautions = [f"y_train is not used to test groups, as it is unlike y. {error}"]
        # By loss.
        self._tests = [
            CovarianceTest(
                test.table.columns,
                schema.kinds,
                objective,
                test.outcome.units,
                train if objective.aims_at_target else None,
                settings.kernels,
            )
            for objective in objectives
        ]

    def applies(self, feature: Feature, report: Report) -> bool:
        is_tied = report.doubtful or not report.explained <= _CLOSELY_TIED
        is_leaf = self._confirmation is Confirmation.HIERARCHY
        return len(feature.columns) > 1 or (is_tied and is_leaf)

    def confirmed(
        self,
        splits: list[Split],
        features: Sequence[Feature],
        shifts: Mapping[Feature, Floats],
        draws: int,
    ) -> list[Split]:
        """`shifts` are the summed changes of prediction of the features that this `applies` to."""
        if not (moved := [feature for feature, shift in shifts.items() if shift.any()]):
            return splits
        leads = np.array([shifts[feature] for feature in moved]) / -(draws + 1)

        def second_test(test: CovarianceTest) -> SecondTest:
            found = dict(zip(moved, test.scores(moved, leads), strict=True))
            return SecondTest(
                np.array([found.get(feature, np.nan) for feature in features]),
                is_binding=self._confirmation is not Confirmation.FLAGS_GROUPS,
            )

        # All the losses that aim at the target would get the same answer.
        confirmed, shared = [], None
        for split, test in zip(splits, self._tests, strict=True):
            if test.objective.aims_at_target:
                shared = shared or second_test(test)
                confirmed.append(replace(split, second=shared).cautioned(self._cautions))
            elif test.objective.has_response:
                confirmed.append(replace(split, second=second_test(test)))
            else:
                confirmed.append(split.cautioned([_NO_TARGET]))
        return confirmed
