"""How the cost grows, and what is spent outside the model."""

import multiprocessing
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd
import polars as pl
import psutil
from sklearn.linear_model import Ridge
from sobol_cpi import SobolCPI

from ..common import Options
from .clocks import added_memory, inside_predict, median_times, timed
from .measuring import problem, trained


def overhead(options: Options) -> None:
    width = options.pick(1000, 100)
    X_train, y_train, X, y = problem(width).data
    model = trained(options, "histogram boosting", width)
    method = SobolCPI(model, engine="predict", features=range(0, width, 10), random_state=0).fit(
        X_train
    )
    with inside_predict(model) as inside:
        seconds = timed(lambda: method.importance(X, y))[0]
    options.report(
        "overhead",
        pd.DataFrame(
            {"seconds": [seconds], "ratio to the time inside predict": seconds / inside()}
        ),
    )

    names, rows = [f"c{j}" for j in range(width)], {}
    containers = {
        "array": np.asarray,
        "pandas": partial(pd.DataFrame, columns=names),
        "polars": partial(pl.DataFrame, schema=names),
    }
    for engine, features in (("auto", None), ("predict", range(0, width, 10))):
        cases = {
            name: (Ridge().fit(make(X_train), y_train), make(X_train), make(X))
            for name, make in containers.items()
        }
        times: dict[str, list[float]] = {name: [] for name in cases}
        for _ in range(options.pick(5 if engine == "auto" else 3, 1)):
            for name, (model, train, test) in cases.items():
                method = SobolCPI(model, engine=engine, features=features, random_state=0)
                with inside_predict(model) as inside:
                    fitting = timed(partial(method.fit, train))[0]
                    times[name].append(
                        [fitting, timed(partial(method.importance, test, y))[0] - inside()]
                    )
        medians = {name: np.median(found, axis=0) for name, found in times.items()}
        for name, (fitting, scoring) in medians.items():
            ratios = {
                "ratio": (fitting + scoring) / medians["array"].sum(),
                "importance alone": scoring / medians["array"][1],
            }
            rows[engine, name] = {"seconds outside the model": fitting + scoring} | ratios
    options.report("frames", pd.DataFrame(rows).T)


def growth(options: Options) -> None:
    width, rows = options.pick(1000, 100), {}
    X_train, _, X, y = problem(width, test_rows=10_000).data
    for name in ("ridge", "histogram boosting"):
        method = SobolCPI(trained(options, name, width), random_state=0).fit(X_train)

        def score(test_rows: int, n_cal: int, method: SobolCPI = method) -> None:
            method.set_params(n_cal=n_cal).importance(X[:test_rows], y[:test_rows])

        calls = {
            "base": partial(score, 1000, 10),
            "10x rows": partial(score, 10_000, 10),
            "10x n_cal": partial(score, 1000, 100),
        }
        times = median_times(calls, 3)
        for case, call in calls.items():
            tracemalloc.start()
            call()
            rows[name, case] = {
                "seconds": times[case],
                "ratio": times[case] / times["base"],
                "peak MB": tracemalloc.get_traced_memory()[1] / 1e6,
            }
            tracemalloc.stop()
    options.report("growth", pd.DataFrame(rows).T)


def _gram_seconds(X: np.ndarray) -> float:
    """X.T @ X as two symmetric halves and one general block, which is the same arithmetic. In one
    piece it crashes some threaded OpenBLAS builds at this size."""
    left, right = (np.ascontiguousarray(half) for half in np.array_split(X, 2, axis=1))
    return sum(
        timed(partial(np.matmul, a.T, b))[0]
        for a, b in ((left, left), (right, right), (left, right))
    )


def _wide_run(width: int) -> dict:
    task = problem(width)
    X_train, y_train, X, y = task.data
    method = SobolCPI(Ridge().fit(X_train, y_train), random_state=0)
    before = psutil.Process().memory_info().rss
    with added_memory() as peak:
        seconds, pvalues = timed(lambda: method.fit(X_train).importance(X, y).pvalue)
    gram = _gram_seconds(X_train)
    return {
        "seconds": seconds,
        "Gram seconds": gram,
        "ratio": seconds / gram,
        "data MB": (X_train.nbytes + X.nbytes) / 1e6,
        "process peak MB": before / 1e6 + peak[0],
        "nulls rejected": np.mean(pvalues[task.truth == 0] <= 0.05),
    }


def wide(options: Options) -> None:
    # A new process, so that its peak memory is this run's alone.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        row = pool.submit(_wide_run, options.pick(20_000, 500)).result()
    (X_train, _, X, y), truth, function = problem(options.pick(5000, 500))
    result = (
        SobolCPI(function, features=np.flatnonzero(truth), random_state=0)
        .fit(X_train)
        .importance(X, y)
    )
    row["estimate / truth at a quarter of the width"] = (
        result.importance.mean() / truth[truth > 0].mean()
    )
    options.report("wide", pd.DataFrame([row]))


def _slow_model(X: np.ndarray) -> np.ndarray:
    """Single-threaded. It works in place, or a new worker's allocator would set the pace."""
    total, step = X[:, 0].copy(), X[:, 1].copy()
    for _ in range(900):
        np.sin(total, out=total)
        total += step
    return total


def workers(options: Options) -> None:
    from distributed import Client, LocalCluster

    X_train, _, X, y = problem(32).data
    method = SobolCPI(_slow_model, n_cal=options.pick(10, 1), random_state=0).fit(X_train)

    def score(backend: str, n_jobs: int) -> Any:
        with joblib.parallel_config(backend=backend):
            return method.set_params(n_jobs=n_jobs).importance(X, y).loss_differences

    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings) as cluster, Client(cluster):
        calls = {
            "one": partial(score, "loky", 1),
            "loky": partial(score, "loky", 2),
            "dask": partial(score, "dask", 2),
        }
        results = {name: call() for name, call in calls.items()}
        times = median_times(calls, 3)
    rows = {
        name: {
            "seconds": seconds,
            "speed-up": times["one"] / seconds,
            "identical": np.array_equal(results[name], results["one"]),
        }
        for name, seconds in times.items()
    }
    options.report("workers", pd.DataFrame(rows).T)
