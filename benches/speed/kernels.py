"""Each Rust kernel beside its numpy twin: 1,000 rows, 1,000 features and 10 draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sobol_cpi._kernels.rust import RustKernels
from sobol_cpi._kernels.twins import NumpyKernels
from sobol_cpi._predictors.readers import sklearn_trees
from sobol_cpi._records import (
    Activation,
    Compared,
    DesignTerms,
    DrawnAs,
    HiddenLayer,
    LassoRule,
    LawBlock,
    LawTraining,
    LinearMoves,
    Lists,
    RankLoss,
    RegressionBatch,
    RowLoss,
    Totals,
    Vectors,
)
from sobol_cpi._tables.opening import open_table

from ..common import Options
from .clocks import median_times
from .measuring import problem, trained

_ROWS, _DRAWS, _BLOCK, _LAWS = 1000, 10, 100, 12


def _flexible_draws(X_train: np.ndarray, X: np.ndarray, kernels: Any) -> np.ndarray:
    """Fit, plan and draw a few log-normal columns, each from the others."""
    train, test = (np.exp(part[:, :_LAWS].T) for part in (X_train, X))
    own, nothing = np.arange(_LAWS), np.zeros(0, int)
    columns, inputs = Lists.of(own[:, None]), Lists.of([np.delete(own, j) for j in own])
    laws = kernels.fit_laws(
        LawTraining(
            train, own < 0, columns, inputs, np.full(_LAWS, DrawnAs.NUMBER), 0 * train + 1, nothing
        ),
        lambda _: None,
    )
    block = LawBlock(own, own.astype(np.uint64), np.zeros(test.shape, int), test, 0 * test + 1)
    return laws.bind(test, kernels.threads).plan(block).donors.draw(0, _DRAWS, kernels.threads)


def _workloads(options: Options, width: int) -> dict[str, tuple[float, Callable[[Any], Any]]]:
    """For each kernel: how often the call recurs to cover all features, and the call."""
    rng, (X_train, _, X, y) = np.random.default_rng(0), problem(width).data
    values = X.T[:_BLOCK].copy()
    keys = np.arange(_BLOCK, dtype=np.uint64)
    offsets = np.arange(_BLOCK + 1)
    draws = rng.normal(size=(_BLOCK, _DRAWS, _ROWS))
    base = rng.normal(size=(_ROWS, 1))
    slopes = np.ones((_BLOCK, 1))
    against = RowLoss("squared_error"), Compared(y[:, None].copy(), base, 0 * base), np.ones(_ROWS)
    totals = Totals.zeros(_BLOCK, _ROWS, 1)
    buffer, copies = np.tile(X, (_DRAWS, 1, 1)), np.tile(np.arange(_DRAWS), 2)
    written, strata = draws[:2].reshape(-1, _ROWS), rng.permutation(_ROWS) // 25
    codes = rng.integers(0, 4, values.shape, np.uint8)
    whole, levels = values.round(), Lists.of([np.arange(-4.0, 5)] * _BLOCK, float)
    gram = np.corrcoef(X_train.T)
    design = Vectors.of(X_train.T.astype(np.float32, order="C"))
    sketches, everything = NumpyKernels().sketch(design, 32), np.arange(width)
    terms = DesignTerms(everything, everything < 0, *np.ones((3, width)))
    partners = rng.integers(0, _BLOCK, (_BLOCK, 9))
    targets = np.arange(_BLOCK)
    rule = LassoRule(2000, 64, True, 0.006, 0.0)
    scores = gram.astype(np.float32)
    near = Lists.of((targets[:, None] + np.arange(-20, 20)) % width)
    ensemble = sklearn_trees.ensemble_of(
        trained(options, "histogram boosting", width), open_table(X, "X")
    )
    columns = X.T.copy()
    units = -rng.random((_ROWS, 200))
    layer = HiddenLayer(0.1 * units[:4], units[4:5], Activation.EXP)
    inputs, outcomes = Lists.of([targets] * _LAWS), values[:_LAWS] + base.T
    regressions = RegressionBatch(values, targets < 0, inputs, outcomes)
    is_close = (gram > 0.05) & ~np.eye(width, dtype=bool)
    near_all = Lists.of(list(map(np.flatnonzero, is_close)))
    closeness = np.ceil(1000 * np.maximum(gram, gram.T)[is_close])
    layout, blocks = ensemble.layout, width / _BLOCK

    def expand(kernels: Any) -> np.ndarray:
        # As in the pipeline: restore the last feature's column and fill the next one's.
        for feature in range(1, _BLOCK):
            kernels.write_columns(
                buffer, copies, np.repeat([feature - 1, feature], _DRAWS), written
            )
        return buffer[:, :, :2].copy()

    def snapped(kernels: Any) -> np.ndarray:
        moved = draws.copy()
        kernels.snap(moved, targets, whole, levels)
        return moved

    def auc_changes(kernels: Any) -> np.ndarray:
        sums, auc = (
            np.zeros((_LAWS, _ROWS)),
            RankLoss(base, against[2], np.ones(1), 0 * base + 2, 0),
        )
        kernels.add_auc_changes(auc, 1.0 * (y[:, None] > 0), draws[:_LAWS, ..., None], sums)
        return sums

    def accumulated(name: str, *arguments: Any) -> Callable[[Any], Any]:
        return lambda kernels: (
            getattr(kernels, name)(*against, *arguments, totals) or totals.differences.copy()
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
            lambda k: k.averaged_losses(against[0], *against[1][:2], totals.shifts, _DRAWS),
        ),
        "add_auc_changes": (width / _LAWS, auc_changes),
        "signed_ranks": (blocks, lambda k: k.signed_ranks(values).total),
        "draw_ranks": (blocks, lambda k: k.draw_ranks(totals.moments, _DRAWS)),
        "local_donors": (width, lambda k: k.local_donors(strata, 1, 0, _DRAWS)),
        "snap": (blocks, snapped),
        "count_levels": (blocks, lambda k: k.count_levels(whole).counts),
        "level_codes": (blocks, lambda k: k.level_codes(whole, levels)),
        "find_lookups": (
            1,
            lambda k: k.find_lookups(np.vstack([whole, whole[0] % 3]), np.arange(8), 8).columns,
        ),
        "out_of_fold": (
            blocks,
            lambda k: k.out_of_fold(
                Vectors.of(columns),
                targets,
                Lists.of((targets[:, None] + [1, 2, 3]) % width),
                strata % 5,
            ),
        ),
        "fit_laws": (width / _LAWS, partial(_flexible_draws, X_train, X)),
        "regress": (_BLOCK / _LAWS, lambda k: k.regress(regressions)),
        "average_linkage": (1, lambda k: k.average_linkage(near_all, closeness).similarity),
        "clustered_ranks": (
            blocks,
            lambda k: k.clustered_ranks(np.sign(values), np.abs(values), strata).total,
        ),
        "linear_scores": (blocks, lambda k: k.linear_scores(base, slopes, values, offsets, draws)),
        "hidden_moves": (
            width / 4,
            lambda k: k.hidden_moves(layer, units, values[:4], offsets[:5], draws[:4]),
        ),
        "accumulate_linear": (
            blocks,
            accumulated("accumulate_linear", LinearMoves(values, keys, slopes[:, 0]), _DRAWS),
        ),
        "lasso_shared": (
            blocks,
            lambda k: k.lasso_shared(gram, targets, Lists(offsets, targets), rule).errors,
        ),
        "lasso_screened": (blocks, lambda k: k.lasso_screened(design, targets, near, rule).errors),
        "summarise": (1, lambda k: k.summarise(X.T).deviation),
        "pack": (1, lambda k: k.pack(X.T, False)),
        "standardise": (1, lambda k: k.standardise(X.T, terms)),
        "hash_rows": (1, lambda k: k.hash_rows(X.T, everything)),
        "sketch": (1, lambda k: k.sketch(design, 32)),
        "most_alike": (blocks, lambda k: k.most_alike(sketches, targets, everything < 0, 64)),
        "listed_products": (blocks, lambda k: k.listed_products(design, targets, partners)),
        "strongest": (1, lambda k: k.strongest(scores, 32)),
        "quantile_bins": (1, lambda k: k.quantile_bins(columns, 5)),
        "chi_squares": (blocks, lambda k: k.chi_squares(codes, codes, partners)),
        "route_trees": (1, lambda k: k.route_trees(layout, Vectors.of(columns), 1).scores()),
    }


def run(options: Options) -> pd.DataFrame:
    engines = {"Rust": RustKernels(joblib.cpu_count()), "numpy": NumpyKernels()}
    rows = {}
    for name, (multiple, call) in _workloads(options, options.pick(1000, _BLOCK)).items():
        ours, theirs = (np.asarray(call(kernels), float) for kernels in engines.values())
        times = median_times(
            {engine: partial(call, kernels) for engine, kernels in engines.items()}, 7
        )
        rows[name] = {f"{engine} ms": 1e3 * multiple * seconds for engine, seconds in times.items()}
        rows[name]["largest relative gap"] = np.abs(ours - theirs).max() / np.abs(theirs).max()
    table = pd.DataFrame(rows).T
    return options.report("kernels", table.assign(ratio=table["numpy ms"] / table["Rust ms"]))
