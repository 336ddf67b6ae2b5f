"""Long, wide and sparse tables, each with a model that suits it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from scipy import signal, sparse
from sklearn.linear_model import Lasso, LogisticRegression, Ridge

from . import tables

NAMES = ("all flights", "tall", "wide", "widest", "words", "hashed")

_VOCABULARY, _TOPICS, _LENGTH, _SHARED_WORDS = 50_000, 20, 100, 200
_ACTIVE_WORDS = np.arange(20, 50)


class Job(NamedTuple):
    X: Any
    y: Any
    model: Any
    # The positions of the columns that y depends on, if they are known.
    active: np.ndarray | None = None


def chain(rows: int, columns: int, rng: np.random.Generator, dtype: type = float) -> np.ndarray:
    """Standard normal columns with correlation 0.6 between neighbours, made with few copies."""
    X, step = np.empty((rows, columns), dtype), max(1, 2**22 // columns)
    for start in range(0, rows, step):
        shocks = rng.standard_normal(X[start : start + step].shape)
        shocks[:, 0] /= 0.8
        X[start : start + step] = signal.lfilter([0.8], [1, -0.6], shocks)
    return X


def awkward(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """Eighteen columns in a chain, of six kinds that a linear sampler cannot draw."""
    normal, columns = chain(rows, 18, rng).T, {}
    for first in range(0, len(normal), 6):
        a, b, c, d, e, f = normal[first : first + 6]
        kinds = {
            "skewed": np.exp(a),
            "count": rng.poisson(np.exp(b)),
            "label": pd.Categorical(np.digitize(c, np.linspace(-2, 2, 9))),
            "incomplete": np.where(c + rng.normal(size=rows) > 2, np.nan, d),
            "curved": d**2 + e,
            "fanned": f * np.exp(e / 2),
        }
        columns |= {f"{kind} {first // 6}": values for kind, values in kinds.items()}
    return pd.DataFrame(columns)


def _additive(X: np.ndarray, count: int, model: Any, rng: np.random.Generator) -> Job:
    active = np.arange(count) * (X.shape[1] // count)
    total = X[:, active].sum(axis=1, dtype=float)
    return Job(X, total + rng.normal(0, total.std() / 2, len(X)), model, active)


def words(documents: int, rng: np.random.Generator) -> Job:
    """Word counts by Zipf's law. All topics share the commonest words, and each has its own order
    of the others."""
    ranks = rng.zipf(1.2, documents * _LENGTH) % _VOCABULARY
    rows = np.arange(documents, dtype=np.int32).repeat(_LENGTH)
    shifts = rng.integers(_VOCABULARY, size=_TOPICS)[rng.integers(_TOPICS, size=documents)][rows]
    own = _SHARED_WORDS + (ranks + shifts) % (_VOCABULARY - _SHARED_WORDS)
    columns = np.where(ranks < _SHARED_WORDS, ranks, own).astype(np.int32)
    X = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (documents, _VOCABULARY))
    logits = X[:, _ACTIVE_WORDS] @ rng.choice([-1.0, 1.0], len(_ACTIVE_WORDS))
    y = rng.logistic(logits - logits.mean()) > 0
    model = LogisticRegression(C=0.1, l1_ratio=1, solver="liblinear", random_state=0)
    return Job(X, y, model, _ACTIVE_WORDS)


def hashed(rows: int, rng: np.random.Generator) -> Job:
    """Ten entries a row, in 500 of a million columns."""
    buckets = rng.choice(2**20, 500, replace=False).astype(np.int32)
    cells = np.arange(rows, dtype=np.int32).repeat(10), rng.choice(buckets, 10 * rows)
    X = sparse.csr_array((np.ones(10 * rows), cells), (rows, 2**20))
    y = 3 * X[:, buckets[:3]].sum(axis=1) + rng.normal(0, 0.3, rows)
    return Job(X, y, Lasso(0.01), buckets[:3])


def posed(name: str, share: float = 1.0) -> Job:
    """With this `share` of its rows, or of a wide table's columns."""
    rng, boosting = np.random.default_rng(0), LGBMRegressor(verbose=-1)
    if name == "all flights":
        X, y = tables.load("flights")
        X = X.sample(frac=share, random_state=0)
        return Job(X, y[X.index], boosting)
    if name == "tall":
        return _additive(chain(round(share * 1e6), 50, rng), 5, boosting, rng)
    if name == "wide":
        return _additive(chain(1500, round(share * 50_000), rng, np.float32), 50, Ridge(), rng)
    if name == "widest":
        model = boosting.set_params(n_estimators=50, num_leaves=8, max_bin=15)
        return _additive(chain(1500, round(share * 100_000), rng, np.float32), 10, model, rng)
    if name == "hashed":
        return hashed(max(round(share * 4000), 200), rng)
    return words(round(share * 20_000), rng)
