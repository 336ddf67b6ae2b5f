"""How well a law fits the test rows."""

from collections.abc import Sequence

import numpy as np

from ..._types import Floats, Ints
from .._association import chi_squares
from .donors import Donors, Shift, uniforms
from .inputs import Input

_RESIDUAL_BINS, _PROBE_BINS, _MAX_BINS = 4, 5, 8


def assess(
    donors: Donors, classes: Ints, inputs: Sequence[Input]
) -> tuple[float, float, float, int]:
    """The share explained, the worst chi-square, its degrees of freedom, and the number of them."""
    shifts = [(values, shift) for values, shift in donors.columns if shift]
    shares = [_number_share(*pair) for pair in shifts if pair[1].bounds[1] > pair[1].bounds[0]]
    residuals = [shift.residuals for _, shift in shifts] or [np.full(len(classes), np.nan)]
    quartiles = np.array([_quartiles(donors, classes, own) for own in residuals])
    found = np.zeros((1, 2))
    if inputs:
        probes = np.array([_coarse_bins(one) for one in inputs])
        partners = np.tile(np.arange(len(inputs)), (len(quartiles), 1))
        found = np.vstack([found, *chi_squares(quartiles, probes, partners).swapaxes(0, 1)])
    statistic, freedom = found[np.argmax(found[:, 0] - found[:, 1])]
    explained = float(np.mean(shares)) if shares else _class_share(donors, classes)
    return explained, statistic, freedom, len(found) - 1


def _quartiles(donors: Donors, classes: Ints, residuals: Floats) -> Ints:
    pools, rows = donors.pools, np.arange(len(classes))
    keys, own_pools = np.where(np.isnan(residuals), np.inf, residuals), pools.starts[classes, rows]
    jitter, shares = uniforms(donors.key, 2**64 - 1, 1, len(rows))[0], np.empty(len(rows))
    for pool in np.unique(own_pools):
        own = own_pools == pool
        below = np.sort(keys[own]).searchsorted(keys[own])
        through = np.sort(keys[own]).searchsorted(keys[own], "right")
        shares[own] = (below + jitter[own] * (through - below)) / own.sum()
    start = np.where(classes > 0, pools.cumulative[classes - 1, rows], 0.0)
    standing = start + (pools.cumulative[classes, rows] - start) * shares
    return np.minimum(_RESIDUAL_BINS * standing, _RESIDUAL_BINS - 1).astype(np.int64)


def _coarse_bins(one: Input) -> Ints:
    if one.is_nominal or one.bin_count <= _MAX_BINS:
        return np.minimum(one.bins, _MAX_BINS - 1)
    return one.bins * _PROBE_BINS // one.bin_count


def _number_share(values: Floats, shift: Shift) -> float:
    (low, high), is_free = shift.bounds, ~np.isnan(shift.residuals)
    observed, fitted = (
        (part[is_free] - low) / (high - low) for part in (values, shift.values(0.0))
    )
    return float(1 - np.mean((observed - fitted) ** 2) / observed.var())


def _class_share(donors: Donors, classes: Ints) -> float:
    chances = np.diff(donors.pools.cumulative, axis=0, prepend=0.0)
    held = classes == np.arange(len(chances))[:, None]
    variance = held.var(axis=1).sum() * len(classes)
    return float(1 - np.sum((chances - held) ** 2) / variance) if variance else np.nan
