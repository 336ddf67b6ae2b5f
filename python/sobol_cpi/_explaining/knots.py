"""The inputs of the effect curves: a few rows, and the places of their draws among some knots."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._data.columns import spread_rows
from .._data.data import Data
from .._data.levels import taken_levels, taken_times
from .._data.schema import CATEGORICAL, Feature, Schema
from .._data.storage import as_cells, rows_holding
from .._inference.draws import Keeping, KeptDraws
from .._inference.regressions import moments
from .._sampling.plans import UNREAD, FeatureDiagnostics
from .._types import Array, Floats, Ints
from .players import Players
from .sample import PERIODS, Sample, periods

_MAX_ROWS = 8192
# Knots lie at these normal scores of the values, with more of them if there are many rows.
_REACH, _KNOTS, _ROWS_PER_KNOT = 2.5, (5, 15), 60
# Rarer levels share one effect.
_MAX_LEVELS = 500
_OTHER_LEVELS = "(other levels)"
# Draws give no curve if the other columns explain more than this: a few stray draws would decide.
_MOST_EXPLAINED = 0.99


class Axis(NamedTuple):
    """The knots of one feature."""

    # Rising numbers, or codes of levels. A missing value, or the rare levels, may follow.
    knots: Floats
    is_number: bool
    has_others: bool
    has_missing: bool
    # Knots at the two extremes keep the tails from bending the curve. They are too noisy to show.
    hidden: tuple[int, ...] = ()

    @classmethod
    def of(cls, values: Floats, is_number: bool) -> "Axis":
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


class CurveRows(NamedTuple):
    """The test rows that curves are fitted to."""

    # Their places among all the test rows.
    places: Ints
    # Their predictions as rows by outputs, centred and divided by `unit`.
    predicted: Array
    unit: float
    weights: Floats
    groups: Ints | None
    time: Ints | None

    def take(self, rows: Ints) -> "CurveRows":
        groups, time = taken_levels(self.groups, rows), taken_times(self.time, rows)
        weights = self.weights[rows] / (self.weights[rows].sum() or 1.0)
        return CurveRows(self.places[rows], self.predicted[rows], self.unit, weights, groups, time)

    @property
    def batches(self) -> Ints:
        """Deal the rows into batches that are about independent, for the jackknife."""
        groups, time = self.groups, self.time
        if time is not None and (groups is None or groups.max() < PERIODS):
            return periods(time)
        return (np.arange(len(self.places)) if groups is None else groups) % PERIODS

    def spread(self, values: Array) -> float:
        """Give the deviation within a row of `values`, which are rows by draws by outputs."""
        moves, count = values - values[:, :1], values.shape[1]
        squares, sums = np.einsum("rdo,rdo->ro", moves, moves), np.einsum("rdo->ro", moves)
        return float(np.sqrt((self.weights @ (squares - sums**2 / count)).max().clip(0) / count))


class DrawnFeature(NamedTuple):
    """All that one feature's curve is fitted to. It needs neither the table nor the model."""

    # None for a group of unlike columns, which has no curve.
    axis: Axis | None
    # The knots as the user knows them.
    values: Array
    # Each row's place among the knots, and then those of any draws.
    places: Array
    # How the draws shift the predictions: see `KeptDraws`.
    shifts: Array | None
    is_unread: bool
    # Whether the other columns explain so much of it that a few stray draws would decide.
    is_settled: bool

    def take(self, rows: Ints) -> "DrawnFeature":
        shifts = None if self.shifts is None else self.shifts[rows]
        return self._replace(places=self.places[rows], shifts=shifts)


class CurveInputs:
    """Says which draws the loop is to keep, and then places each feature's among its knots."""

    def __init__(self, data: Data, schema: Schema, sample: Sample, players: Players) -> None:
        self._data, self._schema = data, schema
        places = np.arange(len(data.rows))
        kept = places[spread_rows(len(places), _MAX_ROWS)]
        predicted = sample.test_predicted[:, sample.outputs].T
        centre, scale = moments(predicted)
        pairs = zip(players.drawn, players.are_copies, strict=True)
        axes = {feature: self._axis_weights(feature, are_copies) for feature, are_copies in pairs}
        unit = float(scale.max()) or 1.0
        self.keeping = Keeping(kept, axes, sample.outputs, unit)
        predicted = ((predicted - centre) / unit).T.astype(np.float32)
        self.rows = CurveRows(places, predicted, unit, data.weights, data.groups, data.time).take(
            kept
        )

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

    def drawn(
        self, feature: Feature, draws: KeptDraws | None, entry: FeatureDiagnostics
    ) -> DrawnFeature:
        shifts = None if draws is None else draws.shifts
        flags = entry.note.startswith(UNREAD.note), bool(entry.explained > _MOST_EXPLAINED)
        if not self.keeping.axes[feature].any():
            return DrawnFeature(
                None, np.zeros(0), np.zeros((len(self.rows.places), 0)), shifts, *flags
            )
        own = self._data.table.columns[list(feature.columns)][:, self.keeping.rows]
        values = self.keeping.on_axis(feature, own)[:, None] if draws is None else draws.values
        axis = Axis.of(values, self._is_number(feature))
        return DrawnFeature(axis, self._values(feature, axis), axis.places(values), shifts, *flags)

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

    def _values(self, feature: Feature, axis: Axis) -> Array:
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
