"""`HierarchicalCPI`, from the user's side."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.cluster import hierarchy
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LinearRegression, Ridge
from sobol_cpi import (
    HierarchicalCPI,
    SobolCPI,
    conditional_importance,
    cross_importance,
    datasets,
    hierarchical_importance,
)
from sobol_cpi._models.shortcuts.shortcut import Shortcut

from tests.helpers import halves, mixed_frame, smooth


def twins(rows=800, seed=0):
    """a and b are near copies, and so are c and d. y follows a and e."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(rows, 6)), columns=list("acefgh"))
    X = X.assign(b=X["a"] + rng.normal(0, 0.02, rows), d=X["c"] + rng.normal(0, 0.02, rows))
    return X.sort_index(axis=1), (2 * X["a"] + X["e"] + rng.normal(size=rows)).to_numpy()


def run(model=None, data=None, **options):
    train, y_train, X, y = halves(*(data or twins()))
    method = HierarchicalCPI(model or Ridge(), **{"random_state": 0} | options)
    return method.fit(train, y_train).importance(X, y)


def assert_same_tree(left, right):
    left, right = left.to_frame(), right.to_frame()
    assert left["members"].tolist() == right["members"].tolist()
    assert_allclose(left["importance"], right["importance"], atol=1e-9)
    assert_allclose(left["pvalue"], right["pvalue"], rtol=1e-5, atol=1e-12)


def test_copies_are_reported_together_with_their_joint_importance():
    result = run()
    assert result.select() == [("a", "b"), ("e",)]
    frame = result.to_frame()
    found = frame[frame["selected"]].sort_values("importance")
    assert (found["ci_low"] < [1, 4]).all() and (found["ci_high"] > [1, 4]).all()
    assert frame["importance"][0] == pytest.approx(5, rel=0.15)


def test_only_the_children_of_significant_groups_are_scored():
    frame = run(fwer=0.01).to_frame()
    assert frame["members"][0] == tuple("abcdefgh") and pd.isna(frame["parent"][0])
    for place, group in frame.iterrows():
        children = frame[frame["parent"] == place]
        is_opened = group["pvalue"] <= 0.01 and len(group["members"]) > 1
        assert sorted(sum(children["members"], ())) == list(group["members"] * is_opened)
        assert (children["pvalue"] >= group["pvalue"]).all()
    assert ("c",) not in set(frame["members"])


def test_every_way_of_calling_finds_the_groups():
    X, y = twins()
    train, y_train, test, y_test = halves(X, y)
    model = Ridge().fit(train, y_train)
    both = hierarchical_importance(
        model, test, y_test, X_train=train, y_train=y_train, random_state=0
    )
    assert_same_tree(both, run())
    for result in (
        hierarchical_importance(model, test, y_test, X_train=train, random_state=0),
        hierarchical_importance(model, test, y_test, random_state=0),
        hierarchical_importance(
            model, test, y_test, sample_weight=np.arange(400) % 3, random_state=0
        ),
        cross_importance(HierarchicalCPI(Ridge(), random_state=0), X, y),
        cross_importance(
            HierarchicalCPI(Ridge(), random_state=0), X, y, groups=np.arange(800) // 4
        ),
        *(run(sampler=one) for one in ("ridge", "lasso", "gaussian", LinearRegression())),
        run(n_cal=1),
        run(loss=lambda y, predicted: np.abs(y - predicted)),
    ):
        assert result.select() == [("a", "b"), ("e",)]


def test_groups_have_the_importance_that_they_get_as_features():
    train, y_train, X, y = halves(*twins())
    frame = run().to_frame()[1:]
    groups = dict(enumerate(map(list, frame["members"])))
    flat = SobolCPI(Ridge(), features=groups, random_state=0).fit(train, y_train).importance(X, y)
    assert_allclose(frame["importance"], flat.importance, atol=1e-9)
    assert_allclose(frame["ci_high"], flat.confidence_interval()[1], atol=1e-9)


