"""The real-X design: real columns, and a simulated y that depends on three of them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sobol_cpi import SobolCPI

from .. import peers
from ..common import Options, real_tables, repeat, scorer, split
from .rates import rates, summary

_MAX_ROWS = 6000
_NULLS = 1000
# Targets drawn for each split of the rows. Least squares is cheap, so it gets more.
_BOOSTED_TARGETS, _TARGETS = 5, 12
_POWER_DRAWS = 4


def sampled(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    X = X[rng.permutation(len(X))[:_MAX_ROWS]]
    return (X - X.mean(axis=0)) / X.std(axis=0)


def simulate(X: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, peers.Data]:
    active = np.isin(np.arange(X.shape[1]), rng.choice(X.shape[1], 3, replace=False))
    signal = np.tanh(X[:, active]).sum(axis=1)
    return active, split(X, signal + rng.normal(0, 0.7 * signal.std(), len(X)))


def _one_split(table: str, X: np.ndarray, seed: int, with_peers: bool) -> Iterator[dict]:
    rng = np.random.default_rng([seed, *table.encode()])
    X = sampled(X, rng)
    scorers = {
        name: scorer(split(X, X)[0], sampler=name, random_state=seed) for name in ("auto", "ridge")
    }
    for target in range(_TARGETS):
        active, data = simulate(X, rng)
        X_train, y_train, X_test, y_test = data
        models = {"least squares": LinearRegression()}
        if target < _BOOSTED_TARGETS:
            models["boosted"] = HistGradientBoostingRegressor()
        for name, model in models.items():
            model.fit(X_train, y_train)
            labels = {"table": table, "model": name, "seed": seed}
            for sampler, score in scorers.items():
                result = score(model, X_test, y_test)
                for test in ("wilcoxon", "rank"):
                    yield rates(result.test(test), active, method=f"{sampler}, {test}", **labels)
            if with_peers and target == 0 and name == "least squares":
                # Left to infer kinds, hidimstat fails on a standardised two-valued column.
                for peer, settings in (
                    (peers.hidimstat, {"feature_types": "continuous"}),
                    (peers.fippy, {}),
                ):
                    pvalues = peer(model, data, range(X.shape[1]), **settings)[1]
                    yield rates(pvalues, active, method=peer.__name__, **labels)


def study(options: Options) -> pd.DataFrame:
    cases = []
    for table, (X, _) in real_tables(options.data).items():
        splits = max(-(-_NULLS // (_BOOSTED_TARGETS * (X.shape[1] - 3))), 20)
        cases += [
            (table, np.unique(X, axis=0), seed, not options.quick)
            for seed in range(options.pick(splits, 1))
        ]
    records = repeat(options, _one_split, cases)
    return options.report("real-x", summary(records, ["table", "model", "method"]).sort_index())


def _power_once(table: str, X: np.ndarray, seed: int) -> Iterator[dict]:
    rng = np.random.default_rng([seed, 1, *table.encode()])
    X = sampled(X, rng)
    active, data = simulate(X, rng)
    model, power = HistGradientBoostingRegressor().fit(*data[:2]), {}
    for sampler in ("auto", "ridge"):
        method = SobolCPI(
            model, n_cal=1, sampler=sampler, features=np.flatnonzero(active), random_state=seed
        ).fit(data[0])
        # A row's donor follows its position, so each order of the rows gives a new draw.
        orders = (rng.permutation(len(data[3])) for _ in range(_POWER_DRAWS))
        power[sampler] = np.mean(
            [method.importance(data[2][o], data[3][o]).pvalue <= 0.05 for o in orders]
        )
    yield power | {"table": table}


def power(options: Options) -> pd.DataFrame:
    """The boosted WDBC cell again: its power is too low for `study` to give the ratio precisely."""
    X = np.unique(real_tables(None)["WDBC"][0], axis=0)
    runs = repeat(options, _power_once, (("WDBC", X, seed) for seed in range(options.pick(250, 2))))
    means = runs[["auto", "ridge"]].mean()
    ratio = means["auto"] / means["ridge"]
    error = (runs["auto"] - ratio * runs["ridge"]).sem() / means["ridge"]
    return options.report(
        "real-x-power", pd.DataFrame([{**means, "ratio": ratio, "ratio ±": error}])
    )
