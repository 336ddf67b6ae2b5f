"""The paper's sampler, a linear prediction plus a permuted residual, and the check that it holds.

It holds if no residual depends on the other columns in its centre, its spread or its shape.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .. import _native
from .._data.facts import largest_categories
from .._data.levels import Category, level_numbers
from .._runtime.progress import SILENT, Stages
from .._runtime.seeds import derive
from .._thresholds import MANY_LEVELS, NEIGHBOURS, NONLINEAR_LEVEL, PROBE_BINS, RESIDUAL_BINS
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

_CHUNK_CELLS, _CACHED_CELLS = 2**20, 2**16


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
                shares = layout.total(_explained(values, linear)) / layout.feature_columns.sizes
                pairs = zip(own[run].tolist(), shares.tolist(), strict=True)
                return found, [
                    diagnostics[index]._replace(explained=share) for index, share in pairs
                ]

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


def check_linear(
    matrix: Matrix, predicted: Predicted, partners: Ints, is_checked: Bools, stages: Stages = SILENT
) -> Floats:
    """Give each feature a p-value for "the paper's sampler holds", or 1 if it is not checked.

    Each drawn column's residuals are tested against its own prediction, which must be out of
    sample, against its `partners` among the design columns, and against the categories of many
    levels. A column with a point mass fails too, since a shifted residual would never hit it.
    """
    layout, facts = predicted.layout, predicted.design.facts
    design_columns = layout.first_design_columns(predicted.design)
    is_tested = is_checked[layout.column_features] & (design_columns != NO_COLUMN)
    tested, binned, pvalues = np.flatnonzero(is_tested), _Binned(matrix), np.ones(len(partners))
    largest = largest_categories(facts, MANY_LEVELS, NEIGHBOURS) if len(tested) else []
    categories = [Category(level_numbers(predicted.columns[j])) for j in largest]
    for run in stages.runs("checks", len(tested), max(2, _CHUNK_CELLS // matrix.rows)):
        chunk = tested[run]
        values, location = matrix.take(design_columns[chunk]), predicted.predictions(chunk)
        residuals = values - location
        found = _binned_pvalues(residuals, location, binned, partners[chunk])
        for category in categories:
            found = np.minimum(
                found, len(categories) * special.ndtr(-category.clustering(residuals))
            )
        pvalues[chunk] = np.where(
            _native.has_atoms(values), np.minimum(found, NONLINEAR_LEVEL), found
        )

    # Bonferroni's correction over the columns of a group.
    least = np.minimum.reduceat(pvalues, layout.feature_columns.offsets[:-1])
    return np.minimum(least * np.maximum(layout.total(is_tested), 1), 1.0)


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
        own, step = np.unique(columns[places < 0]), max(1, _CACHED_CELLS // self.matrix.rows)
        runs = np.split(own, range(step, len(own), step))
        bins = [_native.quantile_bins(self.matrix.take(run), PROBE_BINS) for run in runs]
        if len(dense := np.unique(places[places >= 0])):
            bins.append(self._dense[dense])
        of_dense = len(own) + np.searchsorted(dense, places)
        return np.concatenate(bins), np.where(places < 0, np.searchsorted(own, columns), of_dense)


def _binned_pvalues(residuals: Floats, location: Floats, binned: _Binned, partners: Ints) -> Floats:
    """Test binned residuals by chi-square, with Bonferroni's correction over the partners."""
    codes, is_partner = _native.quantile_bins(residuals, RESIDUAL_BINS), partners != NO_COLUMN
    own = _native.chi_squares(
        codes, _native.quantile_bins(location, PROBE_BINS), np.arange(len(codes))[:, None]
    )
    others = _native.chi_squares(codes, *binned.take(np.maximum(partners, 0)))
    # With nothing to condition on, a permutation is exact.
    counts = np.hstack([is_partner.any(axis=1, keepdims=True), is_partner])
    statistic, freedom = np.hstack([own, others]).transpose(2, 0, 1) * counts
    tails = np.where(freedom > 0, special.chdtrc(np.maximum(freedom, 1), statistic.clip(0)), 1.0)
    return tails.min(axis=1) * np.maximum(np.count_nonzero(freedom, axis=1), 1)


def _explained(values: Floats, linear: Floats) -> Floats:
    """Give the share of each row's variance that `linear` explains, where it is not missing.

    An error that all cells share does not count, since permuted residuals carry it along.
    """
    sizes = np.fmax(np.fmax.reduce(values, axis=1), -np.fmin.reduce(values, axis=1))[:, None]
    total, left = (
        _scatter(one / (sizes + np.finfo(float).tiny)) for one in (values, values - linear)
    )
    return 1 - np.divide(left, total, out=np.full(len(total), np.nan), where=total > 0)


def _scatter(values: Floats) -> Floats:
    """Sum each row's squares about its mean, without the missing values."""
    if (is_missing := np.isnan(values)).any():
        means = np.nansum(values, axis=1) / np.maximum(np.sum(~is_missing, axis=1), 1)
        values = np.where(is_missing, means[:, None], values)
    values = values - values.mean(axis=1, keepdims=True)
    return np.einsum("ij,ij->i", values, values)
