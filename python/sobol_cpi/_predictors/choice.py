"""Choosing the prediction route. The model's own `predict` is the truth."""

import numpy as np

from .._kernels.api import Kernels
from .._settings import Settings
from .._tables.base import Table, Writes
from .._tables.schema import Feature
from .._types import Floats
from .direct import call_model
from .model import Baseline, Model
from .shortcuts.base import NoShortcut, Shortcut, ShortcutPredictor
from .shortcuts.finding import find_shortcut

_PROBE_ROWS = 64
# Agreement, as a share of the predictions' spread. float32 sums lose more than their last bit.
_AGREEMENT: dict[type, float] = {np.float64: 1e-9, np.float32: 1e-4}


def checked_shortcut(
    model: Model, baseline: Baseline, table: Table, settings: Settings
) -> tuple[ShortcutPredictor | None, str]:
    """The model's shortcut if it has one that matches it, and the reason for the route."""
    if not settings.allows_shortcuts:
        return None, f"engine={settings.engine!r} was asked for"
    try:
        shortcut = find_shortcut(model, table)
        predictor = shortcut.on(table.columns.values, settings.kernels)
        _compare(predictor.original(), baseline.predicted, baseline, "the original rows")
        _compare_perturbed(shortcut, model, baseline, table, settings.kernels)
    except NoShortcut as refusal:
        return None, str(refusal)
    reason = f"{shortcut.description}; matched the model on original and perturbed rows"
    return predictor.anchored(baseline.predicted, baseline.precision), reason


def _compare_perturbed(
    shortcut: Shortcut, model: Model, baseline: Baseline, table: Table, kernels: Kernels
) -> None:
    """Replace every cell of some rows, so that every part of the model is exercised at once."""
    rows = np.unique(np.linspace(0, table.n_rows - 1, _PROBE_ROWS).astype(np.int64))
    values, columns = table.columns.values, np.arange(table.n_columns)
    donors = np.random.default_rng(0).integers(table.n_rows, size=(table.n_columns, len(rows)))
    drawn = values[columns[:, None], donors].astype(float)
    everything = [Feature("", tuple(columns.tolist()))]
    found = shortcut.on(values[:, rows], kernels).predict(everything, drawn[:, None], kernels)
    writes = Writes(np.zeros_like(columns), columns, drawn)
    truth = call_model(model, table.expand(rows, 1, kernels), 1, writes)
    _compare(found[0, 0], truth, baseline, "perturbed rows")


def _compare(found: Floats, truth: Floats, baseline: Baseline, where: str) -> None:
    if found.shape != truth.shape:
        raise NoShortcut(f"the shortcut's output differed from the model's in shape on {where}")
    share = _AGREEMENT[baseline.precision]
    allowed = np.maximum(
        baseline.allowance(share), Baseline(truth, baseline.precision).allowance(share)
    )
    if not (np.abs(found - truth) <= allowed).all():
        gap = np.abs(found - truth).max()
        raise NoShortcut(f"the shortcut differed from the model by {gap:.2g} on {where}")
