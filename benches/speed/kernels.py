"""The Rust kernels beside their forms in `reference`: 1,000 rows, 1,000 features and 10 draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sobol_cpi import _native, reference
from sobol_cpi._data.containers import open_table
from sobol_cpi._losses.accumulators import LinearMoves, LossBaseline, Totals
from sobol_cpi._losses.loss import SquaredError
from sobol_cpi._losses.metrics import METRICS
from sobol_cpi._models.shortcuts.readers import sklearn_trees
from sobol_cpi._runtime.parallel import using_threads
from sobol_cpi._sampling.regressions.lasso import LassoRule
from sobol_cpi._types import Lists, Vectors

from ..common import Options
from .clocks import median_times
from .measuring import problem, trained

_ROWS, _DRAWS, _BLOCK = 1000, 10, 100


def _workloads(options: Options, width: int) -> dict[str, tuple[float, Callable[[Any], Any]]]:
    """For each kernel: how often a call recurs to cover all features, and that call.

    A call takes the module that holds the kernel, `_native` or `reference`.
    """
    rng, (X_train, _, X, y) = np.random.default_rng(0), problem(width).data
    columns, blocks = X.T.copy(), width / _BLOCK
    values, targets, offsets = columns[:_BLOCK], np.arange(_BLOCK), np.arange(_BLOCK + 1)
    keys, slopes = targets.astype(np.uint64), np.ones((_BLOCK, 1))
    draws, base = rng.normal(size=(_BLOCK, _DRAWS, _ROWS)), rng.normal(size=(_ROWS, 1))
    baseline, weights = LossBaseline(y[:, None].copy(), base, 0 * base), np.ones(_ROWS)
    loss = SquaredError(METRICS["squared_error"], *baseline, weights, is_classification=False)
    totals = Totals(*map(np.zeros, [(_BLOCK, _ROWS, 1), (_BLOCK, _ROWS), (_BLOCK, 4, _ROWS)]))
    buffer, copies = np.tile(X, (_DRAWS, 1, 1)), np.tile(np.arange(_DRAWS), 2)
    written, strata = draws[:2].reshape(-1, _ROWS), rng.permutation(_ROWS) // 25
    codes = rng.integers(0, 4, values.shape, np.uint8)
    partners = rng.integers(0, _BLOCK, (_BLOCK, 9))
    gram, design = np.corrcoef(X_train.T), X_train.T.astype(np.float32, order="C")
    scores, rule = gram.astype(np.float32), LassoRule(2000, 64, True, 0.006, 0.0)
    near = Lists.of((targets[:, None] + np.arange(-20, 20)) % width)
    model = trained(options, "histogram boosting", width)
    layout = sklearn_trees.ensemble_of(model, open_table(X, "X")).layout

    def expand(module: Any) -> np.ndarray:
        # As in the pipeline: restore the last feature's column and fill the next one's.
        for feature in range(1, _BLOCK):
            module.write_columns(buffer, copies, np.repeat([feature - 1, feature], _DRAWS), written)
        return buffer[:, :, :2].copy()

    def accumulate(name: str, *arguments: Any) -> Callable[[Any], np.ndarray]:
        def call(module: Any) -> np.ndarray:
            getattr(module, name)(loss, baseline, weights, *arguments, totals)
            return totals.differences.copy()

        return call

    def lasso_shared(module: Any) -> np.ndarray:
        found = module.lasso_shared(gram, targets, Lists(offsets, targets), rule)
        return found["errors" if module is _native else -1]

    def lasso_screened(module: Any) -> np.ndarray:
        if module is _native:
            return _native.lasso_screened(Vectors.of(design), targets, near, rule)["errors"]
        return reference.lasso_screened(design, targets, near, rule)[-1]

    def trees(module: Any) -> np.ndarray:
        return module.Trees(layout, Vectors.of(columns) if module is _native else X, 1).scores()

    return {
        "permute_residuals": (
            blocks,
            lambda k: k.permute_residuals(values, values, keys, 0, _DRAWS),
        ),
        "local_donors": (width, lambda k: k.local_donors(strata, 1, 0, _DRAWS)),
        "write_columns": (blocks, expand),
        "accumulate_losses": (blocks, accumulate("accumulate_losses", draws[..., None], 0)),
        "averaged_losses": (
            blocks,
            lambda k: k.averaged_losses(loss, *baseline[:2], totals.shifts, _DRAWS),
        ),
        "signed_ranks": (blocks, lambda k: k.signed_ranks(values)[:, 2]),
        "draw_ranks": (blocks, lambda k: k.draw_ranks(totals.moments, _DRAWS)),
        "linear_scores": (blocks, lambda k: k.linear_scores(base, slopes, values, offsets, draws)),
        "accumulate_linear": (
            blocks,
            accumulate("accumulate_linear", LinearMoves(values, keys, slopes[:, 0]), _DRAWS),
        ),
        "Trees": (1, trees),
        "lasso_shared": (blocks, lasso_shared),
        "lasso_screened": (blocks, lasso_screened),
        "strongest": (1, lambda k: k.strongest(scores, 32)),
        "quantile_bins": (1, lambda k: k.quantile_bins(columns, 5)),
        "chi_squares": (blocks, lambda k: k.chi_squares(codes, codes, partners)),
    }


@using_threads(joblib.cpu_count())
def run(options: Options) -> pd.DataFrame:
    modules, rows = {"Rust": _native, "numpy": reference}, {}
    for name, (multiple, call) in _workloads(options, options.pick(1000, _BLOCK)).items():
        ours, theirs = (np.asarray(call(module), float) for module in modules.values())
        times = median_times({key: partial(call, module) for key, module in modules.items()}, 7)
        rows[name] = {f"{key} ms": 1e3 * multiple * seconds for key, seconds in times.items()}
        rows[name]["largest relative difference"] = (
            np.abs(ours - theirs).max() / np.abs(theirs).max()
        )
    table = pd.DataFrame(rows).T
    return options.report("kernels", table.assign(ratio=table["numpy ms"] / table["Rust ms"]))
