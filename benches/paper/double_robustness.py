"""The bias of a null feature against the training size, in a linear model."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sobol_cpi import LOCO, SobolCPI, datasets

from ..common import Options, repeat, with_errors
from .shared import Panel, save_figure

_COLUMNS, _TEST_ROWS = 20, 10_000


def _once(n: int, seed: int) -> Iterator[dict]:
    rng = np.random.default_rng([n, seed])
    X = datasets.make_linear(2 * n + _TEST_ROWS, _COLUMNS, random_state=rng).X
    signal = X[:, 1:] @ rng.normal(0, 5, _COLUMNS - 1)
    y_train = signal[:n] + rng.normal(size=n)
    model, options = LinearRegression().fit(X[:n], y_train), {"features": [0], "random_state": seed}
    methods = {
        "Sobol-CPI(1)": SobolCPI(model, n_cal=1, sampler=LinearRegression(), **options).fit(X[:n]),
        "Sobol-CPI(1), own rows": SobolCPI(
            model, n_cal=1, sampler=LinearRegression(), **options
        ).fit(X[n : 2 * n]),
        "Sobol-CPI(100)": SobolCPI(model, n_cal=100, sampler=LinearRegression(), **options).fit(
            X[:n]
        ),
        "LOCO": LOCO(model, **options).fit(X[:n], y_train),
    }
    for name, method in methods.items():
        # Noise in the test targets would leave the expectation as it is, and drown it.
        estimate = method.importance(X[2 * n :], signal[2 * n :]).importance[0]
        yield {
            "method": name,
            "training rows": n,
            "bias": estimate,
            "absolute error": abs(estimate),
        }


def run(options: Options) -> pd.DataFrame:
    sizes = options.pick((50, 100, 200, 400, 800), (50, 400))
    records = repeat(options, _once, product(sizes, range(options.pick(100, 12))))
    table = options.report(
        "double-robustness",
        with_errors(records, ["method", "training rows"], ["bias", "absolute error"]),
    )
    table = table.assign(**{"|bias|": table["bias"].abs(), "|bias| ±": table["bias ±"]})
    slopes = (
        table[["|bias|", "absolute error"]]
        .groupby(level=0, sort=False)
        .agg(lambda values: np.polyfit(np.log(sizes), np.log(values), 1)[0])
    )
    save_figure(options, "double-robustness", [Panel(table, value, log="xy") for value in slopes])
    return options.report(
        "double-robustness-slopes", slopes.assign(paper=np.where(slopes.index == "LOCO", -1, -2))
    )
