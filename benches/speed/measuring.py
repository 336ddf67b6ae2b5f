"""The benchmark problem, and clocks."""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
import psutil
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


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    value = call()
    return time.perf_counter() - start, value


def in_new_process(module: str, arguments: list[Any], release: Path | None = None) -> dict:
    """What a module of this folder prints, under this release or another."""
    command = [sys.executable, "-m", f"{__package__}.{module}", *map(str, arguments)]
    environment = os.environ | ({"PYTHONPATH": str(release)} if release else {})
    finished = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE)
    return json.loads(finished.stdout)


def median_times(calls: dict[str, Callable[[], Any]], repeats: int = 7) -> dict[str, float]:
    """In turns, so that a slow spell of the machine falls on all alike."""
    times = [[timed(call)[0] for call in calls.values()] for _ in range(repeats)]
    return dict(zip(calls, np.median(times, axis=0), strict=True))


@contextmanager
def added_memory() -> Iterator[list[float]]:
    """Yields a list that ends up holding the peak rise in MB of this process and its workers."""
    done, peak, process = threading.Event(), [0.0], psutil.Process()
    family = [process, *process.children(recursive=True)]

    def resident() -> float:
        total = 0
        for member in family:
            with suppress(psutil.Error):
                total += member.memory_info().rss
        return total / 1e6

    def watch(start: float) -> None:
        while not done.wait(0.05):
            peak[0] = max(peak[0], resident() - start)

    watcher = threading.Thread(target=watch, args=(resident(),))
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


@contextmanager
def inside_predict(model: Any) -> Iterator[Callable[[], float]]:
    """Yields a function giving the seconds for which at least one `predict` call was running."""
    spans, original = [], type(model).predict

    def predict(self: Any, X: Any) -> Any:
        start = time.perf_counter()
        try:
            return original(self, X)
        finally:
            spans.append((start, time.perf_counter()))

    def total() -> float:
        seconds = reached = 0.0
        for start, stop in sorted(spans):
            seconds, reached = seconds + max(stop - max(start, reached), 0), max(reached, stop)
        return seconds

    type(model).predict = predict
    try:
        yield total
    finally:
        type(model).predict = original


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
