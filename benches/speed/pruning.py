"""`SobolPruner` beside scikit-learn's `RFECV`, with the same folds and as many steps."""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn import clone
from sklearn.feature_selection import RFECV
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import r2_score, roc_auc_score
from sklearn.model_selection import KFold, train_test_split
from sobol_cpi import SobolPruner

from .. import large, tables
from ..common import Options

_TABLES = ("ames", "churn", "cells", "loans", "grants")


def _jobs(options: Options) -> Iterator[tuple[str, str, Any, np.ndarray, Any]]:
    """RFECV takes only numbers, so labels become codes, and missing values the median."""
    for table in options.pick(_TABLES, ["churn"]):
        X, y = tables.load(table)
        X = X.apply(lambda one: one.cat.codes if one.dtype == "category" else one)
        X = X.fillna(X.median()).to_numpy(float)
        X = (X - X.mean(axis=0)) / X.std(axis=0).clip(1e-12)
        if is_binary := y.nunique() == 2:
            y = np.unique(y, return_inverse=True)[1]
        boosting = LGBMClassifier if is_binary else LGBMRegressor
        yield table, "boosted", X, y, boosting(importance_type="gain", verbose=-1, n_jobs=1)
        yield table, "linear", X, y, LogisticRegression(max_iter=1000) if is_binary else Ridge()
    yield "words", "linear", *large.posed("words", options.pick(1, 0.05))[:3]


def _measured(selector: Any, X: Any, X_test: Any, y: Any, y_test: Any) -> dict[str, float]:
    start = time.perf_counter()
    selector.fit(X, y)
    seconds = time.perf_counter() - start
    model, kept = (
        clone(selector.estimator).fit(selector.transform(X), y),
        selector.transform(X_test),
    )
    if hasattr(model, "predict_proba"):
        score = roc_auc_score(y_test, model.predict_proba(kept)[:, 1])
    else:
        score = r2_score(y_test, model.predict(kept))
    return {"seconds": seconds, "columns": kept.shape[1], "score": score}


def study(options: Options) -> pd.DataFrame:
    """One run of each, on one thread. RFECV's steps are of equal size, and ours shrink."""
    rows, cv = {}, KFold(5, shuffle=True, random_state=0)
    for table, kind, X, y, model in _jobs(options):
        parts = train_test_split(X, y, test_size=0.3, random_state=0)
        pruner = SobolPruner(model, cv=cv, n_threads=1, random_state=0)
        ours = _measured(pruner, *parts)
        step = math.ceil((X.shape[1] - 1) / (len(pruner.path_["n_features"]) - 1))
        scoring = "neg_brier_score" if hasattr(model, "predict_proba") else "r2"
        theirs = _measured(RFECV(model, step=step, cv=cv, scoring=scoring), *parts)
        rows[table, kind] = (
            ours
            | {f"RFECV's {key}": value for key, value in theirs.items()}
            | {"ratio": ours["seconds"] / theirs["seconds"]}
        )
    return options.report("pruning-time", pd.DataFrame(rows).T)
