"""A new loss or test is one class or function and one entry, as docs/code-map.md shows."""

import re
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sobol_cpi._inference import tests
from sobol_cpi._losses import metrics

from tests.helpers import assert_same, linear_halves, run

X_train, y_train, X, y = linear_halves()
MODEL = Ridge().fit(X_train, y_train)


@pytest.fixture(autouse=True)
def extended():
    """Run the map's two examples among the names of their modules, and then undo them."""
    page = (Path(__file__).parents[2] / "docs" / "code-map.md").read_text(encoding="utf-8")
    loss, test = re.findall(r"^```py\n(.*?)^```", page, re.S | re.M)
    exec(loss, vars(metrics) | {"np": np, "LossOfNumbers": metrics.SquaredError.__base__})
    exec(test, dict(vars(tests)))
    yield
    del metrics.METRICS["log_cosh"], tests.TESTS["t"]


def test_a_new_loss_gives_the_numbers_of_the_same_function():
    found = run(MODEL, X_train, X, y, loss="log_cosh")
    assert found.diagnostics["route"] == "linear"
    assert_same(found, run(MODEL, X_train, X, y, loss=lambda y, p: np.log(np.cosh(y - p))))


def test_a_new_test_is_offered_everywhere():
    result = run(MODEL, X_train, X, y, test="t")
    assert result.select(fwer=0.01) == ["x1", "x0"] and "(t test)" in repr(result)
    assert np.array_equal(run(MODEL, X_train, X, y).test("t"), result.pvalue)
