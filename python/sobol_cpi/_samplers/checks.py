"""Whether residuals still depend on the other columns, in centre, spread or shape."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._kernels import Kernels
from .._types import Array, Bools, Floats, Ints

# A linear fit is escalated if its check fails at this level.
ESCALATION_LEVEL = 1e-3
_RESIDUAL_BINS = 4
_PROBE_BINS = 5
# A fit is doubtful if the dependence is both beyond chance and large.
_DOUBT_PVALUE = 1e-4
_DOUBT_SIZE = 0.1


class Misfit(NamedTuple):
    # Bonferroni over the probes.
    pvalue: Floats
    # The largest chi-square beyond its expectation, per row: roughly a squared correlation.
    size: Floats

    @property
    def doubtful(self) -> Bools:
        return (self.pvalue < _DOUBT_PVALUE) & (self.size > _DOUBT_SIZE)


def probe_bins(probes: Floats, kernels: Kernels) -> Array:
    return kernels.quantile_bins(probes, _PROBE_BINS)


def misfit(
    residuals: Floats, location: Floats, probes: Array, partners: Ints, kernels: Kernels
) -> Misfit:
    """Test each row of `residuals` against its `location` and its `partners` among the binned
    `probes`. A partner of -1 is skipped."""
    codes = kernels.quantile_bins(residuals, _RESIDUAL_BINS)
    own = np.arange(len(codes))[:, None]
    tests = [
        kernels.chi_squares(codes, probe_bins(location, kernels), own),
        kernels.chi_squares(codes, probes, np.maximum(partners, 0)) * (partners >= 0)[..., None],
    ]
    statistic, freedom = np.moveaxis(np.concatenate(tests, axis=1), 2, 0)
    tails = np.where(freedom > 0, special.chdtrc(np.maximum(freedom, 1), statistic.clip(0)), 1.0)
    counts = np.maximum(np.count_nonzero(freedom, axis=1), 1)
    return Misfit(
        tails.min(axis=1) * counts, (statistic - freedom).max(axis=1) / residuals.shape[1]
    )


def misfit_given(residuals: Floats, location: Floats, inputs: Floats, kernels: Kernels) -> Misfit:
    """One vector of residuals, which may have gaps, against its location and all `inputs`."""
    seen = ~np.isnan(residuals)
    if seen.sum() < 2:
        return Misfit(np.ones(1), np.zeros(1))
    probes = probe_bins(np.vstack([location, inputs])[:, seen], kernels)
    partners = np.arange(len(probes))[None]
    partners[0, 0] = -1
    return misfit(residuals[None, seen], location[None, seen], probes, partners, kernels)


def explained_share(values: Floats, residuals: Floats) -> Floats:
    """For each row of `values`, the share of its variance that is not left in the residuals."""
    centred = values - values.mean(axis=1, keepdims=True)
    total = np.einsum("ij,ij->i", centred, centred)
    left = np.einsum("ij,ij->i", residuals, residuals)
    return 1 - np.divide(left, total, out=np.full(len(total), np.nan), where=total > 0)
