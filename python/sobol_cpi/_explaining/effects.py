"""Effect curves: how the prediction moves with a feature, on rows that can occur.

Each row's predictions under its draws are regressed on the drawn value, after centring both within
the row. The curve is linear between knots. A level, or a missing value, has a knot of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .. import _native
from .._types import Array, Bools, Floats, Ints
from .knots import Axis, CurveRows, DrawnFeature

# Draws give no curve if they hold less than this share of the feature's deviation, or if they link
# the values of less than this share of the rows.
_LEAST_MOVEMENT, _LEAST_LINKED = 0.08, 0.8
# In deviations of the predictions, a feature is flat if its curve rises or falls by less than the
# first, wiggles by less than the second, and its draws move the rows by less than the third.
_FLAT, _FLAT_WIGGLES, _FLAT_MOVES = 0.003, 0.04, 0.15
# A curve rises or falls if a monotone one fits this share of it, and if it accounts for this share
# of how the draws move the predictions.
_MONOTONE, _TYPICAL = 0.9, 0.05
# A smaller move of a prediction, in deviations, has no direction.
_ROUNDING = 1e-5


class Effect(NamedTuple):
    """How far the prediction lies above its average at each value, with a 95% band."""

    values: Array
    effect: Floats
    low: Floats
    high: Floats


class Curve(NamedTuple):
    """One feature's effect, and what a plot needs to show it."""

    effect: Effect
    # "draws"; "alone", for the mean prediction at each value; or "none".
    source: str
    direction: str
    # Where each value that is not missing lies on an axis of numbers. Levels have no places.
    places: Floats | None
    # The share of the rows at each value.
    weights: Floats


class CurveSums(NamedTuple):
    """One feature's regression, for Rust: see rust/effects.rs."""

    places: Array
    predictions: Array
    weights: Floats
    batches: Ints
    knots: int


def fit_curve(feature: DrawnFeature, rows: CurveRows) -> Curve:
    """Fit a feature's curve to its draws, or to its own values if the draws tell too little."""
    axis, drawn, shifts = feature.axis, feature.places, feature.shifts
    if not len(rows.places):
        return no_curve(rows, "flat" if feature.is_unread else "varies")
    moved = 0.0 if shifts is None else rows.spread(shifts)
    if axis is None:
        is_flat = feature.is_unread or (shifts is not None and moved < _FLAT)
        return no_curve(rows, "flat" if is_flat else "varies")
    places = np.ascontiguousarray(drawn[:, :1])
    alone = CurveSums(places, rows.predicted[:, None], rows.weights, rows.batches, axis.size)
    totals = _native.effect_sums(alone)
    weights = totals[:, :, : axis.size].sum(axis=(0, 2))

    source, heights, explained = "draws", None, 1.0
    movement = rows.spread(drawn[..., None]) / (places.std() or 1.0)
    if feature.is_unread or axis.size == 1 or (movement and moved < _ROUNDING):
        heights = np.zeros((2, axis.size, rows.predicted.shape[1]))
    elif shifts is not None and movement > _LEAST_MOVEMENT and not feature.is_settled:
        sums = _native.effect_sums(alone._replace(places=drawn, predictions=shifts))
        if (heights := _solve(sums, weights, is_within_rows=True)) is not None:
            fitted = np.nansum(heights[0] * sums[:, :, axis.size :].sum(axis=0), axis=0).max()
            explained = fitted / drawn.shape[1] / moved**2
            if axis.is_number:
                numbers = np.where(drawn > len(axis.knots) - 1, np.nan, drawn)
                _keep_monotone(heights[0, : len(axis.knots)], numbers, shifts, weights)
    if heights is None:
        source, heights = "alone", _solve(totals, weights, is_within_rows=False)
    assert heights is not None

    # A segment may have no rows at some knots.
    hidden = np.union1d(axis.hidden, np.flatnonzero(weights[: len(axis.knots)] == 0)).astype(int)
    heights, weights = np.delete(heights, hidden, axis=1), np.delete(weights, hidden)
    axis = axis._replace(knots=np.delete(axis.knots, hidden), hidden=())
    direction = _direction(axis, heights[0], heights[1], weights, moved, explained)
    middle, half = rows.unit * (heights[..., 0] if heights.shape[2] == 1 else heights)
    effect = Effect(np.delete(feature.values, hidden), middle, middle - half, middle + half)
    return Curve(effect, source, direction, axis.knots if axis.is_number else None, weights)


