"""Calibration where the distribution of X is known."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sobol_cpi import CPI, SobolCPI, conditional_importance, cross_importance, datasets

from .. import peers
from ..common import Options, repeat, split, with_errors
from .rates import rates, summary


def _seeds(count: int) -> Iterator[tuple[int]]:
    return ((seed,) for seed in range(count))


def _linear(seed: int) -> Iterator[dict]:
    X, y, truth, _ = datasets.make_linear(500, 100, random_state=seed)
    X_train, y_train, X, y = data = split(X, y)
    for name, model in {
        "least squares": LinearRegression(),
        "lasso": LassoCV(alphas=np.logspace(-3, 3, 10)),
    }.items():
        result = conditional_importance(
            model.fit(X_train, y_train), X, y, X_train=X_train, random_state=seed
        )
        for test in ("wilcoxon", "sign", "rank"):
            yield rates(result.test(test), truth > 0, model=name, test=test, seed=seed)
        if name == "least squares" and seed % 20 == 19:
            for peer in (peers.hidimstat, peers.fippy):
                yield rates(
                    peer(model, data, range(100))[1],
                    truth > 0,
                    model=name,
                    test=peer.__name__,
                    seed=seed,
                )


def linear(options: Options) -> pd.DataFrame:
    return options.report(
        "linear", summary(repeat(options, _linear, _seeds(options.pick(160, 3))), ["model", "test"])
    )


def _cross(seed: int) -> Iterator[dict]:
    X, y, truth, _ = datasets.make_linear(500, 40, n_active=10, snr=1, random_state=seed)
    method = SobolCPI(LinearRegression(), random_state=seed)
    X_train, y_train, X_test, y_test = split(X, y)
    results = {
        "one split": method.fit(X_train, y_train).importance(X_test, y_test),
        "five folds": cross_importance(method, X, y),
    }
    for (name, result), test in product(results.items(), ("wilcoxon", "rank")):
        yield rates(result.test(test), truth > 0, design=name, test=test, seed=seed)


def cross(options: Options) -> pd.DataFrame:
    return options.report(
        "cross", summary(repeat(options, _cross, _seeds(options.pick(600, 3))), ["test", "design"])
    )


def _selection(setting: str, seed: int) -> Iterator[dict]:
    if setting == "linear":
        model = LinearRegression()
        X, y, truth, _ = datasets.make_linear(1000, 100, random_state=seed)
    else:
        model = HistGradientBoostingRegressor(max_iter=40, max_bins=63)
        X, y, truth, _ = datasets.make_nonlinear(2000, random_state=seed)
    X_train, y_train, X, y = split(X, y)
    result = SobolCPI(model, random_state=seed).fit(X_train, y_train).importance(X, y)
    for test in ("wilcoxon", "rank"):
        is_true = truth[np.isin(result.feature_names, result.select(fdr=0.1, test=test))] > 0
        rate = (~is_true).sum() / max(len(is_true), 1)
        power = is_true.sum() / np.count_nonzero(truth)
        yield {"setting": setting, "test": test, "FDR": rate, "power": power}


def selection(options: Options) -> pd.DataFrame:
    records = repeat(
        options, _selection, product(("linear", "nonlinear"), range(options.pick(200, 2)))
    )
    return options.report("selection", with_errors(records, ["setting", "test"], ["FDR", "power"]))


def _coverage(setting: str, seed: int) -> Iterator[dict]:
    X, y, truth, function = getattr(datasets, f"make_{setting}")(3000, 20, random_state=seed)
    options = {"features": np.flatnonzero(truth).tolist(), "random_state": seed}
    for name, method, multiple in [
        ("Sobol-CPI(10)", SobolCPI(function, **options), 1),
        ("Sobol-CPI(1)", SobolCPI(function, n_cal=1, **options), 1),
        ("CPI", CPI(function, **options), 2),
    ]:
        low, high = method.fit(X[:2000]).importance(X[2000:], y[2000:]).confidence_interval()
        target = multiple * truth[truth > 0]
        yield {
            "setting": setting,
            "method": name,
            "coverage": np.mean((low <= target) & (target <= high)),
        }


def coverage(options: Options) -> pd.DataFrame:
    records = repeat(
        options, _coverage, product(("linear", "nonlinear"), range(options.pick(200, 2)))
    )
    return options.report("coverage", with_errors(records, ["setting", "method"], ["coverage"]))


def _mixed_frame(rng: np.random.Generator, rows: int = 1000) -> tuple[pd.DataFrame, np.ndarray]:
    """Each kind twice, as a null and as an active column, all strongly dependent on x."""
    x, columns = rng.normal(size=rows), {}
    for way in ("null", "active"):
        level = np.digitize(x + 0.5 * rng.normal(size=rows), [-0.8, 0, 0.8])
        columns[f"{way} categorical"] = pd.Categorical.from_codes(level, list("cadb"))
        columns[f"{way} binary"] = rng.random(rows) < expit(3 * x)
        is_missing = rng.random(rows) < expit(2 * x - 2.2)
        columns[f"{way} 20% missing"] = np.where(
            is_missing, np.nan, x + 0.5 * rng.normal(size=rows)
        )
    frame = pd.DataFrame({"x": x} | columns)
    effects = (
        (frame["active categorical"] == "a")
        + 1.0 * frame["active binary"]
        + frame["active 20% missing"].fillna(0)
    )
    return frame, (x + np.tanh(2 * x) + effects + 0.7 * rng.normal(size=rows)).to_numpy()


def _encoded(frame: pd.DataFrame) -> np.ndarray:
    parts = [
        np.eye(4)[c.cat.codes] if c.dtype == "category" else c.to_numpy(float)
        for _, c in frame.items()
    ]
    matrix = np.column_stack(parts)
    return np.hstack([np.nan_to_num(matrix), np.isnan(matrix)])


def _kinds(seed: int) -> Iterator[dict]:
    X_train, y_train, X, y = split(*_mixed_frame(np.random.default_rng(seed)))
    models = {
        "least squares": make_pipeline(FunctionTransformer(_encoded), LinearRegression()),
        "boosted": HistGradientBoostingRegressor(max_iter=30, learning_rate=0.2, max_bins=63),
    }
    for name, model in models.items():
        method = SobolCPI(model, n_cal=1, features=list(X)[1:], random_state=seed)
        result = method.fit(X_train, y_train).importance(X, y)
        for column, pvalue in zip(result.feature_names, result.pvalue, strict=True):
            yield {"model": name, "column": column, "rejected": float(pvalue <= 0.05)}


def kinds(options: Options) -> pd.DataFrame:
    records = repeat(options, _kinds, _seeds(options.pick(500, 2)))
    return options.report("kinds", with_errors(records, ["model", "column"], ["rejected"]))
