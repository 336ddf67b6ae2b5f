"""Rows that are not independent: copies of one another, or scored by overlapping fits."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sobol_cpi import LOCO, SobolCPI, conditional_importance, cross_importance, datasets

from ..common import Options, repeat, split
from . import mixed
from .rates import rates, summary

_TABLES = ("attrition", "credit", "doctors", "lending", "saratoga")
_DISTINCT, _COPIES, _SEEDS = 1000, 10, 30


def _copies_once(table: str, seed: int) -> Iterator[dict]:
    rng = np.random.default_rng([seed, 8, *table.encode()])
    X = mixed.sampled(table, None, _DISTINCT, rng)
    (active, y), groups = mixed.simulate(X, rng), np.arange(len(X)).repeat(_COPIES)
    X_train, y_train, X_test, y_test = split(X, y)
    options = {"random_state": seed, "n_threads": 1}
    models = {
        "linear": mixed.encoded(Ridge()),
        "boosted": LGBMRegressor(n_estimators=50, verbose=-1, n_jobs=1),
    }
    train, test = groups[groups < len(X_train)], groups[groups < len(X_test)]
    for name, model in models.items():
        copied = model.fit(X_train, y_train), X_test.iloc[test], y_test[test]
        known = {"X_train": X_train.iloc[train]} | options
        results = {
            "no copies": conditional_importance(model, X_test, y_test, X_train=X_train, **options),
            "without groups": conditional_importance(*copied, **known),
            "groups": conditional_importance(*copied, groups=test, **known),
            "groups, no X_train": conditional_importance(*copied, groups=test, **options),
        }
        if seed % 3 == 0:
            results["groups, five folds"] = cross_importance(
                SobolCPI(model, **options), X.iloc[groups], y[groups], groups=groups
            )
        for (way, result), name_of_test in product(results.items(), ("wilcoxon", "rank")):
            labels = {"way": way, "model": name, "test": name_of_test, "seed": f"{table} {seed}"}
            reports = result.diagnostics["features"].values()
            yield rates(result.test(name_of_test), active, **labels) | {
                "importance": result.normalized[active].sum(),
                "doubtful": np.mean([report["doubtful"] for report in reports]),
            }


def copies(options: Options) -> pd.DataFrame:
    """The mixed design on 1,000 distinct rows, each of which occurs ten times."""
    cases = product(options.pick(_TABLES, _TABLES[:1]), range(options.pick(_SEEDS, 1)))
    records = repeat(options, _copies_once, cases)
    return options.report(
        "copies", summary(records, ["way", "model", "test"], ["importance", "doubtful"])
    )


def _loco_once(setting: str, seed: int) -> Iterator[dict]:
    boosted = LGBMRegressor(n_estimators=30, learning_rate=0.2, verbose=-1, n_jobs=1)
    if setting == "linear":
        X, y, truth, _ = datasets.make_linear(2000, 20, n_active=5, random_state=seed)
        model, active = LinearRegression(), truth > 0
    elif setting == "nonlinear":
        X, y, truth, _ = datasets.make_nonlinear(1000, 12, noise=0.5, random_state=seed)
        model, active = boosted, truth > 0
    else:
        rng = np.random.default_rng([seed, 9])
        X = mixed.sampled(setting, None, 1500, rng)
        model, (active, y) = boosted, mixed.simulate(X, rng)
    result = cross_importance(LOCO(model, random_state=seed, n_threads=1), X, y)
    for correction in ("sqrt", "linear", "none"):
        labels = {"setting": setting, "correction": correction, "seed": seed}
        yield rates(result.test(correction=correction), active, **labels)


def loco(options: Options) -> pd.DataFrame:
    """The z test on the rows of five folds at once."""
    cases = product(("linear", "nonlinear", "credit"), range(options.pick(150, 1)))
    return options.report(
        "loco", summary(repeat(options, _loco_once, cases), ["setting", "correction"])
    )
