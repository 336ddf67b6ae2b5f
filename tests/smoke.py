"""Run every Rust kernel through the public interface, to check a wheel on its own platform.

It needs nothing but the package and its required dependencies: `python tests/smoke.py`.
"""

import sys
import warnings

import numpy as np
from scipy import sparse
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import Lasso, Ridge
from sklearn.neural_network import MLPRegressor
from sobol_cpi import _native, conditional_importance, explain, hierarchical_importance


def assert_finds_the_first_column(model, X, y, **options):
    half = len(y) // 2
    if hasattr(model, "fit"):
        model.fit(X[:half], y[:half])
    result = conditional_importance(
        model, X[half:], y[half:], X_train=X[:half], random_state=0, **options
    )
    assert result.importance.argmax() == 0, result
    assert result.pvalue[0] < 0.01, result


def run_jobs():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 5))
    y = 2 * X[:, 0] + rng.normal(size=2000)
    assert_finds_the_first_column(Ridge(), X, y)
    assert_finds_the_first_column(Ridge(), X, y, groups=np.arange(1000) // 4, engine="predict")
    assert_finds_the_first_column(
        MLPRegressor(hidden_layer_sizes=[8], solver="lbfgs", random_state=0), X, y
    )
    found = hierarchical_importance(Ridge().fit(X, y), X, y, random_state=0)
    assert ("x0",) in found.select(), found
    report = explain(lambda X: X[:, 0], rng.normal(size=(500, 12)), random_state=0)
    assert report.share[0] > 0.9, report
    assert report.direction[0] == "rises", report

    # Skewed, counted and missing values, and stores with two rows each in the test set.
    store = rng.integers(500, size=2000)
    level = rng.normal(size=500)[store]
    mixed = np.c_[X[:, 0] + level, np.exp(X[:, 1]), rng.poisson(30, 2000), X[:, 2] > 0, store]
    mixed[::7, 1] = np.nan
    labels, kinds = y + level > 0, {4: "categorical"}
    booster = HistGradientBoostingClassifier(max_iter=20)
    assert_finds_the_first_column(booster, mixed, labels, loss="roc_auc", feature_types=kinds)
    # Values that are missing only in the test rows stay where they are.
    mixed[1000::9, 0] = np.nan
    assert_finds_the_first_column(booster, mixed, labels, sampler="ridge")

    counts = sparse.csr_array(rng.poisson(0.05, (2000, 300)))
    assert_finds_the_first_column(Lasso(0.01), counts, 5 * counts[:, [0]].toarray()[:, 0] + X[:, 1])
    wide = rng.normal(size=(200, 8200))
    assert_finds_the_first_column(lambda X: X[:, 0], wide, wide[:, 0], features=range(50))


def kernels_reached(work):
    reached = set()

    def note(frame, event, called):
        if event == "c_call":
            reached.add(called.__qualname__)

    sys.setprofile(note)
    try:
        work()
    finally:
        sys.setprofile(None)
    return reached


def all_kernels():
    """Name the functions of the Rust module, and its classes' methods but for unpickling."""
    members = {name: one for name, one in vars(_native).items() if not name.startswith("_")}
    functions = {name for name, one in members.items() if not isinstance(one, type)}
    methods = {
        f"{name}.{method}"
        for name in members.keys() - functions
        for method, one in vars(members[name]).items()
        if not method.startswith("_") and method != "restore" and callable(one)
    }
    return functions | methods


def main():
    with warnings.catch_warnings(action="ignore"):
        missed = all_kernels() - kernels_reached(run_jobs)
    assert not missed, f"No job reaches {sorted(missed)}."
    print(f"All {len(all_kernels())} kernels ran.")


if __name__ == "__main__":
    main()
