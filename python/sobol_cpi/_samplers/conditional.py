"""Fitting the built-in samplers: the linear stage, then a local law wherever one is needed."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning
from sklearn.exceptions import ConvergenceWarning

from .._kernels import Kernels
from .._runtime.progress import progress_bar
from .._runtime.settings import Settings
from .._runtime.threads import map_threads
from .._tables.base import Columns
from .._tables.schema import Schema
from .._types import Bools, Floats
from .checks import ESCALATION_LEVEL, misfit, probe_bins
from .design import Design
from .inputs import Inputs, choose_inputs, choose_partners, view_of
from .linear.neighbours import NEIGHBOURS
from .linear.problems import Problems
from .linear.stage import LinearStage
from .local.law import LocalLaw
from .local.numeric import MIN_ESCALATION_ROWS, Effort
from .regressors import Regressors
from .roles import Roles, Slots, redundancy_notes

# Kernel centres of a nonlinear fit. A wide table may need thousands of fits, so each is smaller.
_NARROW_CENTRES, _WIDE_CENTRES = 256, 24
_CHECK_CELLS = 2**21


class Local(NamedTuple):
    inputs: Inputs
    law: LocalLaw


class ConditionalModel:
    """Every feature's law given the other columns, learnt from the training rows."""

    def __init__(
        self, sampler: Any, train: Columns, schema: Schema, seed: int, settings: Settings
    ) -> None:
        self.slots, self.design = Slots(schema.features, seed), Design(train, schema.kinds)
        self.roles = Roles(schema, self.design, train, self.slots)
        self.method = sampler if isinstance(sampler, str) else type(sampler).__name__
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
        self.partners = choose_partners(problems, self.linear.neighbours)
        if not isinstance(sampler, str):
            self.regressors = self._fit_regressors(sampler, train, problems.design, seed, settings)
        if self.method == "auto" or self.roles.has_classes.any():
            self._fit_local(train, problems, self.linear, settings)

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
        self, train: Columns, problems: Problems, linear: LinearStage, settings: Settings
    ) -> None:
        has_classes, left_out = self.roles.has_classes, linear.predict_left_out(problems)
        needed = has_classes.copy()
        if self.method == "auto" and problems.rows >= MIN_ESCALATION_ROWS:
            needed[problems.group_of[self._fails_check(problems, left_out, settings.kernels)]] = (
                True
            )
        needed[list(self.notes)] = False
        features = np.flatnonzero(needed).tolist()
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

    def _fails_check(self, problems: Problems, left_out: Floats, kernels: Kernels) -> Bools:
        probes, step = probe_bins(problems.design, kernels), max(1, _CHECK_CELLS // problems.rows)
        pvalues = []
        for start in range(0, len(left_out), step):
            chunk = slice(start, start + step)
            residuals = problems.design[problems.targets[chunk]] - left_out[chunk]
            pvalues.append(
                misfit(residuals, left_out[chunk], probes, self.partners[chunk], kernels).pvalue
            )
        return (np.concatenate(pvalues) < ESCALATION_LEVEL) & (self.partners >= 0).any(axis=1)
