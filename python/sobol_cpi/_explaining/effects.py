"""Effect curves: how the prediction moves with a feature, on rows that can occur.

Each row's predictions under its draws are regressed on the drawn value, after centring both within
the row. The curve is linear between knots. A level, or a missing value, has a knot of its own.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from .. import _native
from .._data.columns import spread_rows
from .._data.data import Data
from .._data.schema import CATEGORICAL, Feature
from .._data.storage import as_cells, rows_holding
from .._inference.draws import Keeping, KeptDraws
from .._inference.regressions import moments
from .._sampling.plans import UNREAD, FeatureDiagnostics
from .._types import Array, Bools, Floats, Ints
from .players import Players
from .sample import PERIODS, Sample, periods

_MAX_ROWS = 8192
# Knots lie at these normal scores of the values, with more of them if there are many rows.
_REACH, _KNOTS, _ROWS_PER_KNOT = 2.5, (5, 15), 60
# Rarer levels share one effect.
_MAX_LEVELS = 500
_OTHER_LEVELS = "(other levels)"
# Draws give no curve if they hold less than this share of the feature's deviation, or if they link
# the values of less than this share of the rows.
_LEAST_MOVEMENT, _LEAST_LINKED = 0.08, 0.8
# Nor do they if the other columns explain more than this: a few stray draws would decide.
_MOST_EXPLAINED = 0.99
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


class _Axis(NamedTuple):
    """The knots of one feature."""

    # Rising numbers, or codes of levels. A missing value, or the rare levels, may follow.
    knots: Floats
    is_number: bool
    has_others: bool
    has_missing: bool
    # Knots at the two extremes keep the tails from bending the curve. They are too noisy to show.
    hidden: tuple[int, ...] = ()

    @classmethod
    def of(cls, values: Floats, is_number: bool) -> "_Axis":
        """Place knots for `values`, which are rows by their own value and any draws."""
        is_missing = np.isnan(values)
        own = values[:, 0][~is_missing[:, 0]]
        knots, counts = np.unique(own, return_counts=True)
        if not is_number:
            knots = np.sort(knots[np.argsort(-counts, kind="stable")[:_MAX_LEVELS]])
            has_others = not np.isin(values[~is_missing], knots).all()
            return cls(knots, False, has_others, bool(is_missing.any()))
        if len(knots) <= (count := int(np.clip(len(own) // _ROWS_PER_KNOT, *_KNOTS))):
            return cls(knots, True, False, bool(is_missing.any()))
        # A value that most rows hold would otherwise take most of the knots.
        usual = knots[counts > len(own) / 4]
        levels = special.ndtr(np.linspace(-_REACH, _REACH, count))
        shown = np.union1d(usual, np.quantile(own[~np.isin(own, usual)], levels, method="nearest"))
        knots = np.union1d(shown, knots[[0, -1]])
        hidden = tuple(np.flatnonzero(~np.isin(knots, shown)).tolist())
        return cls(knots, True, False, bool(is_missing.any()), hidden)

    @property
    def size(self) -> int:
        return len(self.knots) + self.has_others + self.has_missing

    def places(self, values: Floats) -> Array:
        """Convert values to places among the knots."""
        count = len(self.knots)
        if not count:
            places: Array = np.zeros(values.shape)
        elif self.is_number:
            places = np.interp(values, self.knots, np.arange(count))
        else:
            nearest = np.searchsorted(self.knots[:-1], values)
            places = np.where(self.knots[nearest] == values, nearest, count)
        return np.where(np.isnan(values), self.size - 1, places).astype(np.float32)


class Curves:
    """Says which draws the loop is to keep, and then fits a curve to each feature's."""

    def __init__(self, sample: Sample, players: Players) -> None:
        self._data, self._schema = sample.test_set.data, sample.schema
        kept = np.arange(len(self._data.rows))[spread_rows(len(self._data.rows), _MAX_ROWS)]
        predicted = sample.test_predicted[:, sample.outputs].T
        centre, scale = moments(predicted)
        pairs = zip(players.drawn, players.are_copies, strict=True)
        axes = {feature: self._axis_weights(feature, are_copies) for feature, are_copies in pairs}
        self.keeping = Keeping(kept, axes, sample.outputs, float(scale.max()) or 1.0)
        self._predicted = ((predicted - centre) / self.keeping.unit).T[kept].astype(np.float32)
        self._weights = self._data.weights[kept] / self._data.weights[kept].sum()
        self._batches = _batches(self._data)[kept]

    def _axis_weights(self, feature: Feature, are_copies: bool) -> Floats:
        """Follow the first copy, or which column of a one-hot set is on. Other groups get zeros."""
        count, columns = len(feature.columns), self._data.table.columns
        if count == 1 or are_copies:
            return np.eye(1, count)[0]
        if count <= _MAX_LEVELS and all(columns.storage[j].is_numeric for j in feature.columns):
            values = columns[list(feature.columns)]
            if np.isin(values, (0, 1)).all() and values.sum(axis=0).max() == 1:
                return np.arange(1.0, count + 1)
        return np.zeros(count)

    def curve(self, feature: Feature, draws: KeptDraws | None, entry: FeatureDiagnostics) -> Curve:
        """Fit a feature's curve to its draws, or to its own values if the draws tell too little."""
        moved = 0.0 if draws is None else self._spread(draws.shifts)
        is_unread = entry.note.startswith(UNREAD.note)
        if not self.keeping.axes[feature].any():
            return self.no_curve("flat" if is_unread or (draws and moved < _FLAT) else "varies")
        own = self._data.table.columns[list(feature.columns)][:, self.keeping.rows]
        own = self.keeping.on_axis(feature, own)[:, None]
        axis = _Axis.of(own if draws is None else draws.values, self._is_number(feature))
        places = axis.places(own)
        alone = CurveSums(places, self._predicted[:, None], self._weights, self._batches, axis.size)
        totals = _native.effect_sums(alone)
        weights = totals[:, :, : axis.size].sum(axis=(0, 2))

        source, heights, explained = "draws", None, 1.0
        drawn = places if draws is None else axis.places(draws.values)
        movement = self._spread(drawn[..., None]) / (places.std() or 1.0)
        if is_unread or axis.size == 1 or (movement and moved < _ROUNDING):
            heights = np.zeros((2, axis.size, self._predicted.shape[1]))
        elif draws and movement > _LEAST_MOVEMENT and not entry.explained > _MOST_EXPLAINED:
            sums = _native.effect_sums(alone._replace(places=drawn, predictions=draws.shifts))
            if (heights := _solve(sums, weights, is_within_rows=True)) is not None:
                fitted = np.nansum(heights[0] * sums[:, :, axis.size :].sum(axis=0), axis=0).max()
                explained = fitted / drawn.shape[1] / moved**2
                if axis.is_number:
                    _keep_monotone(heights[0, : len(axis.knots)], draws, weights)
        if heights is None:
            source, heights = "alone", _solve(totals, weights, is_within_rows=False)
        assert heights is not None

        heights, weights = np.delete(heights, axis.hidden, axis=1), np.delete(weights, axis.hidden)
        axis = axis._replace(knots=np.delete(axis.knots, axis.hidden), hidden=())
        direction = _direction(axis, heights[0], heights[1], weights, moved, explained)
        middle, half = self.keeping.unit * (heights[..., 0] if heights.shape[2] == 1 else heights)
        effect = Effect(self._values(feature, axis), middle, middle - half, middle + half)
        return Curve(effect, source, direction, axis.knots if axis.is_number else None, weights)

    def no_curve(self, direction: str) -> Curve:
        outputs = self._predicted.shape[1]
        empty = np.zeros((0, outputs) if outputs > 1 else 0)
        return Curve(Effect(np.zeros(0), empty, empty, empty), "none", direction, None, np.zeros(0))

    def _spread(self, values: Array) -> float:
        """Give the deviation within a row of `values`, which are rows by draws by outputs."""
        moves, count = values - values[:, :1], values.shape[1]
        squares, sums = np.einsum("rdo,rdo->ro", moves, moves), np.einsum("rdo->ro", moves)
        return float(np.sqrt((self._weights @ (squares - sums**2 / count)).max().clip(0) / count))

    def _is_one_hot(self, feature: Feature) -> bool:
        return bool(self.keeping.axes[feature][1:].any())

    def _is_number(self, feature: Feature) -> bool:
        column, columns = feature.columns[0], self._data.table.columns
        if self._is_one_hot(feature) or columns.storage[column].form == "labels":
            return False
        # Any two numbers are drawn as classes, but one of them is still the higher.
        values = columns[column]
        is_declared = self._schema.kinds[column] == CATEGORICAL
        return not is_declared or len(np.unique(values[~np.isnan(values)])) <= 2

    def _values(self, feature: Feature, axis: _Axis) -> Array:
        """Give the knots as the user knows them: as numbers, labels, dates or names of columns."""
        table, column = self._data.table, feature.columns[0]
        storage = table.columns.storage[column]
        cells: list[Any]
        if self._is_one_hot(feature):
            names = ["(none)", *(self._schema.labels[j] for j in feature.columns)]
            cells = [names[int(knot)] for knot in axis.knots]
        elif storage.form == "opaque":
            cells = table.cells(column, rows_holding(table.columns[column], axis.knots))
        elif axis.is_number:
            return np.append(axis.knots, [np.nan] * axis.has_missing)
        elif storage.form == "integer":
            cells = axis.knots.astype(int).tolist()
        else:
            cells = as_cells(axis.knots, storage)
        cells += [_OTHER_LEVELS] * axis.has_others + [None] * axis.has_missing
        return np.fromiter(cells, dtype=object)


