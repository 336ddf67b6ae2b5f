"""A built-in sampler applied to test rows: the plan and the report for each block of features."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from .._kernels import Kernels
from .._runtime.messages import listing
from .._tables.base import Columns, Table
from .._types import Array, Bools, Floats, Ints
from .base import Plan, Report
from .conditional import ConditionalModel
from .conforming import conformed
from .design import gather
from .inputs import view_of
from .local.law import gap_patterns
from .local.scales import Unchanged
from .plans import DonorPlan, GaussianPlan, Joined, ResidualPlan, Shift


@dataclass
class BuiltinSampler:
    model: ConditionalModel

    @property
    def cautions(self) -> list[str]:
        return self.model.cautions

    def bind(self, table: Table, rows: slice | list[int], kernels: Kernels) -> "_Bound":
        test = Columns(table.columns.values[:, rows], table.columns.storage)
        if len(mismatched := self.model.design.mismatched(test)):
            raise ValueError(
                f"Column {listing(table.labels[j] for j in mismatched)} holds labels in only one "
                f"of {table.argument} and the training data. Give it the same dtype in both."
            )
        return _Bound(self.model, test, table.columns, kernels)


class _Bound:
    def __init__(
        self, model: ConditionalModel, test: Columns, whole: Columns, kernels: Kernels
    ) -> None:
        self._model, self._test, self._whole, self._kernels = model, test, whole, kernels
        self.own_plans = model.local.keys()
        if model.linear is None:
            return
        self._design = model.design.encode(test)
        self._reports = model.reports
        # Targets by rows, in standard units. A user's regressor overrides the linear stage.
        self._located = self._linear = model.linear.predict(self._design)
        if model.regressors:
            self._located = self._linear.copy()
            for target, predicted in model.regressors.predict(
                model.design.in_units(self._design)
            ).items():
                centre, unit = self._units(target)
                self._located[target] = (predicted - centre) / unit
            # Such a regressor has no leave-one-out residuals, so it is judged on these rows.
            self._reports = model.judge.verdicts(self._design, self._located, kernels).reports

    def _units(self, targets: Array | int) -> tuple[Array, Array]:
        design, positions = self._model.design, self._model.targets[targets]
        return design.centre[positions], design.scale[positions]

    def plan(self, block: range) -> tuple[Plan, list[Report]]:
        model, slots = self._model, self._model.slots.of(block)
        columns, owners = model.slots.columns[slots], model.slots.feature[slots]
        values = gather(self._test.values, columns)
        gaps, varies = np.isnan(values).any(axis=1), values[:, 0] != values[:, -1]
        for row in np.flatnonzero(gaps | ~varies):
            varies[row] = len(np.unique(values[row])) > 1
        notes = dict.fromkeys(
            set(block).difference(owners[varies].tolist()), "constant in the test rows"
        )
        notes |= {feature: model.notes[feature] for feature in block if feature in model.notes}
        reports = {feature: Report("none", note=note) for feature, note in notes.items()}
        is_number = model.roles.is_number[columns] & ~_among(owners, notes)

        own: dict[int, Plan] = {}
        for feature in block:
            if feature in model.local and feature not in notes:
                own[feature], reports[feature] = self._local_plan(
                    feature, slots[owners == feature], values[owners == feature]
                )
        is_plain = is_number & ~_among(owners, own)
        shared = self._residual_plan(slots, values, is_plain, bool(gaps.any()))
        for feature in np.unique(owners[is_plain & (gaps | (model.method == "gaussian"))]).tolist():
            own[feature] = _single_plan(shared, values, owners == feature)
        plan = conformed(_joined(shared, own, owners), self._whole, columns, is_number, model.roles)
        return plan, [reports.get(feature) or self._reports[feature] for feature in block]

    def _residual_plan(
        self, slots: Ints, values: Floats, is_plain: Bools, has_gaps: bool
    ) -> ResidualPlan:
        """A column that is not plain is its own location and has no residual, so it is kept."""
        model = self._model
        keys = model.slots.keys[model.slots.feature[slots]]
        if not is_plain.any():
            return ResidualPlan(values, np.zeros_like(values), keys)
        targets = model.roles.target[slots[is_plain]]
        centre, unit = self._units(targets)
        location = gather(self._located, targets) * unit[:, None]
        location += centre[:, None]
        if not is_plain.all():
            location, fitted = values.copy(), location
            location[is_plain] = fitted
        residuals = values - location
        if has_gaps:
            residuals[~is_plain] = 0.0
        else:
            # Taken back from the residual, so that a row which is its own donor keeps its last bit.
            np.subtract(values, residuals, out=location)
        return ResidualPlan(location, residuals, keys)

    def _local_plan(self, feature: int, slots: Ints, values: Floats) -> tuple[Plan, Report]:
        model, (inputs, law) = self._model, self._model.local[feature]
        view = view_of(model.roles, feature, self._test, inputs.read(self._design, self._linear))
        numbers = np.flatnonzero(model.roles.is_number[model.slots.columns[slots]])
        targets = model.roles.target[slots[numbers]]
        numeric = list(zip(numbers.tolist(), *self._units(targets), strict=True))
        return law.plan(view, values, numeric, self._located[targets], self._kernels)


def _among(owners: Ints, features: Collection[int]) -> Bools:
    return np.isin(owners, list(features)) if features else np.zeros(len(owners), dtype=bool)


def _single_plan(shared: ResidualPlan, values: Floats, members: Bools) -> Plan:
    """Gaussian noise for one feature, or a permutation that leaves its gaps in place: with none in
    training, there is no law to redraw them from."""
    location, residuals, key = (
        shared.location[members],
        shared.residuals[members],
        int(shared.keys[members][0]),
    )
    if not np.isnan(values[members]).any():
        return GaussianPlan(location, residuals, key)
    shifts = [
        Shift(centre, 1.0, rest, Unchanged().backward)
        for centre, rest in zip(location, residuals, strict=True)
    ]
    return DonorPlan(values[members], shifts, key, strata=gap_patterns(values[members]))


def _joined(shared: ResidualPlan, own: dict[int, Plan], owners: Ints) -> Plan:
    if not own:
        return shared
    parts = [(np.flatnonzero(owners == feature), plan) for feature, plan in own.items()]
    if len(rest := np.flatnonzero(~_among(owners, own))):
        parts.append(
            (rest, ResidualPlan(shared.location[rest], shared.residuals[rest], shared.keys[rest]))
        )
    return parts[0][1] if len(parts) == 1 else Joined(parts, axis=0)