def test_one_seed_gives_one_answer():
    frame, y = mixed_frame(500)
    frame["copy"] = frame["size"] + np.random.default_rng(1).normal(0, 0.1, 500)
    data = frame.astype({"colour": "category"}), y
    model = LGBMRegressor(n_estimators=20, verbose=-1, n_jobs=1)
    expected = run(model, data)
    assert expected.diagnostics["route"] == "trees" and len(expected.select()) > 1
    for options in ({"n_threads": 1}, {"engine": "numpy"}, {"engine": "predict", "n_jobs": 2}):
        assert_same_tree(run(model, data, **options), expected)
    assert_same_tree(run(model, data, linkage=expected.linkage), expected)
    serial, parallel = (
        cross_importance(HierarchicalCPI(model, random_state=0, n_jobs=jobs), *data, cv=2)
        for jobs in (1, 2)
    )
    assert_same_tree(serial, parallel)


def test_a_shortcut_that_is_wrong_on_draws_gives_way_to_the_model(monkeypatch):
    expected, predict = run(engine="predict"), Shortcut.predict

    def wrong(self, features, draws):
        return predict(self, features, draws) + (len(features[0].columns) == 8)

    monkeypatch.setattr(Shortcut, "predict", wrong)
    with pytest.warns(UserWarning, match="shortcut for this .* could not be used"):
        result = run()
    assert result.diagnostics["route"] == "predict" and "differed" in result.diagnostics["reason"]
    assert_same_tree(result, expected)


def test_containers_agree():
    X, y = twins()
    model = Ridge().fit(X.to_numpy()[:400], y[:400])
    expected = run(model, (X.to_numpy(), y))
    assert_same_tree(run(model, (sparse.csr_array(X.to_numpy()), y)), expected)
    assert_same_tree(run(data=(pl.from_pandas(X), y)), run())


def test_a_fitted_method_is_its_own_and_can_be_reused():
    X, y = twins()
    train, y_train, test, y_test = halves(np.array(X), y.copy())
    method = clone(HierarchicalCPI(Ridge(), random_state=0)).fit(train, y_train)
    expected = method.importance(test, y_test)
    train[:], y_train[:] = 0, 0
    assert_same_tree(pickle.loads(pickle.dumps(method)).importance(test, y_test), expected)
    assert_same_tree(pickle.loads(pickle.dumps(expected)), expected)


def test_revenue_is_reported_without_noise_columns():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(2000, 10))).add_prefix("noise")
    X = X.assign(price=rng.lognormal(2, 0.5, 2000), quantity=rng.integers(1, 20, 2000))
    X["revenue"] = X["price"] * X["quantity"]
    y = (X["revenue"] + rng.normal(0, 30, 2000)).to_numpy()
    for model in (Ridge(), LGBMRegressor(verbose=-1, n_jobs=1)):
        (group,) = run(model, (X, y)).select()
        assert "revenue" in group and set(group) <= {"price", "quantity", "revenue"}


def test_a_one_hot_set_is_reported_whole_and_without_a_warning():
    rng = np.random.default_rng(0)
    levels = rng.integers(5, size=800)
    X = pd.get_dummies(levels, prefix="is", dtype=float).assign(other=rng.normal(size=800))
    assert run(data=(X, levels % 2 + rng.normal(0, 0.5, 800))).select() == [tuple(X.columns[:5])]


def test_independent_columns_are_reported_singly_as_by_holm():
    X, y, *_ = datasets.make_linear(1200, 40, n_active=12, rho=0, snr=0.8, random_state=0)
    train, y_train, test, y_test = halves(X, y)
    flat = SobolCPI(Ridge(), random_state=0).fit(train, y_train).importance(test, y_test)
    expected = flat.select(fwer=0.05, test="rank")
    assert run(data=(X, y)).select() == [(name,) for name in expected] and len(expected) > 3


