"""The pipeline against `reference.conditional_importance`, with which it shares no code."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.tree import DecisionTreeRegressor
from sobol_cpi import conditional_importance, datasets, reference
from sobol_cpi._runtime.seeds import derive, resolve_seed

from tests.helpers import halves

MODELS = {
    "linear shortcut": lambda X, y: Ridge().fit(X, y),
    "tree shortcut": lambda X, y: DecisionTreeRegressor(max_depth=3, random_state=0).fit(X, y),
    "function": lambda X, y: lambda X: np.sin(X[:, 0]) * X[:, -1],
}


def permutations_of_the_pipeline(seed, features, draws, rows):
    keys = np.array([derive(resolve_seed(seed), [j]) for j in range(features)], np.uint64)
    numbers = np.tile(np.arange(1.0 * rows), (features, 1))
    return reference.permute_residuals(0 * numbers, numbers, keys, 0, draws).astype(int)


@pytest.mark.filterwarnings("ignore:The model does no better", "ignore:The sampler's fit")
@settings(max_examples=60)
@given(
    st.integers(0, 999),
    st.integers(1, 6),
    st.sampled_from([30, 100, 400]),
    st.sampled_from([1, 2, 10]),
    st.sampled_from(sorted(MODELS)),
)
def test_the_rust_pipeline_gives_the_numbers_of_the_page(seed, columns, rows, n_cal, kind):
    X, y, *_ = datasets.make_linear(rows, columns, random_state=seed)
    X_train, y_train, X, y = halves(X * 10.0 ** np.arange(-2, columns - 2) + 0.001, y)
    model = MODELS[kind](X_train, y_train)
    options = {"X_train": X_train, "n_cal": n_cal}
    found = conditional_importance(
        model, X, y, sampler=LinearRegression(), random_state=seed, **options
    )
    permutations = permutations_of_the_pipeline(seed, columns, n_cal, len(X))
    expected = reference.conditional_importance(
        getattr(model, "predict", model), X, y, permutations=permutations, **options
    )
    assert (found.diagnostics["route"] == "predict") == (kind == "function")
    for name in ("importance", "std_error", "loss_differences"):
        assert_allclose(
            getattr(found, name), getattr(expected, name), atol=1e-9 * found.baseline_loss
        )
    assert_allclose(found.pvalue, expected.pvalue, rtol=1e-6)


def test_the_page_estimates_the_true_indices():
    X, y, truth, function = datasets.make_nonlinear(20_000, 6, random_state=0)
    X_train, _, X, y = halves(X, y)
    found = reference.conditional_importance(function, X, y, X_train=X_train, random_state=0)
    assert found.importance == pytest.approx(truth, rel=0.12)
    assert (found.pvalue < 1e-9).tolist() == (truth > 0).tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.zeros(3)}, "one value a row"),
        ({"X_train": np.full((9, 2), np.nan)}, "finite"),
        ({"permutations": np.zeros((2, 10, 8), int)}, "must permute"),
    ],
)
def test_the_page_refuses_bad_input(change, message):
    arguments = {"X": np.eye(8, 2), "y": np.zeros(8), "X_train": np.eye(9, 2)} | change
    with pytest.raises(ValueError, match=message):
        reference.conditional_importance(lambda X: X[:, 0], **arguments)
