"""Fitting the built-in samplers: the linear stage, then a local law wherever one is needed."""

import warnings
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning
from sklearn.exceptions import ConvergenceWarning

from .._kernels import Kernels
from .._runtime.progress import progress_bar
from .._runtime.settings import Settings
from .._runtime.threads import map_threads
from .._tables.base import Columns
from .._tables.kinds import CATEGORICAL
from .._tables.schema import Schema
from .._types import Array, Floats, Ints
from .checks import misfit, probe_bins
from .design import MISSING_CODE, Design
from .linear.neighbours import NEIGHBOURS
from .linear.problems import Problems
from .linear.stage import LinearStage
from .local.law import MIN_SMOOTH_ROWS, LocalLaw, View
from .regressors import Regressors
from .roles import Roles, Slots, redundancy_notes

# Beyond NEIGHBOURS design columns, checks and local laws see only this many of them.
_PROBES = 8
_INPUTS = 12
_MAX_SCORES = 32
_CHECK_CELLS = 2**21


def _escalation_level(width: int) -> float:
    """A needless escalation costs only time, so about two a table are let through."""
    return min(0.2, 2 / width)


class ConditionalModel:
    """Every feature's law given the other columns, learnt from the training rows."""

    def __init__(
        self, sampler: Any, train: Columns, schema: Schema, seed: int, settings: Settings
    ) -> None:
        self.schema, self.slots = schema, Slots(schema.features, seed)
        self.design = Design(train, schema.kinds)
        self.roles = Roles(schema, self.design, train, self.slots)
        self.method = sampler if isinstance(sampler, str) else type(sampler).__name__
        self.regressors: Regressors | None = None
        self.laws: dict[int, tuple[Ints, Ints, LocalLaw]] = {}
        problems = Problems(self.design.fit_encode(train), self.roles.groups)
        self._offsets = problems.offsets
        self.linear = None
        if len(problems.targets):
            self.linear = LinearStage(problems, self.method, settings.kernels)
        redundant = self.linear.redundant if self.linear else {}
        self.notes, self.cautions = redundancy_notes(schema, self.design, train, redundant)
        if self.linear is None:
            return
        self.partners = self._partners(problems, self.linear.neighbours)
        if not isinstance(sampler, str):
            self.regressors = self._fit_regressors(sampler, train, problems.design, seed, settings)
        self._fit_laws(train, problems, self.linear, settings)

    def _partners(self, problems: Problems, neighbours: Ints) -> Ints:
        """For each target, the columns that its residuals are checked against, or -1."""
        partners = neighbours[:, : NEIGHBOURS if problems.width <= NEIGHBOURS else _PROBES + 1]
        members = problems.group_of * problems.width + problems.targets
        is_own = np.isin(problems.group_of[:, None] * problems.width + partners, members)
        return np.where(is_own, -1, partners)

    def raw(self, design: Floats) -> Floats:
        return design * self.design.scale[:, None] + self.design.centre[:, None]

    def _fit_regressors(
        self, regressor: Any, train: Columns, design: Floats, seed: int, settings: Settings
    ) -> Regressors:
        jobs: dict[int, Any] = {}
        for slot in np.flatnonzero(self.roles.is_number[self.slots.columns]):
            if (feature := self.slots.feature[slot]) not in self.notes:
                values = train.values[self.slots.columns[slot]].astype(float)
                jobs[self.roles.target[slot]] = self.roles.groups[feature], values
        return Regressors(regressor, self.raw(design), jobs, seed, settings)

    def _fit_laws(
        self, train: Columns, problems: Problems, linear: LinearStage, settings: Settings
    ) -> None:
        needed, level = self.roles.has_classes.copy(), _escalation_level(problems.width)
        if self.method != "auto" and not needed.any():
            return
        left_out = linear.predict_left_out(problems)
        if self.method == "auto" and problems.rows >= MIN_SMOOTH_ROWS:
            failed = self._check(problems, left_out, settings.kernels) < level
            needed[problems.group_of[failed]] = True
        needed[list(self.notes)] = False
        features = np.flatnonzero(needed).tolist()
        kernels = Kernels(settings.kernels.engine, threads=1)

        def fit(feature: int) -> tuple[Ints, Ints, LocalLaw]:
            columns, scores, strong = self._inputs(feature, problems, linear)
            view = self.view(
                feature, train, np.vstack([problems.design[columns], left_out[scores]])
            )
            if not self.roles.has_classes[feature]:
                numbers = "smooth"
            else:
                numbers = (
                    "given" if self.regressors else "checked" if self.method == "auto" else "linear"
                )
            key = int(self.slots.keys[feature])
            return columns, scores, LocalLaw(view, strong, level, numbers, key, kernels)

        bar = progress_bar(settings.progress, len(features), "Fitting the sampler")
        with bar as advance, warnings.catch_warnings():
            # A slightly unconverged class model is judged by the check of its residuals.
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", LinAlgWarning)
            laws = map_threads(fit, features, settings.kernels.threads)
            for feature, law in zip(features, laws, strict=True):
                self.laws[feature] = law
                advance(1)

    def _check(self, problems: Problems, left_out: Floats, kernels: Kernels) -> Floats:
        """The p-value of each target's check."""
        probes, step = probe_bins(problems.design, kernels), max(1, _CHECK_CELLS // problems.rows)
        pvalues = []
        for start in range(0, len(left_out), step):
            chunk = slice(start, start + step)
            residuals = problems.design[problems.targets[chunk]] - left_out[chunk]
            pvalues.append(
                misfit(residuals, left_out[chunk], probes, self.partners[chunk], kernels).pvalue
            )
        return np.where((self.partners >= 0).any(axis=1), np.concatenate(pvalues), 1.0)

    def _inputs(
        self, feature: int, problems: Problems, linear: LinearStage
    ) -> tuple[Ints, Ints, Ints]:
        """A law's design columns, the linear predictions that stand in for all the other columns,
        and which of these inputs the lasso found to matter."""
        targets, own = np.arange(*self._offsets[feature : feature + 2]), problems.groups[feature]
        supports = linear.supports[targets[0] : targets[-1] + 1]
        weights = np.bincount(supports.indices, supports.data**2, problems.width)
        support = np.argsort(-weights.round(9), kind="stable")[: np.count_nonzero(weights)]
        is_narrow = problems.width <= NEIGHBOURS
        if is_narrow:
            ranked = np.arange(problems.width)
        elif len(targets) == 1:
            ranked = linear.neighbours[targets[0]]
        else:
            correlations = problems.design[own] @ problems.design.T
            ranked = np.argsort(-np.sum(correlations**2, axis=0), kind="stable")[
                : len(own) + NEIGHBOURS
            ]
        ranked = ranked[~np.isin(ranked, own)]
        listed = dict.fromkeys(
            [*support[: _INPUTS // 2], *ranked[: _INPUTS // 2], *support, *ranked]
        )
        columns = np.array(list(listed)[: NEIGHBOURS if is_narrow else _INPUTS], dtype=np.int64)
        has_more = problems.width - len(own) > len(columns)
        is_dense = linear.names[feature] != "lasso" or len(support) > _INPUTS // 2
        needs_scores = is_dense and (has_more or self.roles.has_classes[feature])
        scores = targets[: _MAX_SCORES if needs_scores else 0]
        strong = np.concatenate([np.isin(columns, support), np.ones(len(scores), dtype=bool)])
        return columns, scores, np.flatnonzero(strong)

    def view(self, feature: int, table: Columns, inputs: Floats) -> View:
        design, numbers, codes = self.design, [], []
        for column in self.schema.features[feature].columns:
            values = table.values[column].astype(float)
            if self.roles.is_number[column]:
                position = design.of_column[column][0]
                numbers.append((values - design.centre[position]) / design.scale[position])
                if self.roles.has_classes[feature]:
                    codes.append(np.where(np.isnan(values), MISSING_CODE, 0.0))
            elif self.schema.kinds[column] == CATEGORICAL:
                codes.append(design.codes(table, column))
            elif not design.is_constant[column]:
                codes.append(np.where(np.isnan(values), np.inf, values))
        shape = -1, inputs.shape[1]
        has_classes = self.roles.has_classes[feature]
        return View(inputs, _stacked(numbers, shape), _stacked(codes if has_classes else [], shape))


def _stacked(rows: list[Array], shape: tuple[int, int]) -> Floats:
    return np.array(rows) if rows else np.zeros((0, shape[1]))
