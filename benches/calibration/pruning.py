"""`SobolPruner` on real tables with their real targets, beside other ways to drop columns."""

import re
import time
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from boruta import BorutaPy
from lightgbm import LGBMClassifier, LGBMModel, LGBMRegressor
from scipy import stats
from sklearn import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import r2_score, roc_auc_score
from sklearn.model_selection import KFold, StratifiedKFold
from sobol_cpi import SobolPruner

from .. import tables
from ..common import Options, repeat
from .mixed import encoded

_TUNING = ("ames", "churn", "WDBC", "cells", "caravan", "loans", "hotels")
# These took no part in the tuning. They are all the other R tables but the wide grants.
_FRESH = (
    *("attrition", "doctors", "email", "mortgages", "personality", "saratoga", "schooling"),
    *("computers", "concrete", "credit", "diamonds", "flights", "houses", "lending", "mpg"),
    *("storms", "survival", "wages", "weather", "youth"),
)
_SPLITS, _TRAINING_ROWS, _SHAP_ROWS = 5, 5000, 1000
_RIVALS = ["top by gain", "top by shap", "elimination by gain"]


class _Split:
    """Training and held-out rows of one table. Columns are named by their position, as in c3_."""

    def __init__(self, table: str, seed: int) -> None:
        X, y = tables.load(table)
        X = X.set_axis([f"c{j}_" for j in range(X.shape[1])], axis=1)
        self.is_binary = y.nunique() == 2
        y = np.unique(y, return_inverse=True)[1] if self.is_binary else y.to_numpy(float)
        order = np.random.default_rng([seed, *table.encode()]).permutation(len(y))
        train, test = np.split(order, [min(round(0.7 * len(y)), _TRAINING_ROWS)])
        self.X, self.y, self.X_test, self.y_test = X.iloc[train], y[train], X.iloc[test], y[test]
        splitter = StratifiedKFold if self.is_binary else KFold
        self.folds = list(splitter(5, shuffle=True, random_state=seed).split(self.X, self.y))

    def model(self, kind: str) -> Any:
        if kind == "linear":
            return encoded(LogisticRegression(max_iter=1000) if self.is_binary else Ridge())
        boosting = LGBMClassifier if self.is_binary else LGBMRegressor
        return boosting(importance_type="gain", force_col_wise=True, verbose=-1, n_jobs=1)

    def held_out(self, model: Any, columns: Sequence[str]) -> tuple[np.ndarray, float]:
        """Refit. Returns each held-out row's loss over the best constant's, and the R² or AUC."""
        predicted = np.full(len(self.y_test), self.y.mean())
        if len(columns):
            predicted = _predict(clone(model).fit(self.X[columns], self.y), self.X_test[columns])
        score = (roc_auc_score if self.is_binary else r2_score)(self.y_test, predicted)
        return (self.y_test - predicted) ** 2 / self.y_test.var(), score


def _predict(model: Any, X: pd.DataFrame) -> np.ndarray:
    return model.predict_proba(X)[:, 1] if hasattr(model, "predict_proba") else model.predict(X)


def _contributions(model: Any, X: pd.DataFrame) -> pd.DataFrame:
    """SHAP values: LightGBM's own TreeSHAP, or each column's centred term of a linear model."""
    X = X[:_SHAP_ROWS]
    if isinstance(model, LGBMModel):
        return pd.DataFrame(model.predict(X, pred_contrib=True)[:, :-1], columns=X.columns)
    terms = pd.DataFrame((model[0].transform(X) * model[-1].coef_.ravel()).T)
    sources = [re.findall(r"c\d+_", name)[0] for name in model[0].get_feature_names_out()]
    sums = terms.groupby(np.array(sources)).sum().T.reindex(columns=X.columns, fill_value=0)
    return sums - sums.mean()


def _gain(model: Any, X: pd.DataFrame) -> pd.Series:
    """A linear model's counterpart of gain is the size of each column's term."""
    is_boosted = isinstance(model, LGBMModel)
    return pd.Series(
        model.feature_importances_ if is_boosted else _contributions(model, X).std(), X.columns
    )


def _top(importances: pd.Series, size: int) -> list[str]:
    return list(importances.index[importances.rank(method="first", ascending=False) <= size])


def _eliminate(
    model: Any, X: pd.DataFrame, y: np.ndarray, sizes: Sequence[int]
) -> Iterator[tuple[list[str], Any]]:
    """Plain elimination by gain. Yields the columns and the fitted model of each size."""
    columns = list(X)
    for size in [*sizes[1:], None]:
        yield columns, (fitted := clone(model).fit(X[columns], y))
        columns = _top(_gain(fitted, X[columns]), size) if size else columns


