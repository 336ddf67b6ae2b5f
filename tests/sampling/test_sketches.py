"""Neighbours that are found by sketches."""

import numpy as np
import pytest
from sobol_cpi import datasets
from sobol_cpi._sampling.regressions import lasso, nodewise

from tests.helpers import assert_identical, assert_same, linear_halves, run
from tests.sampling.test_linear import matrix, posed, standardised


def model(X):
    return X[:, 0] + 2 * X[:, 1] + X[:, :40].mean(axis=1)


@pytest.fixture(autouse=True)
def sketched(monkeypatch):
    monkeypatch.setattr(nodewise, "_MAX_GRAM_COLUMNS", 10)
    monkeypatch.setattr(lasso, "_MAX_EXACT", 10)


def test_they_leave_no_more_residual_variance_than_the_exact_search(monkeypatch):
    (train, test), variances, found = standardised(600, 1500), [], []
    for most in (10, 10**6):
        monkeypatch.setattr(lasso, "_MAX_EXACT", most)
        posing = posed(train)
        found.append(lasso.find_neighbours(posing).columns)
        fit = lasso.Lasso.of(posing, found[-1]).refitted().fit
        variances.append(np.mean((fit.predict(matrix(test)) - test.T) ** 2))
    assert not np.array_equal(*found)
    assert variances[0] < 1.01 * variances[1]


def test_a_large_group_looks_outside_itself():
    X = datasets.make_linear(300, 200, random_state=0).X
    X[:, :100] += 3 * X[:, [100]]
    posing = posed((X - X.mean(axis=0)) / X.std(axis=0), [range(100), [150]])
    found = lasso.find_neighbours(posing, np.array([True, False])).columns
    assert (found[:100, 0] == 100).all() and found[:100].min() == 100
    assert set(found[100, :3]) == {149, 150, 151}


def test_engines_threads_and_subsets_give_one_answer():
    X_train, _, X, y = linear_halves(300, 150)
    everything = run(model, X_train, X, y, n_cal=2)
    options = {"features": [1, 2], "n_cal": 2}
    some = run(model, X_train, X, y, n_threads=1, **options)
    assert np.array_equal(some.loss_differences, everything.loss_differences[:, 1:3])
    assert_same(run(model, X_train, X, y, engine="numpy", **options), some)


def test_the_named_lasso_keeps_the_exact_search(monkeypatch):
    X_train, _, X, y = linear_halves(100, 400)
    options = {"sampler": "lasso", "features": range(40), "n_cal": 1}
    found = run(model, X_train, X, y, **options)
    monkeypatch.setattr(lasso, "_MAX_EXACT", 10**6)
    assert_identical(run(model, X_train, X, y, **options), found)
