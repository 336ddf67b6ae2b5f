"""The paper's sampler, a linear prediction plus a permuted residual, and the check that it holds.

It holds if no residual depends on the other columns in its centre, its spread or its shape.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .. import _native
from .._runtime.progress import SILENT, Stages
from .._runtime.seeds import derive
from .._thresholds import DOUBT_PVALUE, DOUBT_SIZE, LINEAR_CHECK_LEVEL, PROBE_BINS, RESIDUAL_BINS
from .._types import Array, Bools, Floats, Ints
from .design import Matrix
from .layout import NO_COLUMN, Layout, Predicted
from .plans import (
    Batch,
    ByFold,
    FeatureDiagnostics,
    GaussianPlan,
    Plan,
    ResidualPlan,
    Stacked,
    StratifiedPlan,
    conformed,
    strata_of,
)
from .regressions.stage import LinearMethod

_CHUNK_CELLS = 2**21


@dataclass(frozen=True)
class LinearFamily:
    """Plans the draws of the features that are linear in the other columns."""

    # Under GAUSSIAN, normal noise takes the place of permuted residuals.
    method: LinearMethod
    # Under cross-fitting, each row's fold and each fold's seed. Noise is scaled within a fold.
    folds: Ints | None = None
    seeds: Sequence[int] = ()

    def bind(
        self,
        test: Predicted,
        chosen: Ints,
        has_missing: Bools,
        diagnostics: Sequence[FeatureDiagnostics],
    ) -> list[Batch]:
        """Batch the `chosen` features. `has_missing` and `diagnostics` cover the whole layout."""

        def batch(own: Ints, make_plan: Callable[[Layout, Floats, Floats], Plan]) -> Batch:
            def plan(run: slice) -> tuple[Plan, list[FeatureDiagnostics]]:
                layout, values, linear = test.of_features(own[run])
                facts, columns = test.design.facts, layout.table_columns
                keeps_signs = self.method is LinearMethod.AUTO
                found = make_plan(layout, values, linear)
                found = conformed(
                    found, test.columns, facts, columns, facts.is_used[columns], keeps_signs
                )
                return found, [diagnostics[index] for index in own[run].tolist()]

            return Batch(test.layout.take(own).features, plan)

        is_permuted = ~has_missing[chosen] & (self.method is not LinearMethod.GAUSSIAN)
        return [
            batch(chosen[is_permuted], _permutation),
            batch(chosen[~is_permuted], self._one_by_one),
        ]

    def _one_by_one(self, layout: Layout, values: Floats, linear: Floats) -> Plan:
        cuts, plans = layout.feature_columns.offsets[1:-1], list[Plan]()
        by_feature = (
            layout.features,
            layout.keys.tolist(),
            np.split(values, cuts),
            np.split(linear, cuts),
        )
        for feature, key, own, location in zip(*by_feature, strict=True):
            if np.isnan(own).any():
                # Training had no missing values to learn from, so these stay where they are.
                plans.append(StratifiedPlan(own, location, strata_of(np.isnan(own) * 1.0), key))
            elif self.folds is None:
                plans.append(GaussianPlan(location, own - location, key))
            else:
                by_fold = []
                for fold, seed in enumerate(self.seeds):
                    rows, key = self.folds == fold, derive(seed, feature.columns)
                    by_fold.append(GaussianPlan(location[:, rows], (own - location)[:, rows], key))
                plans.append(ByFold(self.folds, by_fold))
        return Stacked(plans)


def _permutation(layout: Layout, values: Floats, linear: Floats) -> Plan:
    residuals = values - linear
    # The location is taken back from the residual, so a row that draws its own keeps its last bit.
    return ResidualPlan(values - residuals, residuals, layout.column_keys)


class Misfit(NamedTuple):
    """How strongly residuals depend on other columns."""

    # With Bonferroni's correction over the columns that they were checked against.
    pvalue: Floats
    # The largest chi-square beyond its expectation, per row. It is roughly a squared correlation.
    size: Floats

    @classmethod
    def of(cls, statistic: Floats, freedom: Floats, tests: Array, rows: int) -> "Misfit":
        """Summarise the chi-squares along the last axis, which stand for this many `tests`."""
        tails = special.chdtrc(np.maximum(freedom, 1), statistic.clip(0))
        least = np.where(freedom > 0, tails, 1.0).min(axis=-1)
        return cls(least * np.maximum(tests, 1), (statistic - freedom).max(axis=-1) / rows)

    @property
    def is_doubtful(self) -> Bools:
        return (self.pvalue < DOUBT_PVALUE) & (self.size > DOUBT_SIZE)


class LinearCheck(NamedTuple):
    """The outcome of the check for each feature. One that is not checked passes."""

    is_checked: Bools
    explained: Floats
    fails: Bools
    is_doubtful: Bools

    def applied_to(self, diagnostics: Sequence[FeatureDiagnostics]) -> list[FeatureDiagnostics]:
        found = zip(
            diagnostics,
            self.is_checked,
            self.explained.tolist(),
            self.is_doubtful.tolist(),
            strict=True,
        )
        return [
            FeatureDiagnostics(one.sampler, explained, doubtful) if is_checked else one
            for one, is_checked, explained, doubtful in found
        ]


def check_linear(
    matrix: Matrix, predicted: Predicted, partners: Ints, is_checked: Bools, stages: Stages = SILENT
) -> LinearCheck:
    """Test the residuals of some features for dependence on other columns.

    Each drawn column is tested against its own prediction, which must be out of sample, and against
    its `partners` among the design columns of `matrix`.
    """
    layout, count = predicted.layout, len(partners)
    design_columns = layout.first_design_columns(predicted.design)
    is_tested = is_checked[layout.column_features] & (design_columns != NO_COLUMN)
    explained, misfit = np.zeros(count), Misfit(np.ones(count), np.zeros(count))
    tested, binned = np.flatnonzero(is_tested), _Binned(matrix)
    for run in stages.runs("checks", len(tested), max(1, _CHUNK_CELLS // matrix.rows)):
        chunk = tested[run]
        values, location = matrix.take(design_columns[chunk]), predicted.predictions(chunk)
        residuals = values - location
        explained[chunk] = _explained_share(values, residuals)
        misfit.pvalue[chunk], misfit.size[chunk] = _misfit(
            residuals, location, binned, partners[chunk]
        )

    counts = np.maximum(layout.total(is_tested), 1)
    # Bonferroni's correction over the columns of a group.
    fails = misfit.pvalue * counts[layout.column_features] < LINEAR_CHECK_LEVEL
    return LinearCheck(
        is_checked,
        layout.total(explained) / counts,
        layout.total(fails) > 0,
        layout.total(misfit.is_doubtful) > 0,
    )


@dataclass(frozen=True)
class _Binned:
    """The columns of a design matrix, cut into quantile bins."""

    matrix: Matrix

    @cached_property
    def _dense(self) -> Array:
        return _native.quantile_bins(self.matrix.vectors.dense, PROBE_BINS)

    def take(self, columns: Ints) -> tuple[Array, Ints]:
        """Give rows of bins, and for each of the design `columns` its place among those rows."""
        places = self.matrix.vectors.places[columns]
        if places.min() >= 0:
            return self._dense, places
        distinct, places = np.unique(columns, return_inverse=True)
        runs = np.array_split(
            distinct, min(1 + len(distinct) * self.matrix.rows // _CHUNK_CELLS, len(distinct))
        )
        bins = [_native.quantile_bins(self.matrix.take(run), PROBE_BINS) for run in runs]
        return np.concatenate(bins), places.reshape(columns.shape)


def _misfit(residuals: Floats, location: Floats, binned: _Binned, partners: Ints) -> Misfit:
    codes, is_partner = _native.quantile_bins(residuals, RESIDUAL_BINS), partners != NO_COLUMN
    own = _native.chi_squares(
        codes, _native.quantile_bins(location, PROBE_BINS), np.arange(len(codes))[:, None]
    )
    others = _native.chi_squares(codes, *binned.take(np.maximum(partners, 0)))
    # With nothing to condition on, a permutation is exact.
    counts = np.hstack([is_partner.any(axis=1, keepdims=True), is_partner])
    statistic, freedom = np.hstack([own, others]).transpose(2, 0, 1) * counts
    return Misfit.of(statistic, freedom, np.count_nonzero(freedom, axis=1), residuals.shape[1])


def _explained_share(values: Floats, residuals: Floats) -> Floats:
    centred = values - values.mean(axis=1, keepdims=True)
    total = np.einsum("ij,ij->i", centred, centred)
    left = np.einsum("ij,ij->i", residuals, residuals)
    return 1 - np.divide(left, total, out=np.full(len(total), np.nan), where=total > 0)
