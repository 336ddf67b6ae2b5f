"""Draws follow the conditional distribution, whatever the kind of column."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.linear_model import LinearRegression
from sobol_cpi import conditional_importance

from tests.helpers import (
    Spy,
    WholeTableSpy,
    assert_same,
    by_name,
    halves,
    linear_halves,
    mixed_frame,
    run,
)


def curved(rows, seed):
    """Column 1 is a null that is a noisy curve of column 0, as is y."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 3))
    x[:, 1] = np.exp(x[:, 0] + 0.4 * x[:, 1])
    return halves(x, np.tanh(2 * x[:, 0]) + 0.2 * rng.normal(size=rows))


@pytest.mark.filterwarnings("ignore:The sampler's fit")
def test_auto_holds_its_level_where_ridge_does_not():
    rejected = {"auto": 0, "ridge": 0}
    for seed in range(40):
        X_train, y_train, X, y = curved(1600, seed)
        for sampler in rejected:
            result = run(
                LinearRegression().fit(X_train, y_train),
                X_train,
                X,
                y,
                sampler=sampler,
                features=[1],
            )
            rejected[sampler] += result.pvalue[0] <= 0.05
    assert rejected["auto"] <= 5 < 20 <= rejected["ridge"]


@pytest.mark.parametrize("sampler", ["ridge", LinearRegression()], ids=str)
def test_a_doubtful_and_significant_feature_is_named_once(sampler):
    X_train, y_train, X, y = curved(2000, 0)
    model = LinearRegression().fit(X_train, y_train)
    with pytest.warns(UserWarning, match="doubtful for 'x0'") as caught:
        features = run(model, X_train, X, y, sampler=sampler).diagnostics["features"]
    assert len(caught) == 1
    assert [feature["doubtful"] for feature in features.values()] == [True, True, False]
    features = run(model, X_train, X, y).diagnostics["features"]
    assert [feature["sampler"] == "nonlinear" for feature in features.values()] == [
        True,
        True,
        False,
    ]
    assert features["x0"]["explained"] == pytest.approx(1 / 1.16, abs=0.02)


@pytest.mark.parametrize("sampler", ["auto", "ridge"])
def test_independent_columns_pass_their_check(sampler):
    X = np.random.default_rng(0).normal(size=(1000, 20))
    features = run(lambda X: X[:, 0], X[:500], X[500:], X[500:, 0], sampler=sampler).diagnostics[
        "features"
    ]
    assert {feature["sampler"] for feature in features.values()} <= {"ridge", "lasso"}
    assert not any(feature["doubtful"] for feature in features.values())


def test_a_curve_with_no_correlation_is_found_in_a_wide_table():
    X = np.random.default_rng(0).normal(size=(3000, 200))
    X[:, 7] = X[:, 150] ** 2 + 0.5 * X[:, 7]
    X_train, _, X, y = halves(X, X[:, 7])
    assert run(lambda X: X[:, 7], X_train, X, y, features=[7]).importance[0] == pytest.approx(
        0.25, rel=0.2
    )


def distributions(rows):
    """Columns that depend on x, each with a numeric reading and that reading's true index."""
    rng = np.random.default_rng(0)
    x, noise, uniform = rng.normal(size=rows), rng.normal(size=rows), rng.random(rows)
    logistic = special.expit(2 * x)
    bump = special.expit(3 - 4 * x**2)
    lost = special.expit(2 * x - 2)
    three = special.softmax(np.c_[2 * x, 0 * x, -2 * x], axis=1)
    labels = np.array(list("abc"))[(three.cumsum(axis=1) < uniform[:, None]).sum(axis=1)]
    many = np.char.add("L", (np.round(30 * (x + 0.5 * noise)) + 500).astype(int).astype(str))
    return x, {
        "binary": (uniform < logistic, lambda c: 1.0 * c, np.mean(logistic * (1 - logistic))),
        "curved binary": (1.0 * (uniform < bump), lambda c: c, np.mean(bump * (1 - bump))),
        "text": (labels, lambda c: 1.0 * (c == "b"), np.mean(three[:, 1] * (1 - three[:, 1]))),
        "many levels": (many, lambda c: c.str[1:].astype(float) / 30, 0.25),
        "count": (rng.poisson(np.exp(2 + 0.5 * x)), lambda c: c, np.exp(2.125)),
        "few values": (
            rng.binomial(3, logistic),
            lambda c: c,
            np.mean(3 * logistic * (1 - logistic)),
        ),
        "missing": (
            np.where(uniform < lost, np.nan, x + noise),
            lambda c: 1.0 * c.isna(),
            np.mean(lost * (1 - lost)),
        ),
        "values between missing": (
            np.where(uniform < 0.2, np.nan, x + noise),
            lambda c: c.fillna(0),
            0.96,
        ),
        "mostly zero": (
            np.maximum(x + noise - 1, 0),
            lambda c: 1.0 * (c > 0),
            np.mean(special.ndtr(x - 1) * special.ndtr(1 - x)),
        ),
    }


