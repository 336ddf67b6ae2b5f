"""Power and type-I error of each variance correction, in the authors' set-up."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor
from sobol_cpi import LOCO, SobolCPI, datasets

from ..calibration.rates import rates
from ..common import Options, repeat, split, with_errors
from .shared import Panel, authors_lasso, save_figure

_CORRECTIONS = ("none", "quadratic", "linear", "sqrt")


def _in_sample_loco_w(
    X: np.ndarray, y: np.ndarray, features: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """LOCO-W as the authors ran it, through vimpy: each model scored on its training half."""

    def fit_and_score(X: np.ndarray, y: np.ndarray) -> tuple[float, float]:
        errors, spread = (y - authors_lasso().fit(X, y).predict(X)) ** 2, (y - y.mean()) ** 2
        ratio = errors.mean() / spread.mean()
        return ratio, stats.sem(errors - ratio * spread) / spread.mean()

    pvalues = []
    for feature in features:
        half = rng.random(len(y)) < 0.5
        (full, a) = fit_and_score(X[half], y[half])
        (reduced, b) = fit_and_score(np.delete(X[~half], feature, 1), y[~half])
        pvalues.append(stats.norm.sf((reduced - full) / np.hypot(a, b)))
    return np.array(pvalues)


def _once(setting: str, n: int, seed: int, scored: int) -> Iterator[dict]:
    rng = np.random.default_rng([n, seed])
    if setting == "linear":
        model, (X, y, truth, _) = authors_lasso(), datasets.make_linear(n, 100, random_state=rng)
    else:
        model = HistGradientBoostingRegressor(max_depth=3, max_bins=63)
        X, y, truth, _ = datasets.make_polynomial(n, 20, random_state=rng)
    # A random few of the active features, and twice as many nulls.
    features = np.concatenate(
        [
            rng.permutation(np.flatnonzero(truth > 0))[:scored],
            rng.permutation(np.flatnonzero(truth == 0))[: 2 * scored],
        ]
    )
    X_train, y_train, X_test, y_test = split(X, y)
    options = {"features": features, "random_state": seed}
    model.fit(X_train, y_train)
    sobol = SobolCPI(model, n_cal=1, sampler=authors_lasso(), **options).fit(X_train)
    loco = LOCO(model, **options).fit(X_train, y_train)
    results = {
        "Sobol-CPI(1)": sobol.importance(X_test, y_test),
        "LOCO": loco.importance(X_test, y_test),
    }
    tests = {
        f"{name}, {correction}": result.test("z", correction=correction, c=y_test.std())
        for (name, result), correction in product(results.items(), _CORRECTIONS)
    }
    tests["Sobol-CPI(1), linear, bootstrap"] = results["Sobol-CPI(1)"].test(
        "z", correction="linear", c=y_test.std(), variance="bootstrap"
    )
    tests["LOCO-W"] = loco.set_params(split=True).importance(X_test, y_test).test(correction="none")
    if setting == "linear":
        tests["LOCO-W, in sample"] = _in_sample_loco_w(X, y, features, rng)
    for name, pvalues in tests.items():
        yield rates(pvalues, truth[features] > 0, setting=setting, test=name, rows=n)


def _all_features(n: int, seed: int) -> Iterator[dict]:
    X, y, truth, _ = datasets.make_linear(n, 100, random_state=seed)
    X_train, y_train, X, y = split(X, y)
    method = SobolCPI(authors_lasso(), n_cal=1, sampler="lasso", random_state=seed)
    result = method.fit(X_train, y_train).importance(X, y)
    for correction in ("linear", "none"):
        pvalues = result.test("z", correction=correction, c=y.std())
        yield rates(pvalues, truth > 0, correction=correction, rows=n)


def run_precise(options: Options) -> pd.DataFrame:
    """Sobol-CPI(1) in the linear setting. The built-in lasso affords many full runs."""
    cases = product((200, 500, 1000), range(options.pick(99, 2)))
    table = with_errors(
        repeat(options, _all_features, cases), ["correction", "rows"], ["power", "5%"]
    )
    return options.report("corrections-precise", table.sort_index())


def run(options: Options) -> pd.DataFrame:
    cases = [
        *product(
            ["linear"],
            options.pick((200, 500, 1000), (1000,)),
            range(options.pick(25, 2)),
            [options.pick(8, 4)],
        ),
        *product(
            ["polynomial"],
            options.pick((1000, 3000), (1000,)),
            range(options.pick(8, 1)),
            [options.pick(5, 2)],
        ),
    ]
    table = with_errors(
        repeat(options, _once, cases), ["setting", "test", "rows"], ["power", "5%"]
    ).sort_index()
    options.report("corrections", table)
    plotted = table.drop("Sobol-CPI(1), linear, bootstrap", level="test").rename(
        columns=lambda name: name.replace("5%", "type-I error")
    )
    panels = [
        Panel(plotted.loc[setting], value, setting, "x", level)
        for setting in ("linear", "polynomial")
        for value, level in (("power", None), ("type-I error", 0.05))
    ]
    save_figure(options, "corrections", panels, columns=2)
    return table
