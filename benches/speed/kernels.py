"""Each Rust kernel beside its numpy twin: 1,000 rows, 1,000 features and 10 draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sobol_cpi._kernels import Kernels
from sobol_cpi._predictors.shortcuts import sklearn_trees, trees
from sobol_cpi._tables.opening import open_table

from ..common import Options
from .measuring import median_times, problem, trained

_ROWS, _DRAWS, _BLOCK = 1000, 10, 100


def _workloads(options: Options, width: int) -> dict[str, tuple[float, Callable[[Any], Any]]]:
    """For each kernel: how often the call recurs to cover all features, and the call."""
    rng, (X_train, _, X, y) = np.random.default_rng(0), problem(width).data
    values, keys, offsets = (
        X.T[:_BLOCK].copy(),
        np.arange(_BLOCK, dtype=np.uint64),
        np.arange(_BLOCK + 1),
    )
    draws, base, slopes = (
        rng.normal(size=(_BLOCK, _DRAWS, _ROWS)),
        rng.normal(size=(_ROWS, 1)),
        np.ones((_BLOCK, 1)),
    )
    against = "squared_error", (y[:, None].copy(), base, 0 * base), np.ones(_ROWS)
    totals = np.empty((_BLOCK, _ROWS, 1)), np.empty((_BLOCK, _ROWS)), np.empty((_BLOCK, 4, _ROWS))
    buffer, copies = np.tile(X, (_DRAWS, 1, 1)), np.tile(np.arange(_DRAWS), 2)
    written, strata = draws[:2].reshape(-1, _ROWS), rng.permutation(_ROWS) // 25
    pools = np.zeros((_ROWS, 4), int), np.full((_ROWS, 4), _ROWS), np.arange(_ROWS)
    cumulative, codes = (
        rng.dirichlet(np.ones(4), _ROWS).cumsum(axis=1),
        rng.integers(0, 4, values.shape, np.uint8),
    )
    gram, design, partners = (
        np.corrcoef(X_train.T),
        X_train.T.astype(np.float32, order="C"),
        rng.integers(0, _BLOCK, (_BLOCK, 9)),
    )
    targets, rule, scores = (
        np.arange(_BLOCK),
        (2000, 64, True, 0.006, 0.0),
        gram.astype(np.float32),
    )
    near = 40 * offsets, ((targets[:, None] + np.arange(-20, 20)) % width).ravel()
    ensemble = sklearn_trees.read_sklearn_trees(
        trained(options, "histogram boosting", width), open_table(X, "X")
    )
    columns = X.T.copy()
    layout, blocks = trees._layout(ensemble.trees), width / _BLOCK

    def expand(kernels: Any) -> np.ndarray:
        # As in the pipeline: restore the last feature's column and fill the next one's.
        for feature in range(1, _BLOCK):
            kernels.write_columns(
                buffer, copies, np.repeat([feature - 1, feature], _DRAWS), written
            )
        return buffer[:, :, :2].copy()

    def accumulated(name: str, *arguments: Any) -> Callable[[Any], Any]:
        return lambda kernels: (
            getattr(kernels, name)(*against, *arguments, totals) or totals[1].copy()
        )

    return {
        "permute_residuals": (
            blocks,
            lambda k: k.permute_residuals(values, values, keys, 0, _DRAWS),
        ),
        "write_columns": (blocks, expand),
        "accumulate_losses": (blocks, accumulated("accumulate_losses", draws[..., None], 0)),
        "averaged_losses": (
            blocks,
            lambda k: k.averaged_losses(against[0], *against[1][:2], totals[0], _DRAWS),
        ),
        "signed_ranks": (blocks, lambda k: k.signed_ranks(values)[:, :4]),
        "draw_ranks": (blocks, lambda k: k.draw_ranks(totals[2], _DRAWS)),
        "local_donors": (width, lambda k: k.local_donors(strata, 1, 0, _DRAWS)),
        "class_donors": (width, lambda k: k.class_donors(cumulative, pools, 1, 0, _DRAWS)),
        "linear_scores": (blocks, lambda k: k.linear_scores(base, slopes, values, offsets, draws)),
        "accumulate_linear": (
            blocks,
            accumulated("accumulate_linear", (values, keys, slopes[:, 0]), _DRAWS),
        ),
        "lasso_shared": (
            blocks,
            lambda k: k.lasso_shared(gram, targets, (offsets, targets), rule)[4],
        ),
        "lasso_screened": (blocks, lambda k: k.lasso_screened(design, targets, near, rule)[4]),
        "strongest": (1, lambda k: k.strongest(scores, 32)),
        "quantile_bins": (1, lambda k: k.quantile_bins(columns, 5)),
        "chi_squares": (blocks, lambda k: k.chi_squares(codes, codes, partners)),
        "Trees": (1, lambda k: k.Trees(layout, X, 1).scores()),
    }


def run(options: Options) -> pd.DataFrame:
    engines = {"Rust": Kernels("predict", joblib.cpu_count()), "numpy": Kernels("numpy", 1)}
    rows = {}
    for name, (multiple, call) in _workloads(options, options.pick(1000, _BLOCK)).items():
        ours, theirs = (np.asarray(call(kernels), float) for kernels in engines.values())
        times = median_times(
            {engine: partial(call, kernels) for engine, kernels in engines.items()}, 15
        )
        rows[name] = {f"{engine} ms": 1e3 * multiple * seconds for engine, seconds in times.items()}
        rows[name]["largest relative gap"] = np.abs(ours - theirs).max() / np.abs(theirs).max()
    table = pd.DataFrame(rows).T
    table.loc["the first six together"], table.loc["all together"] = table[:6].sum(), table.sum()
    return options.report("kernels", table.assign(ratio=table["numpy ms"] / table["Rust ms"]))
