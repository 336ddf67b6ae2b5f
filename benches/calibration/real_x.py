"""The real-X design: real columns, and a simulated y that depends on three of them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sobol_cpi import SobolCPI

from .. import peers
from ..common import Options, real_tables, repeat, split
from .rates import rates, summary

_MAX_ROWS = 6000
_NULLS = 1000
# Targets drawn for each split of the rows. Least squares is cheap, so it gets more.
_BOOSTED_TARGETS, _TARGETS = 5, 12


def _one_split(table: str, X: np.ndarray, seed: int, with_peers: bool) -> Iterator[dict]:
    rng = np.random.default_rng([seed, *table.encode()])
    X = X[rng.permutation(len(X))[:_MAX_ROWS]]
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    methods: dict[str, SobolCPI] = {}
    for target in range(_TARGETS):
        active = np.isin(np.arange(X.shape[1]), rng.choice(X.shape[1], 3, replace=False))
        signal = np.tanh(X[:, active]).sum(axis=1)
        X_train, y_train, X_test, y_test = data = split(
            X, signal + rng.normal(0, 0.7 * signal.std(), len(X))
        )
        models = {"least squares": LinearRegression()}
        if target < _BOOSTED_TARGETS:
            models["boosted"] = HistGradientBoostingRegressor()
        for name, model in models.items():
            model.fit(X_train, y_train)
            labels = {"table": table, "model": name, "seed": seed}
            for sampler in ("auto", "ridge"):
                if sampler not in methods:
                    methods[sampler] = SobolCPI(model, sampler=sampler, random_state=seed).fit(
                        X_train
                    )
                # The sampler depends on X alone, so one fit serves every target of this split.
                method = methods[sampler]
                method._fitted = replace(method._fitted, estimator=model)
                result = method.importance(X_test, y_test)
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