def _batches(data: Data) -> Ints:
    """Deal the rows into batches that are about independent, for the jackknife."""
    if data.time is not None and (data.groups is None or data.groups.max() < PERIODS):
        return periods(data)
    return (np.arange(len(data.rows)) if data.groups is None else data.groups) % PERIODS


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


def _keep_monotone(heights: Floats, draws: KeptDraws, weights: Floats) -> None:
    """Make a curve monotone, in place, if every draw moves the prediction the same way.

    Rows that respond unequally can bend their common curve the wrong way.
    """
    known, steps = np.flatnonzero(~np.isnan(heights[:, 0])), draws.values - draws.values[:, :1]
    is_up, is_down = steps > 0, steps < 0
    for output, shifts in enumerate(np.moveaxis(draws.shifts, 2, 0)):
        is_higher, is_lower = shifts > _ROUNDING, shifts < -_ROUNDING
        rises = ((is_up & is_higher) | (is_down & is_lower)).any()
        falls = ((is_up & is_lower) | (is_down & is_higher)).any()
        if rises != falls:
            own = heights[known, output], weights[known] + 1e-12
            fit = optimize.isotonic_regression(own[0], weights=own[1], increasing=bool(rises))
            heights[known, output] = fit.x


def _direction(
    axis: _Axis, effect: Floats, half: Floats, weights: Floats, moved: float, explained: float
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
