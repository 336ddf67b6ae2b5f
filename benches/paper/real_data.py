"""Real tables with one artificial null: discoveries, and how often the null is rejected."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from sklearn.ensemble import GradientBoostingRegressor
from sobol_cpi import SobolCPI, datasets

from ..common import Options, real_tables, repeat, split, with_errors
from .shared import Panel, authors_lasso, save_figure

_MAX_ROWS = 5000


def _authors_null(X: np.ndarray, correlation: float, rng: np.random.Generator) -> np.ndarray:
    """Their blend is of the raw columns, so the widest column decides the true correlation."""
    weights = rng.normal(size=X.shape[1])
    blend = X @ weights / np.linalg.norm(weights)
    return np.column_stack(
        [X, correlation * blend + np.sqrt(1 - correlation**2) * rng.normal(size=len(X))]
    )


def _once(
    table: str, data: tuple, set_up: str, correlation: float, seed: int, trees: int
) -> Iterator[dict]:
    rng = np.random.default_rng([seed, round(10 * correlation)])
    if set_up == "authors'":
        rows = rng.permutation(len(data[0]))[:_MAX_ROWS]
        X = _authors_null(data[0][rows], correlation, rng)
        options = {
            "sampler": authors_lasso(),
            "feature_types": dict.fromkeys(range(X.shape[1]), "continuous"),
        }
    else:
        # A repeated row on both sides of a split would leak.
        rows = rng.permutation(np.unique(data[0], axis=0, return_index=True)[1])[:_MAX_ROWS]
        X, options = datasets.add_null_feature(data[0][rows], correlation, random_state=rng), {}
    X_train, y_train, X, y = split(X, data[1][rows])
    method = SobolCPI(
        GradientBoostingRegressor(n_estimators=trees), n_cal=1, random_state=seed, **options
    )
    result = method.fit(X_train, y_train).importance(X, y)
    yield {
        "set-up": set_up,
        "table": table,
        "correlation": correlation,
        "discoveries": np.sum(result.pvalue[:-1] <= 0.05),
        "null rejected": float(result.pvalue[-1] <= 0.05),
        "null importance": result.normalized[-1],
    }


def run(options: Options) -> pd.DataFrame:
    tables = real_tables(options.data)
    cases = [
        (table, tables[table], set_up, correlation, seed, options.pick(200, 30))
        for table, correlation in product(
            options.pick(tables, ["diabetes"]), options.pick((0.0, 0.3, 0.6, 0.9), (0.0, 0.9))
        )
        for set_up, seeds in (("authors'", 3), ("defaults", 1))
        for seed in range(options.pick(seeds, 2))
    ]
    records = repeat(options, _once, cases)
    values = ["discoveries", "null rejected", "null importance"]
    detail = options.report(
        "real-data-by-correlation",
        with_errors(records, ["set-up", "table", "correlation"], values).sort_index(),
    )
    panels = [
        Panel(detail.loc[set_up], value, f"{set_up} set-up")
        for set_up, value in product(("authors'", "defaults"), values[::2])
    ]
    save_figure(options, "real-data", panels, columns=2)
    return options.report(
        "real-data", with_errors(records, ["set-up", "table"], values).sort_index()
    )
