"""Passes over a whole table: summarising its columns, standardising them, and hashing its rows."""

import numpy as np

from .._records import DesignTerms, Summaries
from .._types import Array, Floats, Ints, Keys

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def summarise(values: Array) -> Summaries:
    """Of each row of `values`."""
    columns, rows = np.nonzero(values)
    return summarise_entries(columns, values[columns, rows], values.shape, absent=0.0)


def summarise_entries(
    columns: Ints, values: Array, shape: tuple[int, ...], absent: float
) -> Summaries:
    """From some cells, in order, where all others are `absent`: zero or NaN.

    Sums leave out the zeros, and run in order. So it does not matter which of them are listed.
    """
    (width, rows), values = shape, values.astype(float)

    def total(terms: Array) -> Floats:
        return np.bincount(columns, terms, width).astype(float)

    unlisted = rows - np.bincount(columns, minlength=width)
    gaps = total(np.isnan(values)).astype(np.int64) + unlisted * np.isnan(absent)
    zeros = total(values == 0).astype(np.int64) + unlisted * (absent == 0)
    low, high = np.where(zeros > 0, 0.0, np.full((2, width), np.nan))
    np.fmin.at(low, columns, values)
    np.fmax.at(high, columns, values)

    # A power of two brings each column near 1, which keeps squares in range at any scale.
    units = np.ldexp(1.0, -np.frexp(np.fmax(np.fmax(high, -low), 0))[1].clip(-1000, 1000))
    is_summed, scaled = np.abs(values) > 0, values * units[columns]
    seen = np.maximum(rows - gaps, 1)
    mean = total(np.where(is_summed, scaled, 0.0)) / seen
    distances, of_zeros = np.where(is_summed, scaled - mean[columns], 0.0), zeros * mean
    deviation = np.sqrt((total(distances**2) + of_zeros * mean) / rows)
    mean += (total(distances) - of_zeros) / seen
    return Summaries(low, high, gaps, zeros, mean / units, deviation / units)


def pack(values: Array, is_single: bool) -> Array:
    """A copy with each column contiguous, in single or double precision."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32 if is_single else float, order="C")


def standardise(values: Array, terms: DesignTerms) -> Floats:
    """Terms by rows, from `values`, which are columns by rows."""
    return standard_scores(values[terms.columns].T, terms).T


def standard_scores(cells: Array, terms: DesignTerms) -> Floats:
    """The last axis of `cells` has an entry for each term. A number's gap becomes 0."""
    holds = (cells == terms.levels) | (np.isnan(cells) & np.isnan(terms.levels))
    scores = (np.where(terms.is_indicator, holds, cells) - terms.centre) / terms.scale
    return np.where(np.isnan(scores), 0.0, scores)


def hash_rows(values: Array, columns: Ints) -> Keys:
    """From these `columns` of `values`, which are columns by rows."""
    words = values[columns].astype(float, order="C").view(np.uint64)
    return cell_hashes(words, columns[:, None]).sum(axis=0)


def cell_hashes(words: Keys, columns: Ints) -> Keys:
    """0 for a zero, so that a row's sum is the same whether its zeros are stored or not."""
    hashes = (words ^ (words >> np.uint64(32))) * (
        (2 * columns + 1).astype(np.uint64) * _MULTIPLIER
    )
    return hashes ^ (hashes >> np.uint64(29))
