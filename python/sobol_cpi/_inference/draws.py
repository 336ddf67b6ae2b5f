"""Keeping a few of the loop's draws, with their predictions, for the effect curves."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._data.schema import Feature
from .._test_set import TestSet
from .._types import Array, Floats, Ints

# More draws of the same rows would add little to a curve.
_MAX_DRAWS = 16


class Keeping(NamedTuple):
    """What to keep."""

    rows: Ints
    # A feature's columns, weighted by these and added up, give the value on its curve's axis.
    axes: Mapping[Feature, Floats]
    # The outputs that get a curve, and the size of a typical change in them.
    outputs: Ints
    unit: float

    def on_axis(self, feature: Feature, values: Array) -> Floats:
        """Reduce `values`, which start with the feature's columns, to one number."""
        weights = self.axes[feature]
        return np.einsum("c,c...->...", weights[weights != 0], values[weights != 0])


class KeptDraws(NamedTuple):
    """One feature on the kept rows. Each row's own value comes first, and then its draws."""

    # Rows by draws; and rows by draws by outputs, in units of `Keeping.unit`.
    values: Floats
    shifts: Array


class DrawKeeper:
    """Collects the draws of one block. It does nothing if `keeping` is None."""

    def __init__(
        self, keeping: Keeping | None, features: Sequence[Feature], test_set: TestSet
    ) -> None:
        self._keeping, self._features = keeping, features
        self._table, self._predictor = test_set.data.table, test_set.predictor
        self._draws, self._shifts = list[Floats](), list[Array]()

    def add(self, draws: Floats, predictions: Floats, first: int) -> None:
        if self._keeping is None or first >= _MAX_DRAWS:
            return
        rows, _, outputs, unit = self._keeping
        self._draws.append(draws[:, : _MAX_DRAWS - first, rows])
        drawn, own = (
            self._predictor.at_zero_offset(one).take(rows, axis=-2)[..., outputs]
            for one in (predictions[:, : _MAX_DRAWS - first], self._predictor.baseline.predicted)
        )
        self._shifts.append(((drawn - own) / unit).astype(np.float32))

    def kept(self) -> dict[Feature, KeptDraws]:
        if self._keeping is None:
            return {}
        ends = np.cumsum([len(feature.columns) for feature in self._features])
        draws = np.split(np.concatenate(self._draws, axis=1), ends[:-1])
        shifts = np.concatenate([np.zeros_like(self._shifts[0][:, :1]), *self._shifts], axis=1)
        found = {}
        for feature, drawn, moved in zip(self._features, draws, shifts, strict=True):
            own = self._table.columns[list(feature.columns)][:, None, self._keeping.rows]
            values = self._keeping.on_axis(feature, np.concatenate([own, drawn], axis=1))
            found[feature] = KeptDraws(values.T, moved.swapaxes(0, 1))
        return found
