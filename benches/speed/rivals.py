"""End to end beside hidimstat, fippy, scikit-learn and the numpy engine, at p = 1,000."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LassoCV, Ridge
from sobol_cpi import PFI, SobolCPI
from sobol_cpi._sampling.design import Matrix
from sobol_cpi._sampling.regressions.lasso import Lasso, find_neighbours
from sobol_cpi._sampling.regressions.nodewise import Nodewise, Products
from sobol_cpi._types import Lists, Vectors

from .. import peers
from ..common import Options
from .clocks import added_memory, median_times, timed
from .measuring import Problem, problem, trained, within_budget

_OURS = "sobol-cpi"
_BARE = ("ridge", "histogram boosting", "forest", "LightGBM")


def _error(importance: np.ndarray, truth: np.ndarray) -> float:
    return float(np.abs(importance - truth).mean())


def _ours(model: Any, task: Problem, **options: Any) -> Any:
    X_train, _, X, y = task.data
    result = SobolCPI(model, random_state=0, **options).fit(X_train).importance(X, y)
    return result.importance, result.pvalue


def _conditional_peers(
    options: Options, model: Any, task: Problem, ours: np.ndarray
) -> Iterator[dict]:
    for peer, settings in (
        (peers.hidimstat, {"n_permutations": 10}),
        (peers.fippy, {"n_repeats": 10}),
    ):
        score = partial(peer, model, task.data, n_jobs=2, **settings)
        row, features, (importance, _) = within_budget(options, score, len(task.truth))
        row |= {"tool": peer.__name__, "error": _error(importance, task.truth[features])}
        yield row | {"our error there": _error(ours[features], task.truth[features])}


def _against_numpy(options: Options, model: Any, task: Problem) -> dict:
    """`importance` alone. Short runs of ours come before and after the long one."""
    (X_train, _, X, y), width = task.data, len(task.truth)
    method = SobolCPI(model, random_state=0).fit(X_train)
    fast = [timed(lambda: method.importance(X, y)) for _ in range(5)]
    each = median_times({"predict": partial(model.predict, np.tile(X, (10, 1)))}, 3)["predict"]
    count = width if each * width < 6 * options.budget else int(2 * options.budget / each)
    features = np.linspace(0, width - 1, count).round().astype(int)
    reference = SobolCPI(model, engine="numpy", features=features, random_state=0).fit(X_train)
    seconds, slow = timed(lambda: reference.importance(X, y))
    fast += [timed(lambda: method.importance(X, y)) for _ in range(5)]
    ours, result = np.median([run[0] for run in fast]), fast[0][1]
    return {
        "route": result.diagnostics["route"],
        "seconds": ours,
        "numpy seconds": seconds * width / count,
        "timed on": "all" if count == width else f"{count} features, scaled",
        "ratio": seconds * width / count / ours,
        "difference / baseline loss": np.abs(result.importance[features] - slow.importance).max()
        / slow.baseline_loss,
        "largest p-value difference": np.abs(result.pvalue[features] - slow.pvalue).max(),
    }


def _against_scikit_learn(options: Options, model: Any, task: Problem) -> dict:
    X_train, _, X, y = task.data
    seconds, ours = timed(lambda: PFI(model, random_state=0).fit(X_train).importance(X, y))
    repeats = int(
        np.clip(options.budget // (timed(lambda: model.predict(X))[0] * X.shape[1]), 1, 10)
    )
    call = partial(
        permutation_importance,
        scoring="neg_mean_squared_error",
        n_repeats=repeats,
        n_jobs=2,
        random_state=0,
    )
    with added_memory() as peak:
        theirs, found = timed(lambda: call(model, X, y).importances_mean)
    return {
        "tool": "permutation_importance",
        "seconds": theirs * 10 / repeats,
        "timed on": "all" if repeats == 10 else f"{repeats} of 10 repeats, scaled",
        "added MB": peak[0],
        "error": _error(found / 2, task.truth),
        "ratio to PFI": theirs * 10 / repeats / seconds,
        "correlation with PFI": np.corrcoef(found, ours.importance)[0, 1],
    }


def _whole_run(model: Any, task: Problem, repeats: int) -> tuple[dict, np.ndarray]:
    with added_memory() as peak:
        runs = [timed(lambda: _ours(model, task)) for _ in range(repeats)]
    seconds, importance = np.median([run[0] for run in runs]), runs[0][1][0]
    return {
        "tool": _OURS,
        "seconds": seconds,
        "timed on": "all",
        "added MB": peak[0],
        "error": _error(importance, task.truth),
    }, importance


def _with_ratios(rows: list[dict]) -> pd.DataFrame:
    table = pd.DataFrame(rows).set_index(["model", "tool"])
    return table.assign(
        ratio=table["seconds"] / table["seconds"].groupby("model").transform("first")
    )


def engines(options: Options) -> None:
    width = options.pick(1000, 100)
    task = problem(width)
    rows = {name: _against_numpy(options, trained(options, name, width), task) for name in _BARE}
    options.report("engines", pd.DataFrame(rows).T.infer_objects())


def shortcuts(options: Options) -> None:
    width, rows = options.pick(1000, 100), []
    task = problem(width)
    for name in (*_BARE, "MLP", "SVR"):
        model = trained(options, name, width)
        ours, importance = _whole_run(model, task, repeats=1 if name == "SVR" else 3)
        found = [
            ours,
            *_conditional_peers(options, model, task, importance),
        ]
        # One repeat of `permutation_importance` would take the SVR a quarter of an hour.
        found += [] if name == "SVR" else [_against_scikit_learn(options, model, task)]
        rows += [row | {"model": name} for row in found]
    seconds = options.report("shortcuts", _with_ratios(rows))["seconds"].unstack(sort=False)
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    ax = seconds.plot.barh(
        ax=figure.subplots(),
        logx=True,
        width=0.8,
        xlabel=f"seconds for {width:,} features",
        ylabel="",
    )
    ax.invert_yaxis()
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.savefig(options.output / "speed.png", dpi=90)


def skewed(options: Options) -> None:
    """Log-normal columns, for which the default sampler turns nonlinear throughout."""
    task = problem(options.pick(1000, 100))
    X_train, y_train, X, y = task.data
    task = task._replace(data=(np.exp(0.8 * X_train), y_train, np.exp(0.8 * X), y))
    model = Ridge().fit(*task.data[:2])
    seconds, (_, pvalues) = timed(lambda: _ours(model, task))
    peer = partial(peers.hidimstat, model, task.data, n_permutations=10, n_jobs=2)
    rows = [
        {
            "tool": _OURS,
            "seconds": seconds,
            "timed on": "all",
            "nulls rejected": np.mean(pvalues[task.truth == 0] <= 0.05),
        },
        {"tool": "hidimstat"} | within_budget(options, peer, len(task.truth))[0],
    ]
    options.report("skewed", _with_ratios([row | {"model": "ridge"} for row in rows]))


def lasso(options: Options) -> None:
    width = options.pick(1000, 100)
    task = problem(width)
    X_train, _, X, _ = task.data
    ours = median_times({"fit": lambda: SobolCPI(task.function, sampler="lasso").fit(X_train)}, 3)[
        "fit"
    ]
    centre, scale = X_train.mean(axis=0), X_train.std(axis=0)
    train, test = (np.ascontiguousarray(((part - centre) / scale).T) for part in (X_train, X))
    nodewise = Nodewise(Products(Matrix(Vectors.of(train))), Lists.of([[j] for j in range(width)]))
    solver = Lasso.of(nodewise, find_neighbours(nodewise).columns)
    predicted = solver.shrunken().fit.predict(Matrix(Vectors.of(test)))

    def fit_each(features: np.ndarray) -> np.ndarray:
        fits = (LassoCV(n_jobs=2).fit(np.delete(train, j, 0).T, train[j]) for j in features)
        return np.array(
            [fit.predict(np.delete(test, j, 0).T) for fit, j in zip(fits, features, strict=True)]
        )

    row, features, theirs = within_budget(options, fit_each, width)
    variances = [np.mean((test[features] - found) ** 2) for found in (predicted[features], theirs)]
    row |= {
        "our seconds": ours,
        "ratio": row["seconds"] / ours,
        "residual variance ratio": variances[0] / variances[1],
    }
    options.report("lasso", pd.DataFrame([row], index=["LassoCV"]))
