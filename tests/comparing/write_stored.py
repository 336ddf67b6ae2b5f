"""Write what the installed release's `to_dict` gives, for later releases to be tested on.

Usage: python tests/comparing/write_stored.py RELEASE. It uses only what every release offers.
"""

import json
import sys
from pathlib import Path

import numpy as np
import sobol_cpi
from sklearn.linear_model import LinearRegression, LogisticRegression

FOLDER = Path(__file__).with_name("stored")
ROWS, GROUP_SIZE = 1500, 25


def table(seed, slopes=(2, 1, 0.5, 0)):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(ROWS, 4))
    return X, X @ slopes + rng.normal(size=ROWS)


def result(name, X, y):
    X_train, y_train = table(0)
    model, options, by_row = LinearRegression().fit(X_train, y_train), {"random_state": 0}, {}
    if name == "explanation":
        return sobol_cpi.explain(model, X, y, X_train=X_train, **options)
    if name == "groups":
        method, groups = sobol_cpi.SobolCPI(model, **options), np.arange(ROWS) // GROUP_SIZE
        return sobol_cpi.cross_importance(method, X, y, groups=groups)
    if name == "weights":
        by_row["sample_weight"] = 1 + np.arange(ROWS) % 2
    if name == "log-loss":
        y_train, y, options["loss"] = y_train > 0, y > 0, "log_loss"
        model = LogisticRegression().fit(X_train, y_train)
    method = getattr(sobol_cpi, name if name.isupper() else "SobolCPI")
    return method(model, **options).fit(X_train, y_train).importance(X, y, **by_row)


if __name__ == "__main__":
    names = ["plain", "groups", "weights", "log-loss", "CPI", "PFI", "LOCO"]
    names += ["explanation"] * hasattr(sobol_cpi, "explain")
    lines = [f'"{name}": {json.dumps(result(name, *table(1)).to_dict())}' for name in names]
    (FOLDER / f"{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
