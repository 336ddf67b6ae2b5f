"""The whole call of a hierarchy, beside that of the flat method."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import psutil
from lightgbm import LGBMRegressor
from sklearn.linear_model import Ridge
from sobol_cpi import conditional_importance, datasets, hierarchical_importance

from .. import tables
from ..common import Options
from . import jobs
from .clocks import added_memory, timed

_TRAIN, _ROWS, _ACTIVE, _FACTORS = 2000, 3000, 20, 10


def _generated(columns: str, width: int, model: Any) -> tuple[Any, list[Any], set[str]]:
    """Columns in a chain, or with shared factors too, so that all are related."""
    rng = np.random.default_rng(0)
    X = datasets.make_linear(_ROWS, width, random_state=rng).X
    if columns == "factors":
        X += rng.normal(size=(_ROWS, _FACTORS)) @ rng.normal(0, 0.5, (_FACTORS, width))
    active = np.linspace(0, width - 1, _ACTIVE).astype(int)
    signal = X[:, active].sum(axis=1)
    y = signal + rng.normal(0, 0.5 * signal.std(), _ROWS)
    return model, [X[:_TRAIN], X[_TRAIN:], y[:_TRAIN], y[_TRAIN:]], {f"x{j}" for j in active}


def _compared(
    model: Any, data: list[Any], active: set[str] | None = None, repeats: int = 3
) -> dict:
    X_train, X, y_train, y = data
    model.fit(X_train, y_train)
    flat = partial(conditional_importance, model, X, y, X_train=X_train, random_state=0)
    tree = partial(hierarchical_importance, *flat.args, **flat.keywords, y_train=y_train)
    before = psutil.Process().memory_info().rss / 1e6
    with added_memory() as peak:
        runs = [(timed(tree), timed(flat)) for _ in range(repeats)]
    seconds, flat_seconds = np.median([[one[0] for one in run] for run in runs], axis=0)
    groups, singles = runs[0][0][1].select(), runs[0][1][1].select(fwer=0.05, test="rank")
    row = {
        "flat seconds": flat_seconds,
        "seconds": seconds,
        "ratio": seconds / flat_seconds,
        "found by Holm": len(singles),
        "groups": len(groups),
        "median size": np.median([len(group) for group in groups]) if groups else np.nan,
        "process peak MB": before + peak[0],
    }
    return row | ({"null groups": sum(map(active.isdisjoint, groups))} if active else {})


def _wide(columns: str, width: int) -> dict:
    return _compared(*_generated(columns, width, Ridge()), repeats=1)


def study(options: Options) -> pd.DataFrame:
    rows, width = {}, options.pick(1000, 100)
    for name in options.pick(tables.available(jobs.REAL, options.data), []):
        rows[name] = _compared(*jobs.posed(name, options.data))
    for columns in ("chain", "factors"):
        for name, model in (("ridge", Ridge()), ("LightGBM", LGBMRegressor(verbose=-1))):
            rows[f"{columns}, {name}"] = _compared(*_generated(columns, width, model))
    for columns in ("chain", "factors"):
        # A new process, so that its peak memory is this run's alone.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found = pool.submit(_wide, columns, options.pick(20_000, 200))
            rows[f"wide {columns}, ridge"] = found.result()
    return options.report("hierarchy-speed", pd.DataFrame(rows).T)
