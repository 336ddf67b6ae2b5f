"""Summing one loss over the draws of a block of features, so that no draw has to be kept."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _native
from .._backend import NUMPY, Backend
from .._data.schema import Feature
from .._runtime.messages import listing
from .._types import Floats, Keys
from .auc import Auc
from .loss import Loss


class LossBaseline(NamedTuple):
    """What every draw is compared with. Each field is rows by outputs."""

    target: Floats
    predicted: Floats
    tolerance: Floats


class Totals(NamedTuple):
    """Running sums over draws, by feature and row: see `reference.accumulate_losses`."""

    shifts: Floats
    differences: Floats
    moments: Floats


class LinearMoves(NamedTuple):
    """Each feature moves a prediction by its slope times (permuted residual - own residual)."""

    residuals: Floats
    keys: Keys
    slopes: Floats


class Accumulator(ABC):
    """The running sums of one loss, from which come the loss differences and the tests."""

    def __init__(
        self, loss: Loss, weights: Floats, n_features: int, n_draws: int, backend: Backend
    ) -> None:
        self._loss, self._weights, self._n_draws = loss, weights, n_draws
        # Only numpy can run a loss that Rust has no formula for.
        self._backend = backend if loss.formula else NUMPY
        self._baseline = LossBaseline(loss.target, loss.predicted, loss.tolerance)
        rows, outputs = loss.predicted.shape
        # Draw 0 starts the sums afresh, so they need no zeros.
        self._totals = Totals(
            shifts=np.empty((n_features, rows, outputs)),
            differences=np.empty((n_features, rows)),
            moments=np.empty((n_features, 4, rows)),
        )
        # Each row has four numbers: its change of loss under the first draw, and the sums of those
        # changes, of their squares and of their cubes over all draws.
        self.moments, self.first_draw = self._totals.moments, self._totals.moments[:, 0]

    def add(self, predictions: Floats, first: int) -> None:
        """Add `predictions`, features by draws by rows by outputs, which start at draw `first`."""
        self._backend.accumulate_losses(
            self._loss, self._baseline, self._weights, predictions, first, self._totals
        )

    def add_linear(self, moves: LinearMoves) -> None:
        """Make and add all draws of a linear model with one output."""
        _native.accumulate_linear(
            self._loss, self._baseline, self._weights, moves, self._n_draws, self._totals
        )

    def undefined_on(self, features: Sequence[Feature]) -> str | None:
        """Word the error if the loss was not finite on some draws of `features`."""
        # The cubes are the first sums to overflow.
        faulty = np.flatnonzero(~np.isfinite(self.moments[:, -1].sum(axis=1)))
        if not len(faulty):
            return None
        return self._loss.undefined(
            f"on draws of {listing(features[i].name for i in faulty.tolist())}"
        )

    def leads(self, features: int | slice = slice(None)) -> Floats:
        """Give each row's prediction less the mean of that prediction and its draws."""
        return self._totals.shifts[features] / -(self._n_draws + 1)

    @abstractmethod
    def differences(self) -> Floats:
        """Give the loss difference of each feature on each row, once all draws are added."""

    def bias_bounds(self, differences: Floats) -> Floats | None:
        """Bound how much of each importance is due to the few draws. None is for no bias."""
        return None


class LossOfMean(Accumulator):
    """Sobol-CPI: average the predictions over the draws, and then take the loss."""

    def differences(self) -> Floats:
        return self._loss.differences_of_mean(self._totals.shifts, self._n_draws, self._backend)

    def bias_bounds(self, differences: Floats) -> Floats | None:
        loss = self._loss
        if loss.is_quadratic:
            return None
        # A row's own prediction is one more draw, with a shift of zero.
        with_own = loss.differences_of_mean(self._totals.shifts, self._n_draws + 1, self._backend)
        return np.average(differences - with_own, axis=1, weights=loss.weights)


class MeanOfLosses(Accumulator):
    """CPI and PFI: take the loss of each draw, and then average."""

    def __init__(
        self, loss: Loss, weights: Floats, n_features: int, n_draws: int, backend: Backend
    ) -> None:
        super().__init__(loss, weights, n_features, n_draws, backend)
        # The totals rank each row alone, which does not give the AUC of a whole draw.
        is_auc = isinstance(loss, Auc)
        self._auc_falls = np.zeros(self._totals.differences.shape) if is_auc else None

    def add(self, predictions: Floats, first: int) -> None:
        super().add(predictions, first)
        if self._auc_falls is not None:
            self._backend.add_auc_changes(
                self._loss, self._loss.target, predictions, self._auc_falls
            )

    def differences(self) -> Floats:
        sums = self._totals.differences if self._auc_falls is None else self._auc_falls
        return sums / self._n_draws
