"""Production models: `importance` with their shortcuts, against `engine="predict"`."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sobol_cpi import SobolCPI

from .. import tables
from ..common import Options
from .clocks import added_memory, timed
from .measuring import problem, target_for, trained

_MODELS = (
    "scaler + LightGBM",
    "imputer + PCA + ridge",
    "calibrated LightGBM",
    "log-target forest",
    "stack",
    "CatBoost",
    "MLP",
    "SVR",
)
_BASELINE_FEATURES = 30


def _against_predict(model: Any, X_train: Any, X: Any, y: Any, count: int) -> dict:
    """The baseline scores `count` evenly spaced features. Ours is the median of runs around it."""
    width = X.shape[1]
    method = SobolCPI(model, random_state=0).fit(X_train)
    features = np.arange(count) * width // count
    with added_memory() as peak:
        first, result = timed(lambda: method.importance(X, y))
    repeats = 2 if first < 10 else 0
    fast = [first, *(timed(lambda: method.importance(X, y))[0] for _ in range(repeats))]
    plain = SobolCPI(model, engine="predict", features=features, random_state=0).fit(X_train)
    seconds, slow = timed(lambda: plain.importance(X, y))
    fast += [timed(lambda: method.importance(X, y))[0] for _ in range(repeats)]
    if count < width:
        # What a run costs whatever its features must not be scaled up with them.
        single = SobolCPI(model, engine="predict", features=features[:1], random_state=0).fit(
            X_train
        )
        one = timed(lambda: single.importance(X, y))[0]
        seconds = one + (seconds - one) * (width - 1) / (count - 1)
    return {
        "route": result.diagnostics["route"],
        "seconds": np.median(fast),
        "predict seconds": seconds,
        "timed on": "all" if count == width else f"{count} features, scaled",
        "ratio": seconds / np.median(fast),
        "difference / baseline loss": np.abs(result.importance[features] - slow.importance).max()
        / slow.baseline_loss,
        "added MB": peak[0],
    }


def study(options: Options) -> None:
    width, rows = options.pick(1000, 100), {}
    X_train, _, X, y = problem(width).data
    for name in _MODELS:
        model, count = trained(options, name, width), options.pick(_BASELINE_FEATURES, 3)
        rows[name] = _against_predict(model, X_train, X, target_for(name, y), count)
    options.report("pipelines", pd.DataFrame(rows).T.infer_objects())


def _encoded(final: Any, is_sparse: bool) -> Any:
    numbers = make_pipeline(SimpleImputer(), StandardScaler())
    one_hot = OneHotEncoder(handle_unknown="ignore", sparse_output=is_sparse)
    labels = make_pipeline(SimpleImputer(strategy="most_frequent"), one_hot)
    columns = make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")),
        (labels, make_column_selector(dtype_exclude="number")),
    )
    return make_pipeline(columns, final)


def ames(options: Options) -> None:
    """With its text columns as text."""
    from skrub import tabular_pipeline

    X, y = tables.load("ames")
    X = X.astype(dict.fromkeys(X.select_dtypes("category"), "str"))
    X_train, X, y_train, y = train_test_split(X, np.log(y), test_size=0.3, random_state=0)
    models = {
        "impute, scale, one-hot, ridge": _encoded(Ridge(), is_sparse=True),
        "the same, histogram boosting": _encoded(
            HistGradientBoostingRegressor(random_state=0), False
        ),
        "skrub": tabular_pipeline("regressor"),
    }
    rows = {
        name: _against_predict(
            model.fit(X_train, y_train), X_train, X, y, options.pick(X.shape[1], 3)
        )
        for name, model in models.items()
    }
    options.report("ames", pd.DataFrame(rows).T.infer_objects())
