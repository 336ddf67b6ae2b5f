"""What `SobolPruner` keeps, and what its path says of the cost."""

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import Lasso, LinearRegression, Ridge
from sklearn.model_selection import KFold, cross_val_predict
from sobol_cpi import SobolPruner

RUN = {"random_state": 0, "cv": 3}
TREES = LGBMRegressor(n_estimators=30, learning_rate=0.2, num_leaves=8, verbose=-1, n_jobs=1)


def table(rows=1500, noise=6, seed=0):
    """a, b and c explain 59%, 26% and 6.5% of y."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(rows, 3 + noise)))
    X.columns = [*"abc", *(f"noise{j}" for j in range(noise))]
    return X, 3 * X["a"] + 2 * X["b"] + X["c"] + rng.normal(0, 1.15, rows)


def kept(model, X, y, **options):
    return list(SobolPruner(model, **RUN | options).fit(X, y).get_feature_names_out())


@pytest.mark.parametrize(("tolerance", "expected"), [(0.01, "abc"), (0.1, "ab"), (0.99, "a")])
def test_the_tolerance_is_in_points_of_r2(tolerance, expected):
    X, y = table()
    assert kept(Ridge(), X, 1e4 * y, tolerance=tolerance) == list(expected)


def test_the_path_is_the_cross_validated_loss():
    X, y = table()
    cv = KFold(4, shuffle=True, random_state=0)
    path = SobolPruner(Ridge(), cv=cv, random_state=0).fit(X, y).path_
    assert list(path) == ["n_features", "features", "loss", "loss_increase", "std_error"]
    assert path["n_features"] == [len(names) for names in path["features"]] == [*range(9, 0, -1)]
    assert path["features"][0] == list(X)
    assert path["features"][-3:] == [list("abc"), list("ab"), ["a"]]
    # All folds agree on these sets.
    losses = [
        np.mean((y - cross_val_predict(Ridge(), X[path["features"][place]], y, cv=cv)) ** 2)
        for place in (0, -3, -2, -1)
    ]
    assert_allclose(np.take(path["loss"], [0, -3, -2, -1]), losses)
    assert_allclose(path["loss_increase"], np.subtract(path["loss"], losses[0]) / np.var(y))
    assert path["std_error"][0] == 0 < min(path["std_error"][1:])


@pytest.mark.parametrize("model", [Ridge(), Lasso(0.01), TREES], ids=["both", "lasso", "one"])
@pytest.mark.parametrize("copy", [lambda c: c, lambda c: (0.17 * c).round(2)])
def test_one_of_two_copies_stays_whichever_the_model_reads(model, copy):
    X, y = table(noise=20)
    X = X.assign(a2=copy(X["a"]), b2=copy(X["b"]), c2=copy(X["c"]))
    pruner = SobolPruner(model, **RUN).fit(X, y)
    assert sorted(name[0] for name in pruner.get_feature_names_out()) == list("abc")


def test_a_signal_that_is_spread_over_many_copies_stays():
    """Ridge relies on each of the copies less than on the noise."""
    X, y = table(rows=600, noise=120)
    copies = pd.DataFrame({f"c{j}": X["c"] for j in range(150)})
    names = kept(Ridge(), pd.concat([X, copies], axis=1), y, tolerance=0)
    assert {"a", "b"} < set(names)
    assert sum(name.startswith("c") for name in names) == 1


def test_columns_that_matter_only_together_stay():
    X, _ = table()
    y = np.sign(X["a"] * X["b"]) + X["c"]
    assert kept(LGBMRegressor(n_estimators=60, verbose=-1, n_jobs=1), X, y) == list("abc")


def test_a_column_that_the_model_overfits_goes_before_a_weak_one():
    X, _ = table(rows=2000, noise=0)
    rng = np.random.default_rng(1)
    X["id"] = pd.Categorical(rng.integers(60, size=2000))
    y = X["a"] + 0.25 * np.sign(X["b"]) + rng.normal(size=2000)
    model = LGBMRegressor(n_estimators=50, min_data_per_group=5, cat_smooth=1, verbose=-1, n_jobs=1)
    path = SobolPruner(model, **RUN).fit(X.drop(columns="c"), y).path_
    assert path["features"][1] == ["a", "b"]


@pytest.mark.filterwarnings("ignore:The model does no better")
def test_no_row_chooses_the_columns_that_it_judges():
    """Among so many noise columns, those chosen on all rows would seem to explain much of y."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(150, 600)), rng.normal(size=150)
    pruner = SobolPruner(Ridge(300), **RUN).fit(X, y)
    assert min(pruner.path_["loss"]) > 0.95 * np.var(y)
    assert pruner.support_.any()


