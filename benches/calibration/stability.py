"""How much the discoveries on a real target depend on the seed of the draws."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd
from sobol_cpi import conditional_importance

from ..common import Options, repeat
from ..speed.jobs import posed


def _one_table(table: str, seeds: int) -> Iterator[dict]:
    model, (X_train, X, y_train, y) = posed(table, None)
    model.fit(X_train, y_train)
    results = [
        conditional_importance(model, X, y, X_train=X_train, random_state=seed)
        for seed in range(seeds)
    ]
    for test in ("wilcoxon", "rank"):
        found = [set(result.select(fdr=0.1, test=test)) for result in results]
        overlaps = [len(one & other) / len(one | other) for one, other in combinations(found, 2)]
        yield {
            "table": table,
            "test": test,
            "found": np.mean([*map(len, found)]),
            "Jaccard": np.mean(overlaps),
        }


def study(options: Options) -> pd.DataFrame:
    """One model and one split, at a false discovery rate of 10%."""
    cases = [(table, options.pick(10, 2)) for table in options.pick(("ames", "loans"), ["ames"])]
    return options.report(
        "stability", repeat(options, _one_table, cases).set_index(["table", "test"])
    )