@pytest.mark.parametrize("kind", distributions(1)[1])
def test_each_kind_of_column_gets_its_true_index(kind):
    x, columns = distributions(8000)
    values, reading, truth = columns[kind]
    frame = pd.DataFrame({"x": x, "c": values})
    train, _, test, y = halves(frame, reading(frame["c"]))
    result = run(lambda X: reading(X["c"]), train, test, y, features=["c"])
    assert result.importance[0] == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize("sampler", ["auto", "ridge", "gaussian", LinearRegression()], ids=str)
@pytest.mark.filterwarnings("ignore:The sampler's fit")
def test_discrete_columns_get_only_values_that_they_hold(sampler):
    frame, y = mixed_frame()
    frame["code"] = (frame["count"] * 7.0).astype("Int16").mask(frame["incomplete"] > 1.5)
    frame["rating"] = np.digitize(frame["incomplete"], [-1, 0, 1]) / 2
    frame.loc[[5, 400], "colour"] = "rare", "only in test"
    train, _, test, y = halves(frame, y)
    spy = Spy(lambda X: X["size"] + 1.5 * X["flag"] + 1.3)
    run(spy, train, test, y, sampler=sampler)
    seen = pd.concat(spy.inputs)
    assert seen.dtypes.equals(frame.dtypes)
    for name in ("colour", "flag", "count", "code", "rating"):
        assert set(test[name].dropna()) <= set(seen[name].dropna()) <= set(frame[name].dropna())


@pytest.mark.parametrize("cross_fitted", [False, True])
def test_a_positive_column_stays_positive(cross_fitted):
    X = np.random.default_rng(0).random((4000, 4))
    X_train, _, X, y = halves(X, np.log(X[:, 0]))
    options = {"X_train": None if cross_fitted else X_train, "random_state": 0}
    result = conditional_importance(lambda X: np.log(X)[:, 0], X, y, **options)
    assert result.normalized[0] == pytest.approx(1, rel=0.05)


def test_missing_values_that_training_lacks_stay_in_place():
    X_train, _, X, y = linear_halves()
    X[::5, 1] = np.nan
    spy = WholeTableSpy(lambda X: X[:, 0] + 2 * np.nan_to_num(X[:, 1]))
    assert run(spy, X_train, X, y).select(fwer=0.01) == ["x1", "x0"]
    assert (np.isnan(np.vstack(spy.inputs)).reshape(-1, *X.shape) == np.isnan(X)).all()


@pytest.mark.parametrize(
    "sampler", ["auto", "ridge", "lasso", "gaussian", LinearRegression()], ids=str
)
@pytest.mark.parametrize("columns", [8, 300])
@pytest.mark.filterwarnings("ignore:The sampler's fit")
def test_redundant_columns_get_zero_and_a_note(sampler, columns):
    X = np.random.default_rng(0).normal(size=(400, columns))
    X[:, 1], X[:, 2], X[:, 5], X[:, 6] = X[:, 0], 7.0, X[:, 3] - 2 * X[:, 4], np.nan
    X_train, _, X, y = halves(X, np.nansum(X[:, :8], axis=1))
    features = {f"x{j}": [j] for j in range(8)} | {"twins": [0, 1]}
    result = run(
        lambda X: np.nansum(X[:, :8], axis=1), X_train, X, y, sampler=sampler, features=features
    )
    assert not result.importance[:7].any()
    assert result.select(fwer=0.05) == ["twins", "x7"]
    notes = [feature["note"] for feature in result.diagnostics["features"].values()]
    assert "'x1'" in notes[0] and "constant" in notes[2] and "'x3', 'x4'" in notes[5]
    assert notes[7:] == ["", ""]


