"""A built-in sampler applied to test rows: the plan and the report for each block of features."""

from dataclasses import dataclass

import numpy as np

from .._kernels import Kernels
from .._runtime.messages import listing
from .._tables.base import Columns, Table
from .._types import Array, Floats, Ints
from .base import Plan, Report
from .checks import explained_share, misfit, probe_bins
from .conditional import ConditionalModel
from .design import gather
from .local.law import gap_patterns
from .local.scales import Unchanged
from .plans import Conformed, DonorPlan, GaussianPlan, Joined, ResidualPlan, Shift

_CONSTANT_IN_TEST = "constant in the test rows"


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
                f"Column {listing(table.labels[j] for j in mismatched)} holds labels in only one of "
                f"{table.argument} and the training data. Give it the same dtype in both."
            )
        return _Bound(self.model, test, table.columns, kernels)


class _Bound:
    def __init__(
        self, model: ConditionalModel, test: Columns, whole: Columns, kernels: Kernels
    ) -> None:
        self._model, self._test, self._whole, self._kernels = model, test, whole, kernels
        if model.linear is None:
            return
        self._design = model.design.encode(test)
        self._probes = probe_bins(self._design, kernels)
        self._located = self._linear = model.linear.predict(self._design)
        self._position = np.array([position for group in model.roles.groups for position in group])
        if model.regressors:
            self._located = self._linear.copy()
            for target, predicted in model.regressors.predict(model.raw(self._design)).items():
                centre, unit = self._units(target)
                self._located[target] = (predicted - centre) / unit

    def _units(self, targets: Array | int) -> tuple[Array, Array]:
        design, positions = self._model.design, self._position[targets]
        return design.centre[positions], design.scale[positions]

    def plan(self, block: range) -> tuple[Plan, list[Report]]:
        model = self._model
        slots = model.slots.of(block)
        columns, features = model.slots.columns[slots], model.slots.feature[slots] - block.start
        values = gather(self._test.values, columns)
        gaps = np.isnan(values).any(axis=1)
        varies = (values.max(axis=1) > values.min(axis=1)) | (gaps & ~np.isnan(values).all(axis=1))
        notes = dict.fromkeys(np.flatnonzero(np.bincount(features, varies) == 0).tolist(), _CONSTANT_IN_TEST)
        notes |= {f - block.start: model.notes[f] for f in block if f in model.notes}
        local = [f - block.start for f in block if f in model.laws and f - block.start not in notes]
        is_number = model.roles.is_number[columns] & ~np.isin(features, list(notes))

        # Unless replaced below, a column is its own location and has no residual: it is kept.
        shared = ResidualPlan(
            values, np.zeros_like(values), model.slots.keys[model.slots.feature[slots]]
        )
        reports = [Report("none", note=notes.get(feature, "")) for feature in range(len(block))]
        own: dict[int, Plan] = {}
        if len(plain := np.flatnonzero(is_number & ~np.isin(features, local))):
            shared = self._residual_plan(shared, plain, model.roles.target[slots[plain]])
            for feature, report in self._linear_reports(
                block, features[plain], slots[plain], gaps[plain]
            ):
                reports[feature] = report
                members = (
                    np.flatnonzero(features == feature)
                    if model.method == "gaussian" or gaps.any()
                    else []
                )
                if gaps[members].any():
                    own[feature] = _gap_keeping_plan(values[members], shared, members)
                elif model.method == "gaussian":
                    key = int(shared.keys[members[0]])
                    own[feature] = GaussianPlan(
                        shared.location[members], shared.residuals[members], key
                    )
        for feature in local:
            members = np.flatnonzero(features == feature)
            own[feature], reports[feature] = self._local_plan(
                block[feature], slots[members], values[members]
            )
        return self._conformed(_assembled(shared, own, features), columns, is_number), reports

    def _residual_plan(self, kept: ResidualPlan, plain: Ints, targets: Ints) -> ResidualPlan:
        centre, unit = self._units(targets)
        location = gather(self._located, targets)
        location *= unit[:, None]
        location += centre[:, None]
        if len(plain) < len(kept.location):
            location, partial = kept.location.copy(), location
            location[plain] = partial
        residuals = kept.location - location
        if np.isnan(residuals).any():
            residuals[np.isnan(location)] = 0.0
            return ResidualPlan(location, residuals, kept.keys)
        # Taken back from the residual, so that a row which is its own donor keeps its last bit.
        return ResidualPlan(
            np.subtract(kept.location, residuals, out=location), residuals, kept.keys
        )

    def _linear_reports(
        self, block: range, features: Ints, slots: Ints, gaps: Array
    ) -> list[tuple[int, Report]]:
        model = self._model
        assert model.linear
        targets = model.roles.target[slots]
        values, location = (
            gather(self._design, self._position[targets]),
            gather(self._located, targets),
        )
        if gaps.any():
            # Filled-in cells say nothing of the fit: pair them with residuals of other rows.
            self._hide_gaps(values, location, model.slots.columns[slots], gaps)
        residuals = values - location
        fit = misfit(residuals, location, self._probes, model.partners[targets], self._kernels)
        present, counts = np.unique(features, return_counts=True)
        explained = np.bincount(features, explained_share(values, residuals))[present] / counts
        doubtful = np.bincount(features, fit.doubtful)[present] > 0
        names = model.linear.names[block.start + present]
        rows = zip(names, explained.tolist(), doubtful.tolist(), strict=True)
        return list(zip(present.tolist(), (Report(*row) for row in rows), strict=True))

    def _hide_gaps(self, values: Floats, location: Floats, columns: Ints, gaps: Array) -> None:
        for row in np.flatnonzero(gaps):
            missing = np.isnan(self._test.values[columns[row]])
            if not missing.all():
                observed = (values[row] - location[row])[~missing]
                values[row, missing] = location[row, missing] + np.resize(observed, missing.sum())

    def _local_plan(self, feature: int, slots: Ints, values: Floats) -> tuple[Plan, Report]:
        model = self._model
        columns, scores, law = model.laws[feature]
        view = model.view(
            feature, self._test, np.vstack([self._design[columns], self._linear[scores]])
        )
        numbers = np.flatnonzero(model.roles.is_number[model.slots.columns[slots]])
        targets = model.roles.target[slots[numbers]]
        numeric = list(zip(numbers.tolist(), *self._units(targets), strict=True))
        return law.plan(view, values, numeric, self._located[targets], self._kernels)

    def _conformed(self, plan: Plan, columns: Ints, is_number: Array) -> Plan:
        supports: dict[int, Floats] = {}
        precisions: dict[type, list[int]] = {}
        for slot, column in zip(
            np.flatnonzero(is_number).tolist(), columns[is_number].tolist(), strict=True
        ):
            storage, known = self._whole.storage[column], self._model.roles.supports.get(column)
            if known is not None or storage.form != "float":
                support = _support(self._whole.values[column], known, storage.form)
                supports |= {slot: support} if len(support) else {}
            if storage.precision is not np.float64:
                precisions.setdefault(storage.precision, []).append(slot)
        if not supports and not precisions:
            return plan
        return Conformed(
            plan, supports, {key: np.array(slots) for key, slots in precisions.items()}
        )


