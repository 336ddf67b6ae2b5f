"""Fitting the built-in samplers: the linear stage, then a local law wherever one is needed."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning
from sklearn.exceptions import ConvergenceWarning

from .._kernels import Kernels
from .._runtime.progress import progress_bar
from .._runtime.threads import map_threads
from .._settings import Settings
from .._tables.base import Columns
from .._tables.schema import Schema
from .._types import Floats
from .checks import ESCALATION_LEVEL
from .design import Design
from .inputs import Inputs, choose_inputs, choose_partners, view_of
from .linear.neighbours import NEIGHBOURS
from .linear.problems import Problems
from .linear.stage import LinearStage
from .local.law import LocalLaw
from .local.numeric import MIN_ESCALATION_ROWS, Effort
from .regressors import Regressors
from .reports import Judge
from .roles import Roles, Slots, redundancy_notes

# Kernel centres of a nonlinear fit. A wide table may need thousands of fits, so each is smaller.
_NARROW_CENTRES, _WIDE_CENTRES = 256, 24


class Local(NamedTuple):
    inputs: Inputs
    law: LocalLaw


class ConditionalModel:
    """Every feature's law given the other columns, learnt from the training rows."""

    def __init__(
        self, sampler: Any, train: Columns, schema: Schema, seed: int, settings: Settings
    ) -> None:
        self.slots, self.design = Slots(schema.features, seed), Design(train, schema.kinds)
        self.method = sampler if isinstance(sampler, str) else type(sampler).__name__
        self.roles = Roles(
            schema, self.design, train, self.slots, keeps_signs=self.method == "auto"
        )
        self.regressors: Regressors | None = None
        self.local: dict[int, Local] = {}
        problems = Problems(self.design.fit_encode(train), self.roles.groups)
        self.targets = problems.targets
        self.linear = (
            LinearStage(problems, self.method, settings.kernels) if len(self.targets) else None
        )
        redundant = self.linear.redundant if self.linear else {}
        self.notes, self.cautions = redundancy_notes(schema, self.design, train, redundant)
        if self.linear is None:
            return
        partners = choose_partners(problems, self.linear.neighbours)
        self.judge = Judge(self.targets, problems.group_of, partners, self.linear.names.tolist())
        left_out = self.linear.predict_left_out(problems)
        self.reports, fails_check = self.judge.verdicts(problems.design, left_out, settings.kernels)
        if not isinstance(sampler, str):
            self.regressors = self._fit_regressors(sampler, train, problems.design, seed, settings)
        escalates = self.method == "auto" and problems.rows >= MIN_ESCALATION_ROWS
        needed = np.flatnonzero(self.roles.has_classes | (fails_check & escalates)).tolist()
        if features := [feature for feature in needed if feature not in self.notes]:
            self._fit_local(features, train, problems, left_out, settings)

    def _fit_regressors(
        self, regressor: Any, train: Columns, design: Floats, seed: int, settings: Settings
    ) -> Regressors:
        jobs: dict[int, Any] = {}
        for slot in np.flatnonzero(self.roles.is_number[self.slots.columns]):
            if (feature := self.slots.feature[slot]) not in self.notes:
                values = train.values[self.slots.columns[slot]].astype(float)
                jobs[self.roles.target[slot]] = self.roles.groups[feature], values
        return Regressors(regressor, self.design.in_units(design), jobs, seed, settings)

    def _fit_local(
        self,
        features: list[int],
        train: Columns,
        problems: Problems,
        left_out: Floats,
        settings: Settings,
    ) -> None:
        has_classes, linear = self.roles.has_classes, self.linear
        assert linear
        kernels = Kernels(settings.kernels.engine, threads=1)
        centres = _NARROW_CENTRES if problems.width <= NEIGHBOURS else _WIDE_CENTRES

        def fit(feature: int) -> Local:
            inputs = choose_inputs(feature, problems, linear, has_classes[feature])
            view = view_of(self.roles, feature, train, inputs.read(problems.design, left_out))
            # Numbers that failed the check above escalate at once; the paper's samplers never do.
            level = ESCALATION_LEVEL if has_classes[feature] else np.inf
            effort = Effort(level if self.method == "auto" else 0.0, centres)
            key = int(self.slots.keys[feature])
            return Local(
                inputs, LocalLaw(view, inputs.strong, effort, not self.regressors, key, kernels)
            )

        bar = progress_bar(settings.progress, len(features), "Fitting the sampler")
        with bar as advance, warnings.catch_warnings():
            # A slightly unconverged class model is judged by the check of its residuals.
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", LinAlgWarning)
            fitted = map_threads(fit, features, settings.kernels.threads)
            for feature, local in zip(features, fitted, strict=True):
                self.local[feature] = local
                advance(1)
