"""The effects of n_cal and of the correlation, in the nonlinear setting."""

from collections.abc import Iterator
from itertools import product

import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sobol_cpi import SobolCPI, datasets

from ..common import Options, repeat, split, with_errors
from .shared import Panel, accuracy, save_figure


def _once(rho: float, seed: int, n: int) -> Iterator[dict]:
    X, y, truth, _ = datasets.make_nonlinear(n, 15, rho=rho, random_state=seed)
    X_train, y_train, X, y = split(X, y)
    method = SobolCPI(HistGradientBoostingRegressor(), sampler="lasso", random_state=seed).fit(
        X_train, y_train
    )
    for n_cal in (1, 10, 100):
        importance = method.set_params(n_cal=n_cal).importance(X, y).importance
        yield {"method": f"Sobol-CPI({n_cal})", "rho": rho} | accuracy(importance, truth)


def run(options: Options) -> pd.DataFrame:
    cases = product(
        options.pick((0.0, 0.3, 0.6, 0.9), (0.0, 0.9)),
        range(options.pick(4, 1)),
        [options.pick(10_000, 3000)],
    )
    records = repeat(options, _once, cases)
    table = with_errors(records, ["method", "rho"], ["x0", "true x0", "null bias"]).drop(
        columns="true x0 ±"
    )
    options.report("n-cal-and-rho", table.sort_index())
    truth = records.groupby("rho")["true x0"].mean()
    save_figure(
        options, "n-cal-and-rho", [Panel(table, "x0", reference=truth), Panel(table, "null bias")]
    )
    return table