def _rfecv(model: Any, split: _Split, sizes: Sequence[int]) -> list[str]:
    """RFECV, written out: scikit-learn's takes neither categories nor steps of unequal size."""
    losses = np.zeros(len(sizes))
    for train, test in split.folds:
        X, y = split.X.iloc[test], split.y[test]
        path = _eliminate(model, split.X.iloc[train], split.y[train], sizes)
        losses += [np.mean((y - _predict(fitted, X[own])) ** 2) for own, fitted in path]
    *_, (columns, _) = _eliminate(model, split.X, split.y, sizes[: losses.argmin() + 1])
    return columns


def _boruta(split: _Split, seed: int) -> list[str]:
    """Boruta's confirmed columns under the boosted model. It takes only numbers, none missing."""
    numbers = split.X.apply(lambda one: one.cat.codes if one.dtype == "category" else one)
    boruta = BorutaPy(split.model("boosted"), n_estimators=100, random_state=seed)
    return list(split.X.columns[boruta.fit(numbers.fillna(numbers.median()), split.y).support_])


def _once(table: str, seed: int) -> Iterator[dict]:
    split = _Split(table, seed)
    confirmed = _boruta(split, seed)
    for kind in ("boosted", "linear"):
        model, start = split.model(kind), time.process_time()
        pruner = SobolPruner(model, cv=split.folds, n_threads=1, random_state=seed)
        path, middle = pruner.fit(split.X, split.y).path_, time.process_time()
        sizes, size = path["n_features"], pruner.support_.sum()
        sets = {"RFECV": _rfecv(model, split, sizes), "Boruta": confirmed}
        time_ratio, chosen = (middle - start) / (time.process_time() - middle), sizes.index(size)

        (_, full), *rounds = _eliminate(model, split.X, split.y, sizes[: chosen + 1])
        sets |= {
            "all": list(split.X),
            "pruner": list(pruner.get_feature_names_out()),
            "top by gain": _top(_gain(full, split.X), size),
            "top by shap": _top(_contributions(full, split.X).abs().mean(), size),
            "elimination by gain": rounds[-1][0] if rounds else list(split.X),
        }
        held_out = {method: split.held_out(model, columns) for method, columns in sets.items()}
        for method, (losses, score) in held_out.items():
            increases = losses - held_out["all"][0]
            yield {
                **{"table": table, "model": kind, "seed": seed, "method": method},
                **{"columns": len(sets[method]), "score": score, "increase": increases.mean()},
                **{"held-out error": stats.sem(increases), "time over RFECV": time_ratio},
                **{"stated": path["loss_increase"][chosen], "error": path["std_error"][chosen]},
            }


def study(options: Options) -> pd.DataFrame:
    """Five splits of 27 tables. Increases are in the units of the tolerance, 0.01."""
    cases = product(options.pick(_TUNING + _FRESH, ["WDBC"]), range(options.pick(_SPLITS, 1)))
    records = repeat(options, _once, cases)
    options.report("pruning-runs", records)
    by, ours = ["model", "table"], records[records["method"] == "pruner"].copy()
    for value in ("columns", "score", "increase"):
        options.report(f"pruning-{value}", records.pivot_table(value, by, "method", sort=False))

    missed = (ours["stated"] - ours["increase"]).abs()
    ours["covered"] = missed <= 2 * np.hypot(ours["error"], ours["held-out error"])
    ours["covered by the path's error"] = missed <= 2 * ours["error"]
    cells = ours.groupby(by, sort=False)
    checks = ["increase", "stated", "covered", "covered by the path's error", "time over RFECV"]
    options.report("pruning-checks", cells[checks].mean().assign(error=cells["increase"].sem()))

    records["fresh"] = records["table"].isin(_FRESH)
    # Boruta may keep nothing, which counts as one column.
    records["log columns"] = np.log(records["columns"].clip(1))
    runs = records.pivot_table("increase", ["model", "fresh", "table", "seed"], "method")
    gaps = runs[_RIVALS].sub(runs["pruner"], axis=0)
    options.report("pruning-gaps", gaps.groupby(["model", "fresh"]).agg(["mean", "sem"]))
    means = records.groupby(["model", "method"], sort=False)[["log columns", "increase"]].mean()
    return options.report("pruning", means.assign(columns=np.exp(means.pop("log columns"))))
