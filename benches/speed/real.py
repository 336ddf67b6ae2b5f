"""Real tables as they come, beside the model's own training and hidimstat."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor

from .. import peers, tables
from ..common import Options
from .clocks import in_new_process
from .jobs import GENERATED, REAL, posed
from .measuring import within_budget

_REPEATS = 5


def _in_new_process(name: str, repeats: int, options: Options, release: Path | None = None) -> dict:
    return in_new_process("jobs", [name, repeats, *filter(None, [options.data])], release)


def _filled(X: pd.DataFrame | np.ndarray) -> np.ndarray:
    frame = pd.DataFrame(X).apply(
        lambda column: column.cat.codes if column.dtype == "category" else column
    )
    return frame.fillna(frame.median()).to_numpy(float)


def as_numbers(X_train: Any, y_train: Any, X: Any, y: Any) -> peers.Data:
    """Put codes for text, and medians for missing values."""
    if not pd.api.types.is_numeric_dtype(y):
        y_train, y = (1.0 * (part == y.iloc[0]) for part in (y_train, y))
    return _filled(X_train), np.asarray(y_train, float), _filled(X), np.asarray(y, float)


def _hidimstat(name: str, options: Options) -> dict:
    """Run it on an easier table, since its linear sampler takes no text or missing values.

    It gets codes for text, medians for missing values, and a regressor trained on those.
    """
    _, (X_train, X, y_train, y) = posed(name, options.data)
    data = as_numbers(X_train, y_train, X, y)
    model = LGBMRegressor(verbose=-1).fit(*data[:2])
    score = partial(
        peers.hidimstat, model, data, n_permutations=10, n_jobs=2, feature_types="continuous"
    )
    row = within_budget(options, score, X.shape[1])[0]
    return {"hidimstat": row["seconds"], "hidimstat timed on": row["timed on"]}


def study(options: Options) -> None:
    real, rows = tables.available(options.pick(REAL, ["ames"]), options.data), {}
    for name in [*real, *options.pick(GENERATED, GENERATED[:1])]:
        rows[name] = _in_new_process(name, options.pick(_REPEATS, 2), options)
        if options.release:
            other = _in_new_process(name, options.pick(_REPEATS, 1), options, options.release)
            rows[name]["other release"] = other["seconds"]
    for name in real:
        rows[name] |= _hidimstat(name, options)
    table = pd.DataFrame(rows).T.infer_objects()
    timed = table.columns.intersection(
        ["without X_train", "training", "hidimstat", "other release"]
    )
    ratios = table[timed].div(table["seconds"], axis=0).add_suffix(" / ours")
    ratios.loc["real, geometric mean"] = np.exp(np.log(ratios.loc[real]).mean())
    options.report("real", pd.concat([table, ratios], axis=1))


def functions(options: Options) -> pd.DataFrame:
    """The same calls with the model hidden in a function."""
    rows, names = {}, [name for name in options.pick(REAL, ["ames"]) if name != "grants"]
    for name in tables.available(names, options.data):
        arguments = [name, options.pick(5, 1), *filter(None, [options.data])]
        rows[name] = in_new_process("functions", arguments)
        if options.release:
            other = in_new_process("functions", arguments, options.release)
            rows[name]["other release / ours"] = other["seconds"] / rows[name]["seconds"]
    return options.report("functions", pd.DataFrame(rows).T)
