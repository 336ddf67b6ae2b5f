"""`explain`: its shares against closed forms and refits, and its curves against the truth."""

from collections.abc import Callable, Iterator
from itertools import compress, product
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy import special
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import train_test_split
from sobol_cpi import datasets, explain

from .. import tables
from ..common import Options, repeat, split
from ..speed.jobs import REAL

# Columns, the correlation of neighbours, and the numbers of training and test rows.
_GAUSSIAN = (
    *((columns, rho, 20_000, 20_000) for columns, rho in [(5, 0.3), (8, 0.9), (14, 0.6)]),
    *((columns, rho, 2000, 1000) for columns, rho in [(5, 0.3), (8, 0.9), (14, 0.6)]),
    (8, 0.6, 0, 2000),
)
# Those from wages on took no part in the tuning.
_SMALL = ("california", "concrete", "diamonds", "computers", "wages", "houses", "mpg", "survival")
# Nor did those from hotels on.
_OTHERS = ("WDBC", "churn", "hotels", "storms", "youth", "weather", "personality")
_MAX_ROWS = 33_000


def _subsets(count: int) -> np.ndarray:
    return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)


def _shapley(values: np.ndarray) -> np.ndarray:
    """Apply Shapley's formula to the values of `_subsets`."""
    count = int(np.log2(len(values)))
    is_in = _subsets(count)
    others = is_in.sum(axis=1, keepdims=True) - is_in
    return values @ (np.where(is_in, 1, -1) / (count * special.comb(count - 1, others)))


def _gaussian_once(columns: int, rho: float, train: int, test: int, runs: int) -> Iterator[dict]:
    places = np.arange(columns)
    covariance, slopes = (
        rho ** np.abs(places[:, None] - places),
        np.resize([2, 0, -1, 1, 0], columns),
    )
    with_y, variance = covariance @ slopes, 1.25 * slopes @ covariance @ slopes
    values = [
        with_y[s] @ np.linalg.solve(covariance[s][:, s], with_y[s]) for s in _subsets(columns)
    ]
    share, alone = _shapley(np.array(values)) / variance, with_y**2 / variance
    for seed in range(runs):
        rng, fitted = np.random.default_rng([seed, columns]), train or test
        X = datasets.make_linear(fitted + test, columns, rho=rho, random_state=rng).X
        y = X @ slopes + rng.normal(0, np.sqrt(variance / 5), len(X))
        model, X_train = (
            LinearRegression().fit(X[:fitted], y[:fitted]),
            X[:train] if train else None,
        )
        report = explain(
            model, X[fitted:], y[fitted:], X_train=X_train, random_state=seed, n_threads=1
        )
        labels = {"columns": columns, "rho": rho, "training rows": train, "test rows": test}
        errors = {"feature": places, "share": report.share - share, "alone": report.alone - alone}
        covered = np.abs(errors["share"]) <= 1.96 * report.share_std_error
        yield from pd.DataFrame(labels | errors | {"seed": seed, "covered": covered}).to_dict(
            "records"
        )


def gaussian(options: Options) -> pd.DataFrame:
    """Linear models of chained normal columns: errors, and the coverage of 95% intervals."""
    settings = options.pick(_GAUSSIAN, _GAUSSIAN[3:4])
    cases = [(*own, options.pick(40 if own[2] > 2000 else 200, 2)) for own in settings]
    records, by = (
        repeat(options, _gaussian_once, cases),
        ["columns", "rho", "training rows", "test rows"],
    )
    means = records.groupby([*by, "feature"], sort=False).mean().abs().groupby(by, sort=False)
    worst = records.abs().groupby([*by, "seed"], sort=False)[["share", "alone"]].max()
    table = [
        means[["share", "alone"]].max().add_prefix("largest bias, "),
        worst.groupby(by, sort=False).median().add_prefix("a run's largest error, "),
        means["covered"].agg(["mean", "min"]).add_prefix("coverage, "),
    ]
    return options.report("shares-gaussian", pd.concat(table, axis=1))


def _posed(name: str, folder: Path | None, seed: int) -> tuple[Any, ...]:
    """Give LightGBM with its defaults, fitted on 70% of a table, and that split."""
    X, y = tables.load(name, folder)
    if len(y) > _MAX_ROWS:
        X = X.sample(_MAX_ROWS if name == "flights" else 6000, random_state=0)
        y = y[X.index]
    model = (LGBMClassifier if pd.Series(y).nunique() == 2 else LGBMRegressor)(verbose=-1, n_jobs=1)
    X_train, X, y_train, y = train_test_split(X, y, test_size=0.3, random_state=seed)
    return model.fit(X_train, y_train), X_train, y_train, X, y