def _support(values: Array, known: Floats | None, form: str) -> Floats:
    """The values that a column holds here, and those between them that it held in training."""
    support = np.unique(values[~np.isnan(values)]).astype(float)
    if known is None or form == "opaque" or not len(support):
        return support
    usable = (known > support[0]) & (known < support[-1]) & ((form == "float") | (known % 1 == 0))
    return np.union1d(support, known[usable])


def _gap_keeping_plan(values: Floats, shared: ResidualPlan, members: Ints) -> Plan:
    """With no gaps in training there is no law to redraw them from, so they stay in place."""
    shifts = [
        Shift(shared.location[m], 1.0, shared.residuals[m], Unchanged().backward) for m in members
    ]
    return DonorPlan(values, shifts, int(shared.keys[members[0]]), strata=gap_patterns(values))


def _assembled(shared: ResidualPlan, own: dict[int, Plan], features: Ints) -> Plan:
    if not own:
        return shared
    parts: list[tuple[Ints, Plan]] = [
        (np.flatnonzero(features == f), plan) for f, plan in own.items()
    ]
    if len(rest := np.flatnonzero(~np.isin(features, list(own)))):
        parts.append(
            (rest, ResidualPlan(shared.location[rest], shared.residuals[rest], shared.keys[rest]))
        )
    return Joined(parts, axis=0)