@pytest.mark.parametrize("levels", [3, 40])
def test_a_one_hot_set_warns_and_stays_one_hot_as_a_group(levels):
    rng = np.random.default_rng(0)
    frame = pd.get_dummies(rng.integers(0, levels, 2000), prefix="c", dtype=float)
    names = list(frame)
    frame["x"] = frame["c_0"] + rng.normal(size=2000)
    spy = Spy(lambda X: X[names] @ np.arange(levels))
    train, _, test, y = halves(frame, spy.function(frame))
    with pytest.warns(UserWarning, match=r"one-hot set.*features=\{'group': \['c_0'"):
        assert not run(spy, train, test, y).importance.any()
    result = run(spy, train, test, y, features={"c": names, "mixed": [*names, "x"]})
    assert (pd.concat(spy.inputs)[names].sum(axis=1) == 1).all()
    assert by_name(result)["mixed"] == pytest.approx((levels**2 - 1) / 12, rel=0.12)


def test_a_mixed_group_keeps_the_tie_between_its_columns():
    rng = np.random.default_rng(0)
    flag, x = rng.random(2000) < 0.5, rng.normal(size=2000)
    frame = pd.DataFrame(
        {"flag": flag, "value": 10 * flag + x + 0.1 * rng.normal(size=2000), "x": x}
    )
    spy = Spy(lambda X: X["value"])
    train, _, test, y = halves(frame, frame["value"])
    assert run(spy, train, test, y, features={"g": ["flag", "value"]}).importance[
        0
    ] == pytest.approx(25, rel=0.1)
    seen = pd.concat(spy.inputs)
    assert (seen["value"] - 10 * seen["flag"] - seen["x"]).std() < 0.12


def test_feature_types_override_the_inference():
    X = np.random.default_rng(0).integers(0, 30, (400, 2)).astype(float)
    spy = Spy(lambda X: X.sum(axis=1))
    result = run(
        spy,
        X[:200],
        X[200:],
        X[200:].sum(axis=1),
        sampler="gaussian",
        feature_types={0: "continuous", "x1": "categorical"},
    )
    assert (np.vstack(spy.inputs) % 1 > 0).any(axis=0).tolist() == [True, False]
    assert result.diagnostics["features"]["x1"]["sampler"] == "classes"


class KnownDistribution:
    def fit(self, X):
        self.fitted = True

    def sample(self, X, columns, rng):
        assert self.fitted
        return rng.choice(["a", "b"], len(X)) if columns == [1] else rng.normal(size=(len(X), 1))


@pytest.mark.parametrize("cross_fitted", [False, True])
def test_a_sampler_of_ones_own(cross_fitted):
    def model(X):
        return 2 * X["x"] + (X["label"] == "a")

    rng, distribution = np.random.default_rng(0), KnownDistribution()
    X = pd.DataFrame({"x": rng.normal(size=8000), "label": rng.choice(["a", "b"], 8000)})
    options = {
        "X_train": None if cross_fitted else X[:10],
        "sampler": distribution,
        "random_state": 0,
    }
    result = conditional_importance(model, X, model(X), **options)
    assert result.importance == pytest.approx([4, 0.25], rel=0.06)
    assert_same(conditional_importance(model, X, model(X), engine="numpy", **options), result)
    assert not hasattr(distribution, "fitted")


@pytest.mark.parametrize(
    ("drawn", "message"), [(np.zeros(3), "returned shape"), (np.full(200, np.inf), "cannot hold")]
)
def test_a_broken_sampler_is_named(drawn, message):
    X_train, _, X, y = linear_halves()
    distribution = KnownDistribution()
    distribution.sample = lambda *_: drawn
    with pytest.raises(ValueError, match=message):
        run(lambda X: X[:, 0], X_train, X, y, sampler=distribution)
