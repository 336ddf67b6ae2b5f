"""The benchmark problem, its models, and timing a slow peer on part of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import joblib
import numpy as np
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor, StackingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso, Ridge
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR
from sobol_cpi import datasets

from ..common import Options
from ..peers import Data
from .clocks import added_memory, timed


class Problem(NamedTuple):
    data: Data
    truth: np.ndarray
    function: Callable


def problem(columns: int, test_rows: int = 1000) -> Problem:
    """Toeplitz 0.6, 2,000 training rows and 100 active features."""
    X, y, *rest = datasets.make_linear(
        2000 + test_rows, columns, n_active=min(100, columns), random_state=0
    )
    return Problem((X[:2000], y[:2000], X[2000:], y[2000:]), *rest)


def _models() -> dict[str, Any]:
    from catboost import CatBoostRegressor
    from lightgbm import LGBMClassifier, LGBMRegressor

    boosting = HistGradientBoostingRegressor(random_state=0)
    forest = RandomForestRegressor(100, max_features=0.2, random_state=0)
    lightgbm = LGBMRegressor(verbose=-1, random_state=0)
    return {
        "ridge": Ridge(),
        "histogram boosting": boosting,
        "forest": forest,
        "LightGBM": lightgbm,
        "MLP": MLPRegressor(alpha=10, max_iter=30, random_state=0),
        "SVR": SVR(C=100),
        "CatBoost": CatBoostRegressor(verbose=0, allow_writing_files=False),
        "scaler + LightGBM": make_pipeline(StandardScaler(), lightgbm),
        "imputer + PCA + ridge": make_pipeline(SimpleImputer(), PCA(100, random_state=0), Ridge()),
        "calibrated LightGBM": CalibratedClassifierCV(LGBMClassifier(verbose=-1, random_state=0)),
        "log-target forest": TransformedTargetRegressor(forest, func=np.log, inverse_func=np.exp),
        "stack": StackingRegressor([("lasso", Lasso(0.1)), ("boosting", boosting)], cv=2),
    }


def target_for(name: str, y: np.ndarray) -> np.ndarray:
    """The problem's y, as classes or as a positive number where the model needs that."""
    return {"calibrated LightGBM": y > 0, "log-target forest": np.exp(y / 10)}.get(name, y)


def _train(name: str, columns: int) -> Any:
    X, y = problem(columns).data[:2]
    with joblib.parallel_config(n_jobs=-1 if "forest" in name else 1, backend="threading"):
        return _models()[name].fit(X, target_for(name, y))


def trained(options: Options, name: str, columns: int) -> Any:
    return joblib.Memory(options.output / "models", verbose=0).cache(_train)(name, columns)


def within_budget(
    options: Options, score: Callable[[np.ndarray], Any], width: int
) -> tuple[dict, np.ndarray, Any]:
    """Time `score` on as many evenly spaced features as the budget allows, and scale to all.

    A first run on two features starts any workers. Its time is taken off, and with it the fixed
    costs, so that scaling does not multiply them.
    """
    first, value = timed(lambda: score(np.array([0, width - 1])))
    if first > options.budget:
        return (
            {"seconds": first * width / 2, "timed on": "2 features, scaled"},
            np.array([0, width - 1]),
            value,
        )
    pair = timed(lambda: score(np.array([0, width - 1])))[0]
    count = int(np.clip(2 * (options.budget // pair), 4, width))
    features = np.linspace(0, width - 1, count).round().astype(int)
    with added_memory() as peak:
        seconds, value = timed(lambda: score(features))
    note = "all" if count == width else f"{count} features, scaled"
    return (
        {
            "seconds": pair + (seconds - pair) * (width - 2) / (count - 2),
            "timed on": note,
            "added MB": peak[0],
        },
        features,
        value,
    )
