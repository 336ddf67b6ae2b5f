"""False positives among the nulls that go with an exposure, on real numeric columns."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from lightgbm import LGBMRegressor
from sobol_cpi import conditional_importance

from ..common import Options, real_tables, repeat, split
from .rates import rates, summary

_ROWS, _ACTIVE, _TIED, _RUNS = 4000, 3, 5, 200
# The mean of y is the exposure to this power. The models take it to be 1, so at any other power
# they gain from the nulls.
_POWERS = (1.0, 0.6)


def _once(table: str, folder: Path | None, seed: int) -> Iterator[dict]:
    rng = np.random.default_rng([seed, *table.encode()])
    X = rng.permutation(np.unique(real_tables(folder)[table][0], axis=0))[:_ROWS]
    X = rng.permutation((X - X.mean(axis=0)) / X.std(axis=0), axis=1)
    active, tied = np.tanh(X[:, :_ACTIVE]), np.tanh(X[:, _ACTIVE : _ACTIVE + _TIED])
    offset = 0.4 * tied @ rng.choice([-1, 1], _TIED) + 0.3 * rng.normal(size=len(X))
    X = sm.add_constant(X.clip(-6, 6), prepend=False)
    _, trained, _, tested = split(X, offset)
    for power in _POWERS:
        y = rng.poisson(np.exp(power * offset + 0.4 * active.sum(axis=1)))
        X_train, y_train, X_test, y_test = split(X, y)
        booster = LGBMRegressor(objective="poisson", verbose=-1, n_jobs=1)
        models = {
            "GLM": sm.GLM(y_train, X_train, sm.families.Poisson(), offset=trained).fit(),
            "LightGBM": booster.fit(X_train, y_train, init_score=trained),
        }
        for name, model in models.items():
            result = conditional_importance(
                model,
                X_test,
                y_test,
                X_train=X_train,
                offset=tested,
                loss="neg_mean_poisson_deviance",
                features=range(_ACTIVE + _TIED),
                random_state=seed,
                n_threads=1,
            )
            is_active = np.arange(_ACTIVE + _TIED) < _ACTIVE
            for test in ("wilcoxon", "rank"):
                labels = {"table": table, "power of exposure": power, "model": name, "test": test}
                yield rates(result.test(test), is_active, seed=seed, **labels)


def study(options: Options) -> pd.DataFrame:
    tables = ["white wine", "California"] if options.data else ["WDBC"]
    cases = product(tables, [options.data], range(options.pick(_RUNS, 2)))
    by = ["table", "power of exposure", "model", "test"]
    return options.report("offsets", summary(repeat(options, _once, cases), by))
