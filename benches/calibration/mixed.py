"""The mixed design: a real table as it comes, and a simulated y that depends on some columns."""

import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from .. import large, tables
from ..common import Options, repeat, scorer, split
from .rates import rates, summary

# The sampler was tuned on the first tables alone. The last were chosen once it was final.
DEVELOPMENT = ("ames", "loans", "california", "caravan", "credit", "churn")
FURTHER = ("saratoga", "email", "schooling", "weather", "mortgages", "youth")
HELD_OUT = ("attrition", "hotels", "lending", "doctors", "personality", "storms")
# The other columns of the flights settle these, or very nearly. Even when y is made from one, it
# adds nothing to the rest, so finding it is no credit.
_SETTLED = ("origin", "dest", "distance", "sched_dep_time", "hour", "minute")

_MAX_ROWS, _FLIGHT_ROWS, _GENERATED_ROWS = 8000, 54_000, 1_000_000
_NULLS, _MIN_SPLITS, _TARGETS = 1000, 8, 5
_NOISE = 1.5


def _unit(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1)


def effect(column: pd.Series, rng: np.random.Generator) -> np.ndarray:
    """The tanh of a number's standard score, or random effects of levels. NaN has its own."""
    if column.dtype == "category":
        return _unit(rng.normal(size=len(column.cat.categories) + 1)[column.cat.codes])
    values = column.to_numpy(float)
    curve = np.tanh((values - np.nanmean(values)) / np.nanstd(values))
    return _unit(np.where(np.isnan(values), rng.normal(), curve))


