"""Whether a fit holds: no residual may depend on other columns in centre, spread or shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._kernels.api import Kernels
from .._runtime.progress import SILENT, Stages
from .._types import Array, Bools, Floats, Ints
from .api import Report
from .layout import NO_POSITION
from .matrix import Matrix
from .predicted import Predicted

# A linear fit gives way to a flexible one if its check fails at this level. One Gaussian column
# in a thousand is then fitted flexibly for nothing, which costs it little.
_ESCALATION_LEVEL = 1e-3
# Twenty cells keep their expected counts above three from 60 rows on.
_RESIDUAL_BINS, _PROBE_BINS = 4, 5
# A fit is doubtful if the dependence is beyond chance even among a thousand features, and also
# large: with enough rows, every fit shows some.
_DOUBT_PVALUE, _DOUBT_SIZE = 1e-4, 0.1
_CHUNK_CELLS = 2**21

NO_PARTNER = -1


class Misfit(NamedTuple):
    # Bonferroni over the columns checked against.
    pvalue: Floats
    # The largest chi-square beyond its expectation, per row: roughly a squared correlation.
    size: Floats

    @classmethod
    def of(cls, statistic: Floats, freedom: Floats, tests: Array, rows: int) -> "Misfit":
        """From the chi-squares along the last axis, which stand for this many `tests`."""
        tails = special.chdtrc(np.maximum(freedom, 1), statistic.clip(0))
        least = np.where(freedom > 0, tails, 1.0).min(axis=-1)
        return cls(least * np.maximum(tests, 1), (statistic - freedom).max(axis=-1) / rows)

    @property
    def is_doubtful(self) -> Bools:
        return (self.pvalue < _DOUBT_PVALUE) & (self.size > _DOUBT_SIZE)


class LinearCheck(NamedTuple):
    """By feature. One that is not checked passes."""

    is_checked: Bools
    explained: Floats
    fails: Bools
    is_doubtful: Bools

    def applied_to(self, reports: Sequence[Report]) -> list[Report]:
        found = zip(
            reports,
            self.is_checked,
            self.explained.tolist(),
            self.is_doubtful.tolist(),
            strict=True,
        )
        return [
            Report(report.sampler, explained, doubtful) if is_checked else report
            for report, is_checked, explained, doubtful in found
        ]


def check_linear(
    matrix: Matrix,
    predicted: Predicted,
    partners: Ints,
    is_checked: Bools,
    kernels: Kernels,
    stages: Stages = SILENT,
) -> LinearCheck:
    """Test the residuals of some features against their predictions, which must be out of sample,
    and against each slot's `partners` among the positions of `matrix`."""
    layout, count = predicted.layout, len(partners)
    positions = layout.slot_positions(predicted.design.column_positions)
    is_tested = is_checked[layout.slot_features] & (positions != NO_POSITION)
    explained, misfit = np.zeros(count), Misfit(np.ones(count), np.zeros(count))
    slots, probes = np.flatnonzero(is_tested), _Probes(matrix, kernels)
    for run in stages.runs("checks", len(slots), max(1, _CHUNK_CELLS // matrix.rows)):
        chunk = slots[run]
        values, location = matrix.take(positions[chunk]), predicted.standard(chunk)
        residuals = values - location
        explained[chunk] = _explained_share(values, residuals)
        misfit.pvalue[chunk], misfit.size[chunk] = _misfit(
            residuals, location, probes, partners[chunk], kernels
        )
    tested = np.maximum(layout.total(is_tested), 1)
    return LinearCheck(
        is_checked,
        layout.total(explained) / tested,
        # Bonferroni over the columns of a group.
        layout.total(misfit.pvalue * tested[layout.slot_features] < _ESCALATION_LEVEL) > 0,
        layout.total(misfit.is_doubtful) > 0,
    )


@dataclass(frozen=True)
class _Probes:
    """The positions of a matrix in bins."""

    matrix: Matrix
    kernels: Kernels

    @cached_property
    def _dense(self) -> Array:
        return self.kernels.quantile_bins(self.matrix.vectors.dense, _PROBE_BINS)

    def of(self, positions: Ints) -> tuple[Array, Ints]:
        """Rows of bins, and for each of `positions` its place among them."""
        places = self.matrix.vectors.places[positions]
        if places.min() >= 0:
            return self._dense, places
        distinct, places = np.unique(positions, return_inverse=True)
        runs = np.array_split(
            distinct, min(1 + len(distinct) * self.matrix.rows // _CHUNK_CELLS, len(distinct))
        )
        bins = [self.kernels.quantile_bins(self.matrix.take(run), _PROBE_BINS) for run in runs]
        return np.concatenate(bins), places.reshape(positions.shape)


def _misfit(
    residuals: Floats, location: Floats, probes: _Probes, partners: Ints, kernels: Kernels
) -> Misfit:
    codes, is_partner = kernels.quantile_bins(residuals, _RESIDUAL_BINS), partners != NO_PARTNER
    own = kernels.chi_squares(
        codes, kernels.quantile_bins(location, _PROBE_BINS), np.arange(len(codes))[:, None]
    )
    others = kernels.chi_squares(codes, *probes.of(np.maximum(partners, 0)))
    # With nothing to condition on, a permutation is exact.
    counts = np.hstack([is_partner.any(axis=1, keepdims=True), is_partner])
    statistic = np.hstack([own.statistic, others.statistic]) * counts
    freedom = np.hstack([own.freedom, others.freedom]) * counts
    return Misfit.of(statistic, freedom, np.count_nonzero(freedom, axis=1), residuals.shape[1])


def _explained_share(values: Floats, residuals: Floats) -> Floats:
    centred = values - values.mean(axis=1, keepdims=True)
    total = np.einsum("ij,ij->i", centred, centred)
    left = np.einsum("ij,ij->i", residuals, residuals)
    return 1 - np.divide(left, total, out=np.full(len(total), np.nan), where=total > 0)
