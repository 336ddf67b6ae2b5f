"""The effect curves and their directions."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from sobol_cpi import _native, datasets, explain
from sobol_cpi._explaining.effects import CurveSums


@given(st.integers(1, 6), st.integers(1, 5), st.integers(1, 3), st.integers(0, 2**32))
def test_the_sums_are_those_of_a_regression_within_rows(knots, draws, outputs, seed):
    rng = np.random.default_rng(seed)
    places = (rng.integers(4 * knots - 3, size=(30, draws)) / 4).astype(np.float32)
    predictions = rng.normal(size=(30, draws, outputs)).astype(np.float32)
    weights, batches = rng.random(30), np.arange(30) % 3
    hats = (1 - np.abs(places[..., None] - np.arange(knots))).clip(0)
    both = np.dstack([hats, predictions])
    if draws > 1:
        both -= both.mean(axis=1, keepdims=True)
    expected = np.einsum("rb,r,rdk,rdl->bkl", np.eye(3)[batches], weights, both[..., :knots], both)
    found = _native.effect_sums(CurveSums(places, predictions, weights, batches, knots))
    assert_allclose(found, expected, atol=1e-5)


def assert_follows(effect, function, tolerance):
    misses = effect.effect - function(effect.values)
    assert np.ptp(misses[1:-1]) < tolerance


def test_curves_show_each_column_s_own_effect_though_the_columns_are_correlated():
    X = datasets.make_linear(6000, 5, rho=0.8, random_state=0).X
    parts = [np.tanh, lambda x: -2 * x, np.abs, lambda x: 0 * x, lambda x: 0.05 * x]
    model = lambda X: sum(part(x) for part, x in zip(parts, X.T, strict=True))  # noqa: E731
    report = explain(model, X[:3000], X_train=X[3000:], random_state=0)
    assert report.direction == ["rises", "falls", "varies", "flat", "rises"]
    for name, part in zip(report.feature_names, parts, strict=True):
        assert_follows(report.effect(name), part, 0.12)
    values, effect, *_ = report.effect("x1")
    assert np.interp(X[:3000, 1], values, effect).mean() == pytest.approx(0, abs=0.01)


def test_the_band_covers_the_mean_effect_of_an_interaction():
    covered = []
    for seed in range(12):
        X = np.random.default_rng(seed).integers(5, size=(10_000, 2)).astype(float)
        report = explain(lambda X: X[:, 0] * X[:, 1], X[:400], X_train=X[400:], random_state=seed)
        values, _, low, high = report.effect("x0")
        truth = 2 * (values - X[:400, 0].mean())
        covered.append((low <= truth) & (truth <= high))
        assert (high - low).max() < 1.5
    assert np.mean(covered) >= 0.85


@pytest.mark.parametrize("library", [pd, pl])
def test_levels_dates_and_missing_values_get_their_own_effects(library):
    rng = np.random.default_rng(0)
    colours = [["red", "green", "blue", None][k] for k in rng.integers(4, size=2000)]
    days = np.datetime64("2024-01-01", "ms") + rng.integers(300, size=2000) * np.timedelta64(1, "D")
    income = np.where(rng.random(2000) < 0.2, np.nan, rng.random(2000))
    X = library.DataFrame({"colour": colours, "income": income, "day": days, "flag": income > 2})
    worth = {"red": 0.0, "green": 1.0, "blue": 3.0}

    def model(X):
        elapsed = (X["day"].to_numpy() - days.min()) / np.timedelta64(300, "D")
        levels = np.array([worth.get(cell, -2.0) for cell in X["colour"].to_list()])
        return levels + np.nan_to_num(X["income"].to_numpy(), nan=4) - elapsed

    report = explain(model, X, random_state=0)
    assert report.direction == ["varies", "rises", "falls", "flat"]
    found = dict(zip(*report.effect("colour")[:2], strict=True))
    assert {level: round(found[level] - found["red"], 4) for level in found} == worth | {None: -2}
    values, effect, *_ = report.effect("income")
    assert np.isnan(values[-1])
    assert effect[-1] - effect[0] == pytest.approx(4, abs=0.02)
    assert report.effect("day").values[0].year == 2024
    assert report.to_dict()["effects"][2]["values"][0].startswith("2024-01")


def test_every_level_of_a_large_category_has_an_effect():
    rng = np.random.default_rng(0)
    worth, store = rng.normal(size=300), rng.integers(300, size=12_000)
    X = np.c_[store, rng.normal(size=12_000)]
    model = lambda X: worth[X[:, 0].astype(int)] + X[:, 1]  # noqa: E731
    report = explain(model, X[:4000], X_train=X[4000:], feature_types={0: "categorical"})
    values, effect, *_ = report.effect("x0")
    assert np.ptp(effect - worth[values.astype(int)]) < 1e-3
    assert len(values) == 300
    assert report.share == pytest.approx([0.5, 0.5], abs=0.05)


def test_a_column_that_others_fix_shows_its_curve_alone_and_says_so():
    a, b = np.random.default_rng(0).normal(size=(2, 4000))
    X = pd.DataFrame({"a": a, "b": b, "sum": a + b})
    report = explain(lambda X: X["sum"] + X["a"], X[:2000], X_train=X[2000:])
    assert report.diagnostics["features"]["sum"]["curve"] == "alone"
    assert_follows(report.effect("sum"), lambda value: 1.5 * value, 0.7)
    assert set(report.stand_ins[2]) == {"a", "b"}
    assert "(rises)" in str(report)
    assert "plain average at each value" in report.to_html()


def test_a_one_hot_group_has_an_effect_for_each_column():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(np.eye(3)[rng.integers(3, size=900)], columns=[*"abc"]).assign(
        x=rng.random(900)
    )
    report = explain(lambda X: X @ [0, 1, 5, 1], X, features={"kind": [*"abc"], "x": "x"})
    values, effect, *_ = report.effect("kind")
    assert values.tolist() == [*"abc"]
    assert_allclose(effect - effect[0], [0, 1, 5], atol=1e-4)


def test_each_class_has_a_curve():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 2))
    model = lambda X: special.softmax(X[:, :1] * [-2, 0, 2], axis=1)  # noqa: E731
    y = (model(X).cumsum(axis=1) < rng.random((2000, 1))).sum(axis=1)
    report = explain(model, X, y, random_state=0)
    values, effect, *_ = report.effect("x0")
    assert np.ptp(effect - model(values[:, None]), axis=0).max() < 0.06
    assert report.diagnostics["outputs"] == ["0", "1", "2"]
    assert report.direction == ["varies", "flat"]
    assert report.share == pytest.approx([report.total, 0], abs=0.015)


def test_a_monotone_model_gets_a_monotone_curve_though_its_rows_respond_unequally():
    x, z = np.random.default_rng(0).normal(size=(2, 400))
    X = np.c_[x + z, z]
    report = explain(lambda X: -np.tanh(3 * X[:, 0]) * np.exp(2 * X[:, 1]), X, random_state=0)
    assert (np.diff(report.effect("x0").effect) <= 1e-9).all()
