"""Holding a shortcut to the model's own predictions, on every run."""

from collections.abc import Sequence

import numpy as np

from .._kernels.api import Kernels
from .._tables.base import Table, Writes
from .._tables.schema import Feature
from .._types import Floats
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

    def check(self, spots: Sequence[Spot]) -> None:
        """In one call of the model: some actual draws, and rows in which every cell is replaced.
        Those exercise all its parts at once, and the columns that it is thought not to read."""
        table, kernels = self._table, self._kernels
        values = table.columns.values
        columns = np.flatnonzero([storage.form != "other" for storage in table.columns.storage])
        probed = np.unique(np.linspace(0, table.n_rows - 1, _PROBE_ROWS).astype(np.int64))
        donors = np.random.default_rng(0).integers(table.n_rows, size=(len(columns), len(probed)))
        shuffled = values[columns].astype(float, copy=False)
        shuffled[:, probed] = np.take_along_axis(shuffled, donors, axis=1)
        everything = [Feature("", tuple(columns.tolist()))]
        found = self.predictor.predict(everything, shuffled[:, None], kernels)[0, 0, probed]

        rows = np.array([*(spot.row for spot in spots), *probed])
        cells = np.hstack([values[columns[:, None], rows[: len(spots)]], shuffled[:, probed]])
        for place, spot in enumerate(spots):
            cells[np.searchsorted(columns, spot.columns), place] = spot.values
        writes = Writes(np.zeros_like(columns), columns, cells)
        truth = call_model(self._model, table.expand(rows, 1, kernels), 1, writes)
        self._compare(found, truth[len(spots) :], "perturbed rows")
        if spots:
            self._compare(
                np.array([spot.predicted for spot in spots]), truth[: len(spots)], "draws"
            )

    def _compare(self, found: Floats, truth: Floats, where: str) -> None:
        is_single = any(part.is_single for part in self.predictor.parts)
        precision = np.float32 if is_single else self._baseline.precision
        both = Baseline(np.concatenate([truth, self._baseline.predicted]), precision)
        if not (np.abs(found - truth) <= both.allowance(_AGREEMENT[precision])).all():
            gap = np.abs(found - truth).max()
            raise NoShortcut(f"the shortcut differed from the model by {gap:.2g} on {where}")
