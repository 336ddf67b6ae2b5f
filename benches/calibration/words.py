"""Sparse word counts, of which 30 in 50,000 matter."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from sobol_cpi import conditional_importance

from .. import large
from ..common import Options, repeat, split


def _once(documents: int, seed: int) -> Iterator[dict]:
    X, y, model, active = large.words(documents, np.random.default_rng([seed, 6]))
    X_train, y_train, X, y = split(X, y)
    model.fit(X_train, y_train)
    result = conditional_importance(model, X, y, X_train=X_train, random_state=seed, n_threads=1)
    nulls = np.setdiff1d(np.flatnonzero(model.coef_), active)
    for test in ("wilcoxon", "rank"):
        is_found = result.test(test, adjust="bh") <= 0.1
        yield {
            "test": test,
            "active found": is_found[active].sum(),
            "nulls found": is_found[nulls].sum(),
            "nulls read": len(nulls),
            "rejected at 5%": np.sum(result.test(test)[nulls] <= 0.05),
        }


def study(options: Options) -> pd.DataFrame:
    """Means over runs. Discoveries are at a false discovery rate of 10%."""
    cases = [(options.pick(20_000, 2000), seed) for seed in range(options.pick(12, 1))]
    table = repeat(options, _once, cases).groupby("test").mean()
    return options.report(
        "words", table.assign(level=table["rejected at 5%"] / table["nulls read"])
    )
