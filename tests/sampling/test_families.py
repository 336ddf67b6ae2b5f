"""Each family by itself: which features it gets, and what its draws keep."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sobol_cpi._backend import RUST
from sobol_cpi._data.containers import open_table
from sobol_cpi._data.data import Data
from sobol_cpi._data.schema import Feature, Schema
from sobol_cpi._runtime.parallel import Settings
from sobol_cpi._sampling.fit import assign_folds
from sobol_cpi._sampling.layout import NO_COLUMN, Layout
from sobol_cpi._sampling.sampler import make_sampler
from sobol_cpi._types import Lists

SETTINGS = Settings("auto", threads=2, workers=1, progress=False)


def opened(X):
    return Data.for_training(open_table(X, "X"), None)


def drawn(sampler, train, test, features=None, count=20):
    """By the name of each feature: its draws (columns by draws by rows), and its diagnostics."""
    test, train = opened(test), None if train is None else opened(train)
    schema = Schema.of((train or test).table, features, None)
    sampler = make_sampler(sampler, schema, 0)
    sampler = sampler.fit(train) if train else sampler.cross_fit(test)
    bound = sampler.prepare(schema.features, SETTINGS).bind(test, schema.features)
    found = {feature.name: (None, diagnostics) for feature, diagnostics in bound.fixed.items()}
    for index, feature in enumerate(bound.features):
        _, plan, (diagnostics,) = bound.plan(slice(index, index + 1))
        found[feature.name] = plan.draw(0, count, RUST, test.table), diagnostics
    return found


def table(rows, seed):
    rng = np.random.default_rng(seed)
    x, other, noise = rng.normal(size=(3, rows))
    return x, other, noise, rng


def both_sides(make, rows=4000):
    return [make(*table(rows, seed)) for seed in (0, 1)]


def test_the_layout_converts_among_table_drawn_and_design_columns():
    layout = Layout.of([Feature("a", (2,)), Feature("b", (0, 1, 2))], seed=0)
    design = SimpleNamespace(columns_by_table_column=Lists.of([[0, 4], [], [1, 2, 3]]))
    assert layout.table_columns.tolist() == [2, 0, 1, 2]
    assert layout.design_columns(design).get(1).tolist() == [0, 4, 1, 2, 3]
    assert layout.first_design_columns(design).tolist() == [1, 0, NO_COLUMN, 1]
    assert layout.first_targets(design).tolist() == [0, 3, NO_COLUMN, 5]
    assert layout.take(np.array([1])).keys == layout.keys[1]


def test_preparing_fits_only_what_is_new_and_changes_no_sampler():
    train, test = map(opened, both_sides(lambda x, z, e, _: np.c_[x, z, x + e]))
    schema = Schema.of(train.table, None, None)
    features, empty = schema.features, make_sampler("auto", schema, 0).fit(train)
    first = empty.prepare(features[:2], SETTINGS)
    stepwise = first.prepare(features, SETTINGS)
    assert [len(own) for own, _ in stepwise.fits] == [2, 1] and len(first.fits) == 1
    assert stepwise.prepare(features, SETTINGS) is stepwise
    draws = [
        sampler.bind(test, features).plan(slice(0, 3)).plan.draw(0, 2, RUST, test.table)
        for sampler in (stepwise, empty.prepare(features, SETTINGS))
    ]
    assert_allclose(*draws, atol=1e-12)


def test_each_kind_of_feature_gets_its_family():
    def make(x, other, noise, rng):
        key = rng.integers(0, 100, len(x))
        columns = {
            "linear": other + noise,
            "other": other,
            "x": x,
            "curve": x**2 + rng.normal(size=len(x)),
        }
        columns |= {
            "flag": rng.random(len(x)) < 0.3,
            "incomplete": np.where(key > 5, rng.random(len(x)), np.nan),
        }
        return pd.DataFrame(columns | {"key": key, "looked up": np.sin(key), "constant": 1})

    names = {
        name: diagnostics.sampler
        for name, (_, diagnostics) in drawn("auto", *both_sides(make)).items()
    }
    assert names["linear"] in ("lasso", "ridge")
    assert (names["curve"], names["flag"], names["incomplete"]) == (
        "nonlinear",
        "classes",
        "classes + nonlinear",
    )
    assert names["looked up"] == names["constant"] == "none"


def test_the_marginal_family_permutes_a_group_s_rows():
    X = np.random.default_rng(0).normal(size=(50, 3))
    draws, _ = drawn(None, X, X, {"pair": [0, 2]})["pair"]
    for draw in draws.transpose(1, 2, 0):
        assert_array_equal(np.unique(draw, axis=0), np.unique(X[:, [0, 2]], axis=0))
    assert (draws[0] == X[:, 0]).mean() < 0.05


@pytest.mark.parametrize("sampler", ["ridge", "lasso", "gaussian"])
def test_the_linear_family_keeps_the_slope_and_the_noise(sampler):
    train, test = both_sides(lambda x, other, noise, rng: np.c_[2 * x + 0.5 * noise, x])
    (draws,), diagnostics = drawn(sampler, train, test)["x0"]
    assert (draws - 2 * test[:, 1]).std() == pytest.approx(0.5, rel=0.04)
    assert abs(np.corrcoef(draws[0] - 2 * test[:, 1], test[:, 0] - 2 * test[:, 1])[0, 1]) < 0.05
    assert diagnostics.explained == pytest.approx(4 / 4.25, abs=0.01)
    assert np.allclose(draws.mean(axis=1), test[:, 0].mean()) == (sampler != "gaussian")


@pytest.mark.parametrize("is_cross_fitted", [False, True])
def test_the_flexible_family_follows_an_interaction_and_a_changing_spread(is_cross_fitted):
    def centre(x, other):
        return 4.0 * ((x > 0) == (other > 0))

    train, test = both_sides(
        lambda x, other, noise, rng: np.c_[
            centre(x, other) + 0.3 * np.exp(x / 2) * noise, x, other
        ],
        8000,
    )
    (draws,), _ = drawn("auto", None if is_cross_fitted else train, test)["x0"]
    _, x, other = test.T
    scaled = np.abs(draws - centre(x, other)) / (0.3 * np.exp(x / 2))
    for rows in (x < -1, x > 1):
        assert np.median(scaled[:, rows]) == pytest.approx(0.674, rel=0.25)


def test_the_flexible_family_draws_classes_with_their_probabilities():
    def chances(x):
        odds = np.exp([0 * x, 2 * x, 1 - x**2])
        return odds / odds.sum(axis=0)

    def make(x, other, noise, rng):
        labels = np.array(list("abc"))[(chances(x).cumsum(axis=0) < rng.random(len(x))).sum(axis=0)]
        return pd.DataFrame({"label": pd.Categorical(labels), "x": x})

    train, test = both_sides(make)
    (draws,), _ = drawn("auto", train, test, count=400)["label"]
    shares = np.array([(draws == code).mean(axis=0) for code in range(3)])
    assert np.abs(shares - chances(test["x"].to_numpy())).mean() < 0.03
    assert_allclose(
        shares.mean(axis=1), test["label"].value_counts(sort=False) / len(test), atol=0.003
    )


def test_rare_levels_come_from_similar_rows():
    train, test = both_sides(
        lambda x, other, noise, rng: pd.DataFrame(
            {"zip": pd.Categorical(np.round(60 * x + 6 * noise), np.arange(-300.0, 300)), "x": x}
        ),
        600,
    )
    (draws,), _ = drawn("auto", train, test)["zip"]
    assert np.median(np.abs(draws - 300 - 60 * test["x"].to_numpy())) < 8


def test_the_flexible_family_follows_a_trend_beyond_the_training_rows():
    train, test = both_sides(
        lambda x, other, noise, rng: np.c_[x + 0.3 * np.exp(other / 2) * noise, x, other]
    )
    test[:, :2] += 8
    (draws,), diagnostics = drawn("auto", train, test)["x0"]
    assert diagnostics.sampler == "nonlinear"
    assert (draws - test[:, 1]).std() == pytest.approx((test[:, 0] - test[:, 1]).std(), rel=0.1)


def test_a_user_s_sampler_never_draws_the_rows_that_it_was_fitted_on():
    class Remembering:
        def fit(self, X):
            self.seen = X[:, 0]

        def sample(self, X, columns, rng):
            return X[:, 0] + 1000 * np.isin(X[:, 0], self.seen) + len(self.seen)

    X = np.arange(50.0)[:, None] + 0.5
    assert_array_equal(drawn(Remembering(), None, X, count=1)["x0"][0][0, 0], X[:, 0] + 40)
    assert np.bincount(assign_folds(52, 0)).tolist() == [11, 11, 10, 10, 10]
