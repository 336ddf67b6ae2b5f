"""The joint law of one feature's columns given a few inputs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._kernels import Kernels
from ..._types import Floats, Ints
from ..base import Report
from ..checks import ESCALATION_LEVEL, Misfit, explained_share, misfit_given
from ..plans import DonorPlan, Shift
from .classes import (
    LinearClasses,
    Patterns,
    SmoothClasses,
    class_residuals,
    matched_to_counts,
    profile_axes,
)
from .numeric import MIN_ESCALATION_ROWS, Effort, Located, NumericColumn
from .pools import class_pools, ranks_within, strata
from .scales import NormalScores, Unchanged


class View(NamedTuple):
    """What a law sees of some rows. Each member is columns by rows."""

    inputs: Floats
    # The feature's many-valued columns in standard units, NaN where missing.
    numbers: Floats
    # Its discrete columns, and where its numbers are missing.
    codes: Floats


@dataclass
class _Restore:
    """From a fitted scale back to the column's own unit, within the range that was observed."""

    scale: NormalScores | Unchanged
    centre: float
    unit: float
    bounds: tuple[float, float]

    def __call__(self, drawn: Floats) -> Floats:
        return np.clip(self.centre + self.unit * self.scale.backward(drawn), *self.bounds)


class LocalLaw:
    """A class for the discrete part, then a donor of that class, who lends its discrete values
    and its residuals. Each part is linear unless its residuals fail their check."""

    def __init__(
        self,
        train: View,
        strong: Ints,
        effort: Effort,
        fits_numbers: bool,
        key: int,
        kernels: Kernels,
    ) -> None:
        """`strong` marks the inputs of the linear class model."""
        self._key, self._axes = key, np.zeros((0, len(train.inputs)))
        self._patterns: Patterns | None = None
        indicators = np.zeros((0, train.inputs.shape[1]))
        if len(train.codes):
            self._patterns = Patterns(train.codes)
            classes, count = self._patterns.classify(train.codes), self._patterns.count
            self._classes = self._fit_classes(train.inputs, strong, classes, count, effort, kernels)
            indicators = np.eye(count)[classes].T
            if self._patterns.pools_several and len(train.inputs):
                self._axes = profile_axes(train.inputs, train.codes)
        self._columns = []
        for values in train.numbers if fits_numbers else ():
            seen = ~np.isnan(values)
            parts = train.inputs[:, seen], indicators[:, seen], values[seen]
            self._columns.append(NumericColumn(*parts, effort, kernels))

    def _fit_classes(
        self,
        inputs: Floats,
        strong: Ints,
        classes: Ints,
        count: int,
        effort: Effort,
        kernels: Kernels,
    ) -> LinearClasses | SmoothClasses:
        linear = LinearClasses(inputs, strong, classes, count)
        fit = self._class_misfit(linear.probabilities(inputs), classes, inputs, kernels)
        if fit.pvalue[0] < ESCALATION_LEVEL and len(classes) >= MIN_ESCALATION_ROWS and len(inputs):
            return SmoothClasses(inputs, classes, count, effort.centres)
        return linear

    def _class_misfit(
        self, probabilities: Floats, classes: Ints, inputs: Floats, kernels: Kernels
    ) -> Misfit:
        residuals = class_residuals(probabilities, classes, self._key)
        return misfit_given(residuals, probabilities[:, 0].round(9), inputs, kernels)

    def plan(
        self,
        test: View,
        values: Floats,
        numeric: list[tuple[int, float, float]],
        given: Floats,
        kernels: Kernels,
    ) -> tuple[DonorPlan, Report]:
        """`values` are the feature's columns. `numeric` has the position, centre and unit of each
        many-valued one, and `given` their locations, used if the law fitted none."""
        located = [column.locate(test.inputs) for column in self._columns] or list(
            map(Located, given)
        )
        shifts: list[Shift | None] = [None] * len(values)
        residuals, explained = [], []
        for (slot, centre, unit), part, numbers in zip(numeric, located, test.numbers, strict=True):
            residuals.append((part.scale.forward(numbers) - part.location) / part.spread)
            seen = ~np.isnan(numbers)
            if seen.any():
                fitted = part.scale.backward(
                    part.location + part.spread * np.nanmedian(residuals[-1])
                )
                explained.append(
                    explained_share(numbers[None, seen], (numbers - fitted)[None, seen])[0]
                )
                bounds = values[slot, seen].min(), values[slot, seen].max()
                restore = _Restore(part.scale, centre, unit, bounds)
                shifts[slot] = Shift(part.location, part.spread, residuals[-1], restore)
        coordinates = np.vstack([self._axes @ test.inputs, *(part.location for part in located)])
        plan, doubtful = DonorPlan(values, shifts, self._key), False
        if self._patterns:
            pools, share, doubtful = self._plan_classes(plan, test, coordinates, kernels)
            explained = explained or [share]
        else:
            pools = plan.strata = strata(coordinates, _regions(located, test.numbers))
        for part, residual in zip(located, residuals, strict=True):
            ranks = ranks_within(residual, pools)
            doubtful |= bool(misfit_given(ranks, part.location, test.inputs, kernels).doubtful[0])
        return plan, Report(self._name(), float(np.mean(explained or np.nan)), doubtful)

    def _plan_classes(
        self, plan: DonorPlan, test: View, coordinates: Floats, kernels: Kernels
    ) -> tuple[Ints, float, bool]:
        """Fill in `plan`. Returns each row's own pool, the share explained, and the doubt."""
        assert self._patterns
        classes = self._patterns.classify(test.codes)
        probabilities = matched_to_counts(self._classes.probabilities(test.inputs), classes)
        doubtful = self._class_misfit(probabilities, classes, test.inputs, kernels).doubtful[0]
        present, classes = np.unique(classes, return_inverse=True)
        probabilities = probabilities[:, present]
        plan.cumulative = probabilities.cumsum(axis=1)
        plan.pools = class_pools(coordinates, classes, len(present))
        held = np.eye(len(present))[classes]
        total = held.var(axis=0).sum() * len(held)
        share = 1 - np.sum((held - probabilities) ** 2) / total if total else np.nan
        return plan.pools[0][np.arange(len(classes)), classes], share, bool(doubtful)

    def _name(self) -> str:
        names = sorted({column.name for column in self._columns})
        if self._patterns:
            is_smooth = isinstance(self._classes, SmoothClasses)
            names.insert(0, "nonlinear classes" if is_smooth else "classes")
        return " + ".join(names)


def gap_patterns(numbers: Floats) -> Ints:
    """A label for each row's pattern of missing values."""
    return np.unique(np.isnan(numbers), axis=1, return_inverse=True)[1].ravel()


def _regions(located: list[Located], numbers: Floats) -> Ints:
    regions = np.zeros(numbers.shape[1], dtype=np.int64)
    if len(located) == 1 and located[0].regions is not None:
        regions = located[0].regions
    # With no gaps in training there is no law to redraw them from, so they stay in place.
    if np.isnan(numbers).any():
        regions = regions + (regions.max() + 1) * gap_patterns(numbers)
    return regions