def no_curve(rows: CurveRows, direction: str) -> Curve:
    outputs = rows.predicted.shape[1]
    empty = np.zeros((0, outputs) if outputs > 1 else 0)
    return Curve(Effect(np.zeros(0), empty, empty, empty), "none", direction, None, np.zeros(0))


def _solve(sums: Floats, weights: Floats, *, is_within_rows: bool) -> Floats | None:
    """Solve the batches' normal equations. Returns the heights at the knots and their half-widths.

    A knot that no draw links to the others gets NaN. If too many rows have such values, this
    returns None.
    """
    size, whole = len(weights), sums.sum(axis=0)
    is_known = np.diag(whole) > 1e-9 * np.abs(whole[:, :size]).max()
    if is_within_rows:
        is_known &= _linked(np.abs(whole[:, :size]) > 1e-15, int(weights.argmax()))
        if weights[is_known].sum() < _LEAST_LINKED:
            return None
    known = np.flatnonzero(is_known)
    sums = sums[sums.any(axis=(1, 2))][:, known][:, :, [*known, *range(size, sums.shape[2])]]
    whole, count, weights = sums.sum(axis=0), len(sums), weights[known] / weights[known].sum()
    # All the rows, and then all but each batch. Within rows, the curve's level is free until fixed.
    systems = np.concatenate([whole[None], whole - sums])
    grams, scale = systems[..., : len(known)], np.trace(whole)
    grams += 1e-9 * scale * np.eye(len(known)) + is_within_rows * scale * np.outer(weights, weights)
    heights = np.linalg.solve(grams, systems[..., len(known) :])
    heights -= (weights @ heights)[:, None]

    found = np.full((2, size, heights.shape[2]), np.nan)
    found[0, known] = heights[0]
    if count > 1:
        error = heights[1:].std(axis=0) * np.sqrt(count - 1)
        found[1, known] = special.stdtrit(count - 1, 0.975) * error
    return found


def _linked(is_edge: Bools, start: int) -> Bools:
    """Find the knots that a chain of draws leads to from one of them."""
    found = np.arange(len(is_edge)) == start
    while (more := is_edge[found].any(axis=0) & ~found).any():
        found |= more
    return found


def _keep_monotone(heights: Floats, places: Array, shifts: Array, weights: Floats) -> None:
    """Make a curve monotone, in place, if every draw moves the prediction the same way.

    Rows that respond unequally can bend their common curve the wrong way.
    """
    known, steps = np.flatnonzero(~np.isnan(heights[:, 0])), places - places[:, :1]
    is_up, is_down = steps > 0, steps < 0
    for output, moves in enumerate(np.moveaxis(shifts, 2, 0)):
        is_higher, is_lower = moves > _ROUNDING, moves < -_ROUNDING
        rises = ((is_up & is_higher) | (is_down & is_lower)).any()
        falls = ((is_up & is_lower) | (is_down & is_higher)).any()
        if rises != falls:
            own = heights[known, output], weights[known] + 1e-12
            fit = optimize.isotonic_regression(own[0], weights=own[1], increasing=bool(rises))
            heights[known, output] = fit.x


def _direction(
    axis: Axis, effect: Floats, half: Floats, weights: Floats, moved: float, explained: float
) -> str:
    """Sum up a curve in a word. `explained` is its share of the spread `moved` of the draws."""
    is_clear = bool((np.abs(effect) > half).any())
    size = np.sqrt(weights @ np.nan_to_num(effect) ** 2).max()
    known = np.flatnonzero(
        ~np.isnan(effect[: len(axis.knots), 0]) & (weights[: len(axis.knots)] > 0)
    )
    if axis.is_number and is_clear and len(known) > 1 and explained >= _TYPICAL:
        own, shares = effect[known], weights[known]
        spread = shares @ (own - np.average(own, 0, shares)) ** 2
        for word, sign in (("rises", 1), ("falls", -1)):
            fits = [optimize.isotonic_regression(sign * one, weights=shares).x for one in own.T]
            misfit = shares @ (sign * own - np.transpose(fits)) ** 2
            if (misfit <= (1 - _MONOTONE) * spread).all() and np.sqrt(spread.max()) > _FLAT:
                return word
    return "varies" if is_clear * size > _FLAT_WIGGLES or moved > _FLAT_MOVES else "flat"
