"""What the sketches miss, beside the exact search for neighbours."""

from typing import Any

import joblib
import numpy as np
import pandas as pd
from sobol_cpi._data.containers import open_table
from sobol_cpi._data.schema import CONTINUOUS
from sobol_cpi._runtime.parallel import using_threads
from sobol_cpi._sampling.fit import Encoded
from sobol_cpi._sampling.regressions.lasso import Lasso, find_neighbours
from sobol_cpi._sampling.regressions.nodewise import Nodewise
from sobol_cpi._types import Lists

from .. import large, tables
from ..common import Options
from .clocks import timed

_ROWS, _TRAIN, _TARGETS = 1500, 1050, 1000
_GENERATED, _REAL = ("Gaussian", "log-normal", "counts", "factors"), ("mnist", "cells", "caravan")


def _table(name: str, width: int) -> tuple[np.ndarray, int]:
    """The table, and how many of its first columns are of the named kind."""
    rng = np.random.default_rng(0)
    X = large.chain(_ROWS, width, rng, np.float32)
    if name in _REAL:
        real = np.asarray(tables.load(name)[0], np.float32)
        X[:, : real.shape[1]] = rng.permutation(real)[:_ROWS]
        return X, real.shape[1]
    if name == "factors":
        X += rng.normal(size=(_ROWS, 10)) @ rng.normal(0, 0.5, (10, width))
    return {"log-normal": np.exp, "counts": lambda X: X.clip(0).round()}.get(name, np.asarray)(
        X
    ), _TARGETS


@using_threads(joblib.cpu_count())
def _compared(name: str, width: int) -> dict[str, Any]:
    X, count = _table(name, width)
    train, test = (open_table(part, "X").columns for part in np.split(X, [_TRAIN]))
    encoded = Encoded.of(train, [CONTINUOUS] * width).keeping_products()
    held_out = encoded.design.encode(test)
    targets = np.flatnonzero(encoded.design.table_columns < count)
    seconds, variances, terms = [], [], []
    # The first run pays for the sketches themselves.
    for may_sketch in (True, False, True):
        nodewise = Nodewise(encoded.products, Lists.of(targets[:, None]), may_sketch)
        took, found = timed(lambda nodewise=nodewise: find_neighbours(nodewise))
        fit = Lasso.of(nodewise, found.columns).refitted().fit
        seconds.append(took)
        variances.append(np.mean((held_out.take(targets) - fit.predict(held_out)) ** 2, axis=1))
        terms.append(fit.direct != 0)
    is_left = variances[1] > 1e-6
    ratios = variances[2][is_left] / variances[1][is_left]
    return {
        "exact / sketched seconds": seconds[1] / seconds[2],
        "exact terms kept": terms[1].multiply(terms[2]).nnz / terms[1].nnz,
        "residual variance / exact": np.exp(np.log(ratios).mean()),
        "the same, 99th percentile": np.quantile(ratios, 0.99),
    }


def study(options: Options) -> pd.DataFrame:
    """A real table's columns stand among generated ones, which are what misleads a sketch."""
    names, width = options.pick((*_GENERATED, *_REAL), _GENERATED[:1]), options.pick(50_000, 9000)
    return options.report(
        "sketches", pd.DataFrame({name: _compared(name, width) for name in names}).T
    )