def test_the_stated_cost_covers_the_true_one():
    slopes, scores = 0.7 ** np.arange(12), []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(400, 12))
        y = X @ slopes + rng.normal(size=400)
        pruner = SobolPruner(LinearRegression(), tolerance=0.02, random_state=seed).fit(X, y)
        own, full = np.zeros(12), LinearRegression().fit(X, y).coef_
        own[pruner.support_] = LinearRegression().fit(pruner.transform(X), y).coef_
        true = (np.sum((own - slopes) ** 2) - np.sum((full - slopes) ** 2)) / (1 + slopes @ slopes)
        place = pruner.path_["n_features"].index(pruner.support_.sum())
        stated, error = (pruner.path_[key][place] for key in ("loss_increase", "std_error"))
        scores.append((true, abs(true - stated) <= 2 * error))
    cost, coverage = np.mean(scores, axis=0)
    assert 0 < cost < 0.02
    assert coverage >= 0.85


def test_features_that_must_stay():
    X, y = table()
    assert kept(Ridge(), X, y, keep=["noise0", -1]) == [*"abc", "noise0", "noise5"]
    assert kept(Ridge(), X, y, keep="noise0", tolerance=0.99) == ["noise0"]
    assert kept(Ridge(), X, y, keep=X.columns) == list(X)
    assert kept(Ridge(), X, y, features=["c", "noise0"]) == list(X.drop(columns="noise0"))
    # A column that must stay makes its copy needless.
    assert kept(Ridge(), X.assign(own=X["a"]), y, keep=["own"]) == ["b", "c", "own"]


def test_sets_stay_or_go_together():
    X, y = table()
    sets = {"bureau": ["c", "noise0"], "survey": ["noise1", "noise2"]}
    pruner = SobolPruner(Ridge(), features=sets, **RUN).fit(X, y)
    assert list(pruner.get_feature_names_out()) == [*"abc", "noise0"]
    assert pruner.path_["n_features"][0] == 7
    assert pruner.path_["features"][-3] == ["a", "b", "bureau"]
    for keep in (["survey"], ["noise2"]):
        assert kept(Ridge(), X, y, features=sets, keep=keep) == list(X.columns[:6])


def test_one_seed_gives_one_path_for_any_workers_and_engine():
    X, y = table(rows=500, noise=5)
    first, *others = (
        SobolPruner(TREES, **RUN, **options).fit(X, y).path_
        for options in ({}, {"n_jobs": 2, "n_threads": 1}, {"engine": "predict"})
    )
    assert others == [first, first]


class Recorder(RegressorMixin, BaseEstimator):
    """Ridge, which notes the rows of each fit and of each call. It gets them from the index."""

    seen = None

    def fit(self, X, y):
        self.ridge_, self.rows_ = Ridge().fit(X, y), X.index.to_numpy()
        return self

    def predict(self, X):
        Recorder.seen.append((self.rows_, X.index.to_numpy()))
        return self.ridge_.predict(X)


@pytest.mark.parametrize("argument", ["groups", "time"])
def test_groups_and_time_bind_the_ranking_as_well_as_the_folds(argument, monkeypatch):
    X, y = table(rows=600, noise=1)
    labels = np.random.default_rng(0).integers(60, size=600)
    monkeypatch.setattr(Recorder, "seen", [])
    pruner = SobolPruner(Recorder(), **RUN).fit(X, y, **{argument: labels})
    assert pruner.support_[:3].all()
    for trained, tested in Recorder.seen:
        assert not np.isin(labels[tested], labels[trained]).any()
        assert argument == "groups" or labels[trained].max() < labels[tested].min()


def test_the_plot_marks_the_chosen_set():
    pruner = SobolPruner(Ridge(), loss="r2", **RUN).fit(*table())
    (ax,) = pruner.plot().axes
    assert ax.get_title(loc="left").startswith("3 of 9 features: R² 0.91")
    assert_allclose(ax.lines[1].get_ydata(), pruner.path_["loss_increase"])
    assert list(ax.lines[-1].get_xdata()) == [3]
    assert {"0%", "1%"} <= {label.get_text() for label in ax.get_yticklabels()}
    nothing = SobolPruner(Ridge(), **RUN).fit(table()[0][["a"]], table()[1])
    assert nothing.plot().axes[0].get_title(loc="left").startswith("No smaller set")
