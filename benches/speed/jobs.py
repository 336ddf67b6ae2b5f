"""Whole calls on real tables, and on awkward columns of one shape.

`python -m benches.speed.jobs NAME REPEATS [FOLDER]` times one in a process of its own. It uses only
the public interface, so that it can time another release too.
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.model_selection import train_test_split
from sobol_cpi import conditional_importance, datasets

from .. import tables

REAL = ("california", "ames", "loans", "caravan", "grants", "mnist", "flights")
GENERATED = ("gaussian", "skewed", "missing", "genotypes")
_SHAPE, _FLIGHTS = (3000, 1000), 33_000


def _chain(rng: np.random.Generator) -> np.ndarray:
    """Standard normal columns with correlation 0.6 between neighbours."""
    return datasets.make_linear(*_SHAPE, rho=0.6, random_state=rng).X


def _generated(name: str) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = _chain(rng)
    signal = X[:, ::10].sum(axis=1)
    y = signal + rng.normal(0, 0.5 * signal.std(), len(X))
    if name == "skewed":
        X = np.exp(X)
    elif name == "missing":
        X[rng.random(_SHAPE) < 0.02] = np.nan
    elif name == "genotypes":
        cuts = rng.uniform(0, 1.5, _SHAPE[1])
        X = (cuts < X).astype(np.int8) + (_chain(rng) > cuts)
    return X, y


def posed(name: str, folder: Path | None) -> tuple[Any, list[Any]]:
    """LightGBM with its defaults, and a 70/30 split."""
    X, y = _generated(name) if name in GENERATED else tables.load(name, folder)
    if name == "flights":
        X = X.sample(_FLIGHTS, random_state=0)
        y = y[X.index]
    classifies = name == "mnist" or not pd.api.types.is_numeric_dtype(y)
    model = (LGBMClassifier if classifies else LGBMRegressor)(verbose=-1)
    return model, train_test_split(X, y, test_size=0.3, random_state=0)


def _measure(name: str, repeats: int, folder: Path | None) -> dict[str, Any]:
    model, (X_train, X, y_train, y) = posed(name, folder)

    def timed(call: Any, *arguments: Any, **options: Any) -> tuple[float, Any]:
        start = time.perf_counter()
        value = call(*arguments, **options)
        return time.perf_counter() - start, value

    def whole_calls(**options: Any) -> tuple[float, Any]:
        runs = [
            timed(conditional_importance, model, X, y, random_state=0, **options)
            for _ in range(repeats)
        ]
        return float(np.median([seconds for seconds, _ in runs])), runs[0][1]

    training = timed(model.fit, X_train, y_train)[0]
    seconds, result = whole_calls(X_train=X_train)
    row = {
        "rows": len(X) + len(X_train),
        "columns": X.shape[1],
        "training": training,
        "seconds": seconds,
    }
    row["found"] = len(result.select(fdr=0.1))
    return row | ({"without X_train": whole_calls()[0]} if repeats > 1 else {})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[3]) if len(sys.argv) > 3 else None
    print(json.dumps(_measure(sys.argv[1], int(sys.argv[2]), folder)))
