"""Holding a shortcut to the model's own predictions, on every run."""

from collections.abc import Sequence

import numpy as np

from .._kernels.api import Kernels
from .._tables.base import Table, Writes
from .._tables.schema import Feature
from .._types import Floats, Ints
from .api import Spot
from .compile import Compiled
from .direct import call_model
from .model import Baseline, Model
from .stages.base import NoShortcut

_PROBE_ROWS = 64
# Agreement, as a share of the predictions' spread. float32 sums lose more than their last bit.
_AGREEMENT: dict[type, float] = {np.float64: 1e-9, np.float32: 1e-4}


class Shortcut:
    """Stages that have matched the model so far. Any mismatch raises `NoShortcut`."""

    def __init__(self, model: Model, baseline: Baseline, table: Table, kernels: Kernels) -> None:
        self._model, self._baseline, self._table, self._kernels = model, baseline, table, kernels
        self.predictor = Compiled(model, baseline, table, kernels)
        self._compare(self.predictor.original, baseline.predicted, "the original rows")
        self._check_shuffled_rows()

    def _check_shuffled_rows(self) -> None:
        """Replace every cell of some rows, so that every part of the model is exercised at once,
        and so are the columns that it is thought not to read."""
        table = self._table
        rows = np.unique(np.linspace(0, table.n_rows - 1, _PROBE_ROWS).astype(np.int64))
        columns = np.flatnonzero([storage.form != "other" for storage in table.columns.storage])
        donors = np.random.default_rng(0).integers(table.n_rows, size=(len(columns), len(rows)))
        drawn = table.columns.values[columns].astype(float, copy=False)
        drawn[:, rows] = np.take_along_axis(drawn, donors, axis=1)
        everything = [Feature("", tuple(columns.tolist()))]
        found = self.predictor.predict(everything, drawn[:, None], self._kernels)[0, 0, rows]
        self._compare(found, self._truth(rows, columns, drawn[:, rows]), "perturbed rows")

    def check_draws(self, spots: Sequence[Spot]) -> None:
        if not spots:
            return
        rows = np.array([spot.row for spot in spots])
        columns = np.unique([column for spot in spots for column in spot.columns])
        drawn = self._table.columns.values[columns[:, None], rows].astype(float)
        for place, spot in enumerate(spots):
            drawn[np.searchsorted(columns, spot.columns), place] = spot.values
        found = np.array([spot.predicted for spot in spots])
        self._compare(found, self._truth(rows, columns, drawn), "draws")

    def _truth(self, rows: Ints, columns: Ints, values: Floats) -> Floats:
        writes = Writes(np.zeros_like(columns), columns, values)
        return call_model(self._model, self._table.expand(rows, 1, self._kernels), 1, writes)

    def _compare(self, found: Floats, truth: Floats, where: str) -> None:
        is_single = any(part.is_single for part in self.predictor.parts)
        precision = np.float32 if is_single else self._baseline.precision
        both = Baseline(np.concatenate([truth, self._baseline.predicted]), precision)
        if not (np.abs(found - truth) <= both.allowance(_AGREEMENT[precision])).all():
            gap = np.abs(found - truth).max()
            raise NoShortcut(f"the shortcut differed from the model by {gap:.2g} on {where}")