def test_breast_cancer_has_a_small_group_where_it_has_no_single_feature():
    X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    model = LGBMClassifier(verbose=-1, n_jobs=1)
    groups = cross_importance(HierarchicalCPI(model, random_state=0), X, y).select()
    assert any("worst texture" in group and len(group) <= 3 for group in groups)
    assert "worst area" in groups[0]


def test_a_user_s_linkage_follows_the_columns_as_passed():
    train, y_train, X, y = halves(*twins())
    model, order = Ridge().fit(train, y_train), list("hgfedcba")
    linkage = hierarchy.linkage(np.array([[0, 1, 10, 11, 100, 101, 110, 111.5]]).T)
    result = hierarchical_importance(
        model, X[order], y, X_train=train, linkage=linkage, random_state=0
    )
    assert_array_equal(result.linkage, linkage)
    assert {tuple("hgfe"), tuple("fe"), tuple("dcba")} < set(result.to_frame()["members"])
    assert result.select() == [("b", "a"), ("e",)]


def test_features_are_the_leaves():
    result = run(features={"pair": ["a", "b"], "c": "c", "e": "e", "again": ["e", "f"]})
    assert set(result.select()) == {("pair",), ("e",), ("again",)}
    assert run(features=["e"]).select() == [("e",)] and run(features=["a", "c"]).select() == []
    assert len(run(features=["e"]).linkage) == 0


def test_awkward_columns():
    frame, y = mixed_frame()
    frame = frame.assign(constant=1, text=[f"note {row}" for row in range(600)], empty=np.nan)
    with pytest.warns(UserWarning, match="free text") as caught:
        result = hierarchical_importance(smooth, frame, smooth(frame) + y / 9, random_state=0)
    assert len(caught) == 1 and result.diagnostics["unscored"] == ["text"]
    assert ("flag",) in result.select()
    with pytest.warns(UserWarning, match="no better than a constant"):
        assert hierarchical_importance(lambda X: X[:, 0], np.ones((20, 3)), y[:20]).select() == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fwer": 0}, "fwer must be"),
        ({"linkage": "ward"}, "linkage must be a matrix"),
        ({"linkage": np.ones((7, 3))}, "four columns"),
        ({"linkage": np.ones((7, 4))}, "each cluster once"),
        ({"linkage": hierarchy.linkage(np.eye(5))}, "5 leaves, but 8 features"),
        ({"n_cal": 0}, "n_cal must be"),
        ({"y_train": np.ones(800)}, "without X_train"),
        ({"X_train": twins()[0], "y_train": np.ones(3)}, "y_train has shape"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        hierarchical_importance(Ridge().fit(*twins()), *twins(seed=1), **options)


def test_the_result_is_plain_and_immutable():
    result = run()
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert stored["members"] == list(map(list, result.to_frame()["members"]))
    assert stored["parent"][:2] == [None, 0] and stored["linkage"] == result.linkage.tolist()
    assert len(stored["diagnostics"]["groups"]) == len(stored["pvalue"])
    result.diagnostics["groups"].clear()
    assert result.to_dict() == stored
    with pytest.raises(ValueError, match="read-only"):
        result.linkage[0] = 0
    with pytest.raises(AttributeError):
        result.linkage = None
    assert len(hierarchy.dendrogram(result.linkage, no_plot=True)["leaves"]) == 8


def test_a_flat_table_that_says_little_points_to_the_hierarchy():
    X, y = twins()

    def shown(model, y, **options):
        return repr(conditional_importance(model, X, y, random_state=0, **options))

    assert "hierarchical_importance" in shown(lambda X: 2 * X["a"], y - X["e"])
    assert "hierarchical_importance" not in shown(lambda X: X["e"], y - 2 * X["a"])
    assert "hierarchical_importance" not in shown(lambda X: 2 * X["a"], y, features=["a", "f"])
