"""Data and comparisons that several test files use."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sobol_cpi import PFI, SobolCPI, datasets

# Release 1.6 takes no names from a recent polars frame, cannot split an Arrow table, and calls an
# estimator without tags unfitted.
IS_OLD_SCIKIT_LEARN = sklearn.__version__.startswith("1.6.")
CATBOOST = {
    "iterations": 15,
    "depth": 3,
    "learning_rate": 0.4,
    "verbose": 0,
    "thread_count": 1,
    "allow_writing_files": False,
}


def skip_if_scikit_learn_cannot_select_from(frame):
    """Older releases cannot pick columns by name from a recent polars frame."""
    try:
        make_column_transformer(("passthrough", ["size"])).fit(frame)
    except AttributeError:
        pytest.skip("this scikit-learn does not know this polars")


def halves(X, y):
    middle = len(y) // 2
    return X[:middle], y[:middle], X[middle:], y[middle:]


def linear_halves(rows=400, columns=6, seed=0):
    """Columns 0 and 1 matter."""
    X = datasets.make_linear(rows, columns, random_state=seed).X
    return halves(X, X[:, 0] + 2 * X[:, 1] + np.random.default_rng(seed).normal(0, 0.5, rows))


def mixed_frame(rows=600, seed=0):
    """`size`, `colour` and `flag` matter."""
    rng = np.random.default_rng(seed)
    size = rng.normal(size=rows)
    frame = pd.DataFrame(
        {
            "size": size,
            "colour": np.array(["red", "green", "blue"])[
                np.digitize(size + rng.normal(size=rows), [-0.6, 0.6])
            ],
            "flag": rng.random(rows) < 0.4,
            "count": rng.poisson(np.exp(2.5 + 0.3 * size)),
            "incomplete": np.where(rng.random(rows) < 0.2, np.nan, size + rng.normal(size=rows)),
        }
    )
    y = size + 2 * (frame["colour"] == "green") + 1.5 * frame["flag"] + rng.normal(0, 0.3, rows)
    return frame, y.to_numpy()


def smooth(frame):
    """Unlike trees, which hide all but the largest changes, this shows the last bit of a draw."""
    numbers = frame[["size", "count", "incomplete"]].fillna(0.5).to_numpy(float)
    return np.sin(numbers).sum(axis=1) + 2 * (frame["colour"] == "green") + frame["flag"]


def run(model, X_train, X, y, method=SobolCPI, **options):
    return method(model, **{"random_state": 0} | options).fit(X_train).importance(X, y)


def assert_same(left, right, tolerance=1e-9):
    assert left.feature_names == right.feature_names
    assert_allclose(
        left.importance, right.importance, rtol=0, atol=tolerance * abs(right.baseline_loss)
    )
    for test in ("wilcoxon", "sign", "rank"):
        assert_allclose(left.test(test), right.test(test), rtol=1e-6, atol=1e-12)


def assert_identical(left, right):
    assert np.array_equal(left.loss_differences, right.loss_differences)
    assert np.array_equal(left.pvalue, right.pvalue, equal_nan=True)


def by_name(result, member="importance"):
    return dict(zip(result.feature_names, getattr(result, member), strict=True))


class Spy:
    """A model that keeps a copy of everything it is given."""

    def __init__(self, function):
        self.function, self.inputs = function, []

    def predict(self, X):
        self.inputs.append(X.clone() if hasattr(X, "clone") else X.copy())
        return self.function(X)


class WholeTableSpy(Spy):
    """It takes no other number of rows than at first, so it gets the whole table for each draw."""

    def predict(self, X):
        if self.inputs and len(X) != len(self.inputs[0]):
            raise ValueError("another number of rows")
        return super().predict(X)


def assert_shortcut_agrees(
    model, train, test, y, route, tolerance=1e-9, method=SobolCPI, **options
):
    """`route` is the one expected, or None for any shortcut."""
    scorer = method(model, random_state=0, **options).fit(train)
    fast, slow = (scorer.set_params(engine=e).importance(test, y) for e in ("auto", "predict"))
    found = fast.diagnostics
    assert found["route"] == route if route else found["route"] != "predict", found["reason"]
    assert_allclose(
        fast.importance, slow.importance, rtol=0, atol=tolerance * max(slow.baseline_loss, 1e-3)
    )
    assert_allclose(
        fast.loss_differences, slow.loss_differences, rtol=0, atol=tolerance * (1 + np.ptp(y) ** 2)
    )
    if tolerance == 1e-9 and method is not PFI:
        assert_same(fast, slow)
    return fast
