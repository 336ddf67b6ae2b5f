"""A hidden layer, which one column moves by a rank-one update. A kernel machine is one too."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import special

from .... import _native
from ...._data.columns import Columns, gather
from ...._runtime.memory import batch_bytes
from ...._runtime.parallel import product
from ...._types import Array, Floats
from .base import Changes, Head, Part, Scores, Step


class Activation(IntEnum):
    IDENTITY = 0
    RELU = 1
    TANH = 2
    LOGISTIC = 3
    EXP = 4
    POWER = 5


class HiddenLayer(NamedTuple):
    """Units whose inputs are affine in a row, plus `curvature` times its squared length."""

    # Columns by units, and outputs by units.
    slopes: Floats
    weights: Floats
    activation: Activation
    # Of `POWER`.
    degree: int = 1
    curvature: float = 0.0


def activated(units: Floats, activation: Activation, degree: int = 1) -> Floats:
    match activation:
        case Activation.RELU:
            return np.maximum(units, 0)
        case Activation.TANH:
            return np.tanh(units)
        case Activation.LOGISTIC:
            return special.expit(units)
        case Activation.EXP:
            return np.exp(units)
        case Activation.POWER:
            return units**degree
    return units


class _Units:
    """The inputs of the units, ``x @ slopes + curvature * |x|² + biases``, for runs of the rows."""

    def __init__(
        self, layer: HiddenLayer, biases: Array, values: Columns, centre: Floats | None
    ) -> None:
        self._layer, self._biases, self._values, self._centre = layer, biases, values, centre
        step = max(1, batch_bytes() // (8 * len(biases)))
        self._runs = [slice(start, start + step) for start in range(0, values.rows, step)]
        # Those of a long table are not kept, but computed again for each block.
        self._kept = self._of(self._runs[0]) if len(self._runs) == 1 else None

    def __iter__(self) -> Iterator[tuple[slice, Floats]]:
        return ((rows, self._of(rows) if self._kept is None else self._kept) for rows in self._runs)

    def _of(self, rows: slice) -> Floats:
        values, layer = self._values.take(rows), self._layer
        if self._centre is None:
            return values.times(layer.slopes) + self._biases
        units = np.tile(self._biases, (values.rows, 1))
        for run in values.runs(np.arange(values.width)):
            own = values[run] - self._centre[run, None]
            units += product(own.T, gather(layer.slopes, run))
            units += layer.curvature * np.einsum("cr,cr->r", own, own)[:, None]
        return units


@dataclass
class Hidden(Head):
    """A head whose scores are ``finish(inner)``, where `inner` is affine in the activated units."""

    parts: tuple[Part, ...]
    layer: HiddenLayer
    values: Columns
    # Taken off each column first. A layer with curvature has one.
    centre: Floats | None
    units: _Units
    inner: Floats
    finish: Callable[[Floats], Floats] | None

    def __post_init__(self) -> None:
        self.is_read = (np.count_nonzero(self.layer.slopes, axis=1) > 0) | bool(
            self.layer.curvature
        )
        self.base = self.finish(self.inner) if self.finish else self.inner

    @classmethod
    def of(
        cls,
        layer: HiddenLayer,
        biases: Array,
        intercept: Array,
        values: Columns,
        part: Part,
        finish: Callable[[Floats], Floats] | None = None,
        centre: Floats | None = None,
    ) -> "Hidden":
        units = _Units(layer, biases, values, centre)
        sums = [
            activated(run, layer.activation, layer.degree) @ layer.weights.T for _, run in units
        ]
        return cls((part,), layer, values, centre, units, np.concatenate(sums) + intercept, finish)

    def anchored(self, truth: Floats) -> Head:
        return self if self.finish else replace(self, inner=truth)

    def folded(self, step: Step) -> Head | None:
        if step.affine is None or self.layer.curvature:
            return None
        table, slopes = step.affine
        layer = self.layer._replace(slopes=slopes @ self.layer.slopes)
        parts = (*step.parts, *self.parts)
        return replace(self, parts=parts, layer=layer, values=table.columns)

    def compute(self, changes: Changes) -> Scores:
        (features, draws, rows), width = changes.shape, len(self.layer.weights)
        if not self.finish:
            return Scores(self._inner(changes).reshape(-1, width))
        # The next layer may be far wider than the scores, so features go a few at a time.
        step, found = max(1, batch_bytes() // (64 * draws * rows * width)), []
        for start in range(0, features, step):
            chosen = np.arange(start, min(start + step, features))
            own = Changes(
                changes.columns.take(chosen), changes.values[changes.columns.places(chosen)]
            )
            values, cells = Scores(self._inner(own).reshape(-1, width)).moved(self.inner)
            found.append((self.finish(values), cells + start * draws * rows))
        return Scores(*map(np.concatenate, zip(*found, strict=True)))

    def _inner(self, changes: Changes) -> Floats:
        offsets, columns = changes.columns
        layer = self.layer._replace(slopes=self.layer.slopes[columns])
        scores = np.empty((*changes.shape, len(layer.weights)))
        values, draws = self.values[columns], changes.values
        if self.centre is not None:
            centre = self.centre[columns, None]
            values, draws = values - centre, draws - centre[:, None]
        for rows, units in self.units:
            moves = _native.hidden_moves(layer, units, values[:, rows], offsets, draws[:, :, rows])
            np.add(self.inner[rows], moves.transpose(0, 2, 1, 3), out=scores[:, :, rows])
        return scores
