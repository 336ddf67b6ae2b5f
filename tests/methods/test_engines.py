"""One seed gives one answer."""

import pickle

import cloudpickle
import numpy as np
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sobol_cpi import CPI, SobolCPI, conditional_importance, datasets

from tests.helpers import (
    assert_identical,
    assert_same,
    halves,
    linear_halves,
    mixed_frame,
    run,
    smooth,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore:The model does no better",
    "ignore:The sampler's fit",
    "ignore:With under 10",
    "ignore:Most test rows",
)

COLUMNS = {
    "plain": lambda x: x,
    "constant": lambda x: 0 * x + 2,
    "tied": np.round,
    "whole": lambda x: np.round(20 * x),
    "binary": lambda x: x > 0.3,
    "skewed": lambda x: np.exp(1.5 * x),
    "missing": lambda x: np.where(np.arange(len(x)) % 7, x, np.nan),
    "huge": lambda x: 1e12 * x,
}
ORDERS = [np.ascontiguousarray, np.asfortranarray, lambda X: np.repeat(X, 2, axis=1)[:, ::2]]


@settings(max_examples=80)
@given(
    st.integers(0, 999),
    st.lists(st.sampled_from(sorted(COLUMNS)), min_size=1, max_size=5),
    st.sampled_from([10, 40, 240]),
    st.sampled_from([np.float64, np.float32]),
    st.sampled_from(ORDERS),
    st.sampled_from(["auto", "ridge", "lasso", "gaussian"]),
    st.sampled_from([SobolCPI, CPI]),
    st.booleans(),
)
def test_the_engines_agree(seed, kinds, rows, dtype, order, sampler, method, grouped):
    base, y, *_ = datasets.make_linear(rows, len(kinds), random_state=seed)
    X = order(
        np.column_stack([COLUMNS[kind](x) for kind, x in zip(kinds, base.T, strict=True)]).astype(
            dtype
        )
    )
    X_train, _, X, y = halves(X, y)
    features = {"ends": [0, -1], "first": [0]} if grouped else None

    def model(X):
        return np.sin(
            np.nan_to_num(X.astype(float) / np.where(np.array(kinds) == "huge", 1e12, 9), nan=1)
        ).sum(axis=1)

    options = {"method": method, "sampler": sampler, "features": features, "random_state": seed}
    rust = run(model, np.ascontiguousarray(X_train), np.ascontiguousarray(X), y, **options)
    assert np.isfinite(rust.importance).all()
    assert_same(
        run(model, X_train, X, y, engine="numpy", **options),
        rust,
        1e-9 if dtype is np.float64 else 1e-5,
    )


@pytest.mark.parametrize("loss", ["brier", "log_loss", "zero_one"])
def test_the_engines_agree_for_a_classifier(loss):
    X_train, y_train, X, y = linear_halves()
    model = LogisticRegression().fit(X_train, np.digitize(y_train, [-1, 1]))
    y = np.digitize(y, [-1, 1])
    expected = run(model, X_train, X, y, loss=loss, engine="numpy")
    for engine in ("auto", "predict"):
        assert_same(run(model, X_train, X, y, loss=loss, engine=engine), expected)


@pytest.mark.parametrize("cross_fitted", [False, True])
def test_threads_change_no_bit_of_the_draws(cross_fitted):
    # Enough rows for one feature's fit to be shared among threads.
    X_train, _, X, y = halves(*mixed_frame(44_000))
    options = {"X_train": None if cross_fitted else X_train, "n_cal": 1, "random_state": 0}
    results = [conditional_importance(smooth, X, y, n_threads=n, **options) for n in (1, 2, 5)]
    assert_identical(results[0], results[1])
    assert_identical(results[0], results[2])


@pytest.mark.parametrize("model", [Ridge(), HistGradientBoostingRegressor(max_iter=10)], ids=str)
def test_threads_change_no_bit_of_a_shortcut(model):
    X, y, *_ = datasets.make_linear(5000, 40, random_state=0)
    X[:, :3] = np.exp(X[:, :3])
    X_train, y_train, X, y = halves(X, y)
    results = [run(model.fit(X_train, y_train), X_train, X, y, n_threads=n) for n in (1, 2, 5)]
    assert results[0].diagnostics["route"] != "predict"
    assert_identical(results[0], results[1])
    assert_identical(results[0], results[2])


@pytest.mark.parametrize("megabytes", [0.01, 0.5, 4])
@pytest.mark.parametrize("has_shortcut", [False, True])
def test_the_batch_size_changes_no_bit(megabytes, has_shortcut):
    frame, y = mixed_frame(300)
    X_train, y_train, X, y = halves(frame.astype({"colour": "category"}), y)
    trees = HistGradientBoostingRegressor(max_iter=5).fit(X_train, y_train)
    method = SobolCPI(trees if has_shortcut else smooth, n_cal=3, random_state=0).fit(X_train)
    expected = method.importance(X, y)
    with sklearn.config_context(working_memory=megabytes):
        found = method.importance(X, y)
    assert_identical(found, expected)
    assert np.array_equal(found.test("rank"), expected.test("rank"))


@pytest.mark.parametrize("cross_fitted", [False, True])
def test_engines_workers_and_subsets_agree_on_a_mixed_table(cross_fitted):
    X_train, _, X, y = halves(*mixed_frame(2400))
    options = {"X_train": None if cross_fitted else X_train, "n_cal": 2, "random_state": 0}
    expected = conditional_importance(smooth, X, y, **options)
    assert_same(conditional_importance(smooth, X, y, engine="numpy", **options), expected)
    assert_identical(conditional_importance(smooth, X, y, n_jobs=2, **options), expected)
    subset = conditional_importance(smooth, X, y, features=["incomplete", "colour"], **options)
    np.testing.assert_allclose(
        subset.loss_differences, expected.loss_differences[:, [4, 1]], atol=1e-11
    )


@pytest.mark.parametrize("engine", ["auto", "numpy"])
def test_a_fitted_sampler_survives_pickling(engine):
    X_train, _, X, y = halves(*mixed_frame())
    method = SobolCPI(smooth, engine=engine, random_state=0).fit(X_train)
    assert_identical(
        pickle.loads(cloudpickle.dumps(method)).importance(X, y), method.importance(X, y)
    )


@pytest.mark.parametrize("sampler", ["auto", "ridge", "lasso", "gaussian"])
@pytest.mark.parametrize("cross_fitted", [False, True])
def test_the_choice_of_features_changes_nothing(sampler, cross_fitted):
    X_train, y_train, X, y = linear_halves()
    model = Ridge().fit(X_train, y_train)
    options = {"X_train": None if cross_fitted else X_train, "sampler": sampler, "random_state": 0}
    everything = conditional_importance(model, X, y, **options)
    subset = conditional_importance(model, X, y, features=[4, "x1"], **options)
    assert subset.feature_names == ["x4", "x1"]
    np.testing.assert_allclose(
        subset.loss_differences, everything.loss_differences[:, [4, 1]], atol=1e-11
    )


@pytest.mark.parametrize("make", [int, np.int64, np.random.default_rng, np.random.RandomState])
def test_every_kind_of_seed(make):
    X_train, y_train, X, y = linear_halves()
    first, again, other = (
        run(Ridge().fit(X_train, y_train), X_train, X, y, random_state=make(s)) for s in (1, 1, 2)
    )
    assert_identical(first, again)
    assert not np.array_equal(first.importance, other.importance)