def simulate_signal(X: pd.DataFrame, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Which columns are active, one in eight and at least three, and the sum of their effects."""
    width = X.shape[1]
    active = np.isin(np.arange(width), rng.choice(width, max(3, width // 8), replace=False))
    return active, sum(effect(X.iloc[:, j], rng) for j in np.flatnonzero(active))


def simulate(X: pd.DataFrame, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    active, signal = simulate_signal(X, rng)
    return active, signal + rng.normal(0, _NOISE * signal.std(), len(X))


def encoded(model: Any) -> Any:
    """Behind one-hot levels, indicators of missing values and standard scores."""
    encoder = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), make_column_selector(dtype_include="category")),
        remainder=make_pipeline(SimpleImputer(add_indicator=True), StandardScaler()),
        sparse_threshold=0,
    )
    return make_pipeline(encoder, model)


def _ridge_on(X: sparse.csr_array, y: np.ndarray) -> Ridge:
    """Solve exactly, unless there are so many levels that only a sparse solver is quick."""
    if X.shape[1] > 1500:
        return Ridge(solver="sparse_cg").fit(X, y)
    return Ridge(solver="cholesky").fit(X.toarray(), y)


class OneHotRidge:
    """Ridge on standard scores, indicators of missing values, and one-hot levels.

    It predicts column by column, which is several times faster than the equivalent pipeline.
    """

    def fit(self, X: pd.DataFrame, y: np.ndarray) -> "OneHotRidge":
        numbers = X.select_dtypes("number")
        self._centre, self._scale = numbers.mean(), numbers.std().replace(0, 1)
        blocks = [self._encoded(column) for _, column in X.items()]
        ridge = _ridge_on(sparse.hstack(blocks, format="csr"), y)
        cuts = np.cumsum([block.shape[1] for block in blocks])[:-1]
        self._slopes, self._intercept = np.split(ridge.coef_, cuts), ridge.intercept_
        return self

    def _scores(self, column: pd.Series) -> np.ndarray:
        return (column.to_numpy(float) - self._centre[column.name]) / self._scale[column.name]

    def _encoded(self, column: pd.Series) -> sparse.csr_array:
        if column.dtype == "category":
            levels = len(column.cat.categories) + 1
            return sparse.eye_array(levels, format="csr")[column.cat.codes.to_numpy(int) % levels]
        scores = self._scores(column)
        return sparse.csr_array(np.c_[np.nan_to_num(scores), np.isnan(scores)])

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        total = np.full(len(X), self._intercept)
        for (_, column), slopes in zip(X.items(), self._slopes, strict=True):
            if column.dtype == "category":
                total += slopes[column.array.codes]
            else:
                scores = self._scores(column)
                total += np.where(np.isnan(scores), slopes[1], slopes[0] * scores)
        return total


def _lightgbm() -> Any:
    from lightgbm import LGBMRegressor

    return LGBMRegressor(verbose=-1, n_jobs=1)


MODELS: dict[str, Callable[[], Any]] = {"ridge": OneHotRidge, "LightGBM": _lightgbm}


@cache
def _distinct_rows(table: str, folder: Path | None) -> pd.DataFrame:
    """A row on both sides of a split would leak."""
    if table == "generated":
        return large.awkward(_GENERATED_ROWS, np.random.default_rng(0))
    return tables.load(table, folder)[0].drop_duplicates()


def sampled(table: str, folder: Path | None, rows: int, rng: np.random.Generator) -> pd.DataFrame:
    X = _distinct_rows(table, folder)
    X = X.iloc[rng.permutation(len(X))[:rows]]
    return X.loc[:, X.nunique() > 1]


def _one_split(table: str, folder: Path | None, rows: int, seed: int) -> Iterator[dict]:
    rng = np.random.default_rng([seed, *table.encode()])
    X = sampled(table, folder, rows, rng)
    score = scorer(split(X, X)[0], random_state=seed, n_threads=1)
    for _ in range(_TARGETS):
        active, y = simulate(X, rng)
        X_train, y_train, X_test, y_test = split(X, y)
        is_free = active & ~X.columns.isin(_SETTLED if table == "flights" else ())
        for name, model in MODELS.items():
            with warnings.catch_warnings(record=True, action="always") as caught:
                result = score(model().fit(X_train, y_train), X_test, y_test)
            is_ordered = any("Neighbouring rows" in str(one.message) for one in caught)
            # A column that the draws never move, or the model never reads, cannot be rejected.
            moved = result.loss_differences.any(axis=0)
            reports = result.diagnostics["features"].values()
            is_doubtful = np.array([report["doubtful"] for report in reports])
            for test in ("wilcoxon", "rank"):
                labels = {"table": table, "model": name, "test": test, "seed": seed}
                pvalues = result.test(test)
                free = np.mean(pvalues[is_free] <= 0.05) if is_free.any() else np.nan
                yield rates(pvalues, active, **labels) | {
                    "moved": moved[~active].mean(),
                    "free power": free,
                    "unflagged": np.mean((pvalues <= 0.05)[~active] & ~is_doubtful[~active]),
                    "flagged": is_doubtful.mean(),
                    "order warning": float(is_ordered),
                }


def _study(options: Options, name: str, chosen: list[str], rows: int) -> pd.DataFrame:
    cases = []
    for table in chosen:
        width = int((_distinct_rows(table, options.data).nunique() > 1).sum())
        splits = max(-(-_NULLS // (_TARGETS * (width - max(3, width // 8)))), _MIN_SPLITS)
        cases += [(table, options.data, rows, seed) for seed in range(options.pick(splits, 1))]
    records = repeat(options, _one_split, cases)
    extra = ["unflagged", "0.1%", "moved", "free power", "flagged", "order warning"]
    cells = summary(records, ["test", "table", "model"], extra).sort_index()
    options.report(f"{name}-pooled", cells.groupby("test")[["5%", "power", *extra]].mean())
    return options.report(name, cells)


def study(options: Options) -> pd.DataFrame:
    chosen = tables.available([*DEVELOPMENT, *FURTHER, *HELD_OUT], options.data)
    return _study(options, "mixed", chosen, options.pick(_MAX_ROWS, 500))


def flights(options: Options) -> pd.DataFrame:
    """A misfit matters more with every test row."""
    return _study(options, "mixed-flights", ["flights"], options.pick(_FLIGHT_ROWS, 2000))


def all_flights(options: Options) -> pd.DataFrame:
    """With 98,000 test rows. The sampler learns from all the others."""
    rows = options.pick(len(_distinct_rows("flights", None)), 2000)
    return _study(options, "mixed-all-flights", ["flights"], rows)


def million(options: Options) -> pd.DataFrame:
    """So long that the flexible sampler learns from a part of the training rows."""
    return _study(options, "mixed-million", ["generated"], options.pick(_GENERATED_ROWS, 2000))