def _refitted_shares(name: str, folder: Path | None, members: list[tuple[str, ...]]) -> np.ndarray:
    model, X_train, y_train, X, y = _posed(name, folder, 0)
    classifies, values = hasattr(model, "classes_"), [0.0]
    target = 1.0 * (y == model.classes_[1]) if classifies else y
    for chosen in _subsets(len(members))[1:]:
        subset = X.columns.isin(sum(compress(members, chosen), ()))
        own = clone(model).fit(X_train.loc[:, subset], y_train)
        predicted = (own.predict_proba if classifies else own.predict)(X.loc[:, subset])
        values.append(
            1 - np.mean((target - predicted.T[-1 if classifies else ...]) ** 2) / np.var(target)
        )
    return _shapley(np.array(values))


def _refits_once(name: str, folder: Path | None, cache: Path) -> Iterator[dict]:
    model, X_train, _, X, y = _posed(name, folder, 0)
    report = explain(model, X, y, X_train=X_train, random_state=0, n_threads=1)
    # Copies share a row, and so are one player in the refits too.
    refitted = joblib.Memory(cache, verbose=0).cache(_refitted_shares)(name, folder, report.members)
    shape = {"table": name, "rows": len(X) + len(X_train), "columns": X.shape[1]}
    yield shape | {"total": report.total, "largest distance": np.abs(report.share - refitted).max()}


def refits(options: Options) -> pd.DataFrame:
    """The distance of the shares from those of LightGBM refitted on every subset."""
    names = tables.available(options.pick(_SMALL, ["survival"]), options.data)
    cases = [(name, options.data, options.output / "models") for name in names]
    return options.report("shares-refits", repeat(options, _refits_once, cases).set_index("table"))


def _real_once(name: str, folder: Path | None, seed: int) -> Iterator[dict]:
    model, X_train, _, X, y = _posed(name, folder, seed)
    one, other = (
        explain(model, X, y, X_train=X_train, random_state=s, n_threads=1) for s in (0, 1)
    )
    label_free = explain(model, X, X_train=X_train, random_state=0, n_threads=1)
    yield {
        "table": name,
        "total": one.total,
        "unattributed": abs(one.unattributed) / one.total if one.total > 0 else np.nan,
        "two seeds": np.abs(one.share - other.share).max(),
        "unattributed without y": label_free.unattributed,
    }


def real(options: Options) -> pd.DataFrame:
    """The size of `unattributed` over `total`, and the largest difference between two seeds."""
    names = tables.available(options.pick([*REAL, *_OTHERS], ["churn"]), options.data)
    cases = product(names, [options.data], range(options.pick(3, 1)))
    cells = repeat(options, _real_once, cases).groupby("table", sort=False)
    return options.report("shares-real", cells.agg(["median", "max"]))


_EFFECTS: list[Callable[[np.ndarray], np.ndarray]] = [
    lambda x: x,
    lambda x: np.sin(1.5 * x),
    lambda x: 0.5 * x**2,
    lambda x: np.tanh(3 * x),
    lambda x: np.maximum(x, 0),
]


def _curves_once(rho: float, seed: int) -> Iterator[dict]:
    rng = np.random.default_rng([seed, 7])
    X = datasets.make_linear(6000, 10, rho=rho, random_state=rng).X
    y = sum(effect(X[:, j]) for j, effect in enumerate(_EFFECTS)) + rng.normal(0, 0.5, len(X))
    X_train, y_train, X, y = split(X, y)
    model = LGBMRegressor(verbose=-1, n_jobs=1).fit(X_train, y_train)
    report, some = explain(model, X, y, X_train=X_train, random_state=seed, n_threads=1), X[:500]
    for j, true in enumerate(_EFFECTS):
        values, drawn, *_ = report.effect(f"x{j}")
        is_own, x = np.arange(X.shape[1]) == j, X[:, j].clip(values[0], values[-1])
        partial = [model.predict(np.where(is_own, value, some)).mean() for value in values]
        curves = {"from the draws": drawn, "partial dependence": partial}
        errors = {key: np.std(np.interp(x, values, own) - true(x)) for key, own in curves.items()}
        yield {"rho": rho} | {key: error / np.std(true(x)) for key, error in errors.items()}


def curves(options: Options) -> pd.DataFrame:
    """The error of LightGBM's curves, relative to the size of the true effect."""
    cases = product((0.6, 0.9, 0.97), range(options.pick(10, 1)))
    return options.report("curves", repeat(options, _curves_once, cases).groupby("rho").mean())
