"""Convergence to the true index in the nonlinear setting, with a stacked learner."""

from collections.abc import Iterator
from itertools import product

import pandas as pd
from sklearn import ensemble
from sklearn.linear_model import Lasso
from sobol_cpi import LOCO, PFI, SobolCPI, datasets

from ..common import Options, repeat, split, with_errors
from .shared import Panel, accuracy, save_figure


def _once(n: int, seed: int, trees: int) -> Iterator[dict]:
    X, y, truth, _ = datasets.make_nonlinear(n, 10, random_state=seed)
    X_train, y_train, X, y = split(X, y)
    learners = [
        ("lasso", Lasso(0.01)),
        ("forest", ensemble.ExtraTreesRegressor(trees, min_samples_leaf=2, random_state=seed)),
        (
            "boosting",
            ensemble.HistGradientBoostingRegressor(max_iter=trees, learning_rate=0.25, max_bins=63),
        ),
    ]
    model = ensemble.StackingRegressor(learners, cv=2).fit(X_train, y_train)
    methods = {
        "Sobol-CPI(1)": SobolCPI(model, n_cal=1, sampler="lasso"),
        "Sobol-CPI(100)": SobolCPI(model, n_cal=100, sampler="lasso"),
        "CFI": SobolCPI(model, n_cal=1, sampler="gaussian"),
        "scSAGEvf": SobolCPI(model, n_cal=50, sampler="gaussian"),
        "PFI": PFI(model),
        "LOCO": LOCO(model),
    }
    results = {
        name: method.set_params(random_state=seed).fit(X_train, y_train).importance(X, y)
        for name, method in methods.items()
    }
    results["LOCO-W"] = methods["LOCO"].set_params(split=True).importance(X, y)
    for name, result in results.items():
        yield {"method": name, "rows": n} | accuracy(result.importance, truth)


def run(options: Options) -> pd.DataFrame:
    cases = product(
        options.pick((3000, 1000, 400), (1200,)), range(options.pick(4, 1)), [options.pick(30, 6)]
    )
    records = repeat(options, _once, cases)
    table = with_errors(records, ["method", "rows"], ["x0", "null bias", "AUC"]).sort_index()
    options.report("convergence", table)
    truth = records["true x0"].mean()
    save_figure(
        options,
        "convergence",
        [
            Panel(table, "x0", log="x", reference=truth),
            Panel(table, "null bias", log="xy"),
            Panel(table, "AUC", log="x"),
        ],
    )
    return table
