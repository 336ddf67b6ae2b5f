"""How much the discoveries on a real target depend on the seed of the draws."""

from itertools import combinations

import numpy as np
import pandas as pd
from sobol_cpi import conditional_importance

from ..common import Options
from ..speed.jobs import posed


def study(options: Options) -> pd.DataFrame:
    """One model and one split, at a false discovery rate of 10%."""
    rows = {}
    for table in options.pick(("ames", "loans"), ["ames"]):
        model, (X_train, X, y_train, y) = posed(table, None)
        model.fit(X_train, y_train)
        results = [
            conditional_importance(model, X, y, X_train=X_train, random_state=seed)
            for seed in range(options.pick(10, 2))
        ]
        for test in ("wilcoxon", "rank"):
            found = [set(result.select(fdr=0.1, test=test)) for result in results]
            overlaps = [
                len(one & other) / len(one | other) for one, other in combinations(found, 2)
            ]
            rows[table, test] = {"found": np.mean([*map(len, found)]), "Jaccard": np.mean(overlaps)}
    return options.report("stability", pd.DataFrame(rows).T)
