"""Holding a shortcut to the model's own predictions, on every run."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._kernels.api import Kernels
from .._tables.base import Table, Writes
from .._tables.schema import Feature
from .._types import Floats, Ints
from .api import Spot
from .compile import Compiled
from .direct import call_model
from .model import Baseline, Model
from .stages.base import NoShortcut, TooWide, require_dense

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
        """Some actual draws, and some rows with their cells shuffled, in one call of the model."""
        table = self._table
        columns = np.flatnonzero([storage.form != "other" for storage in table.columns.storage])
        probed = np.unique(np.linspace(0, table.n_rows - 1, _PROBE_ROWS).astype(np.int64))
        rows, count = np.array([*(spot.row for spot in spots), *probed]), len(spots)
        cells = table.columns.take(rows)[columns].astype(float, copy=False)
        for place, spot in enumerate(spots):
            cells[np.searchsorted(columns, spot.columns), place] = spot.values
        found = self._shuffle(columns, probed, cells[:, count:])
        writes = Writes(np.zeros_like(columns), columns, cells)
        truth = call_model(self._model, table.expand(rows, 1, self._kernels), 1, writes)
        self._compare(found, truth[count:], "perturbed rows")
        if spots:
            self._compare(np.array([spot.predicted for spot in spots]), truth[:count], "draws")

    def _shuffle(self, columns: Ints, rows: Ints, cells: Floats) -> Floats:
        """Give `cells` the values of other rows, and return what the shortcut makes of them.

        The original rows have tried all of a bare model, but for the columns that it is thought not
        to read. They say nothing of how several stages are wired, so there every cell is replaced.
        """
        shuffled = np.random.default_rng(0).permuted(cells, axis=1)
        is_read = self.predictor.is_read[columns]
        cells[~is_read] = shuffled[~is_read]
        if len(self.predictor.parts) == 1 or not is_read.any():
            return self._baseline.predicted[rows]
        try:
            found = self._predicted(columns[is_read], rows, shuffled[is_read])
        except TooWide:
            if len(rows) == self._table.n_rows:
                raise
            # The stages are wired alike on any rows.
            few = replace(self._baseline, predicted=self._baseline.predicted[rows])
            Shortcut(self._model, few, self._table.take(rows), self._kernels).check([])
            return few.predicted
        cells[:] = shuffled
        return found

    def _predicted(self, columns: Ints, rows: Ints, cells: Floats) -> Floats:
        require_dense(self._table, len(columns))
        draws = self._table.columns[columns].astype(float, copy=False)[:, None]
        draws[:, 0, rows] = cells
        everything = [Feature("", tuple(columns.tolist()))]
        return self.predictor.predict(everything, draws, self._kernels)[0, 0, rows]

    def _compare(self, found: Floats, truth: Floats, where: str) -> None:
        is_single = any(part.is_single for part in self.predictor.parts)
        precision = np.float32 if is_single else self._baseline.precision
        both = Baseline(np.concatenate([truth, self._baseline.predicted]), precision)
        if not (np.abs(found - truth) <= both.allowance(_AGREEMENT[precision])).all():
            gap = np.abs(found - truth).max()
            raise NoShortcut(f"the shortcut differed from the model by {gap:.2g} on {where}")
