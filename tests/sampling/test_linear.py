"""The shared regressions against one scikit-learn fit for each feature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.covariance import LedoitWolf
from sklearn.linear_model import Lasso, LassoCV, Ridge
from sobol_cpi import datasets
from sobol_cpi._sampling.design import Matrix
from sobol_cpi._sampling.regressions import lasso, nodewise, ridge
from sobol_cpi._types import Lists, Vectors

from tests.helpers import assert_same, halves, linear_halves, run


def standardised(rows, columns):
    X = datasets.make_linear(2 * rows, columns, random_state=0).X
    X = (X - X[:rows].mean(axis=0)) / X[:rows].std(axis=0)
    return X[:rows], X[rows:]


def matrix(X):
    return Matrix(Vectors.of(np.ascontiguousarray(X.T)))


def posed(X, groups=None):
    return nodewise.Nodewise(
        nodewise.Products(matrix(X)),
        Lists.of(groups or [[j] for j in range(X.shape[1])]),
    )


def fit_lasso(X):
    posing = posed(X)
    return lasso.Lasso.of(posing, lasso.find_neighbours(posing).columns).shrunken()


@pytest.mark.parametrize(("rows", "columns", "scored"), [(80, 12, 12), (30, 70, 70), (30, 70, 3)])
def test_ridge_matches_one_fit_for_each_feature(rows, columns, scored):
    train, test = standardised(rows, columns)
    groups = [[j] for j in range(scored)] + [[1, 2, 7]]
    posing = posed(train, groups)
    solver = ridge.Ridge.of(posing, ridge.penalty_grid(posing))
    choice = solver.choose()
    expected = [
        Ridge(rows * penalty)
        .fit(np.delete(train, group, 1), train[:, j])
        .predict(np.delete(test, group, 1))
        for group, penalty in zip(groups, solver.penalties[choice.places], strict=True)
        for j in group
    ]
    assert_allclose(
        solver.fit(choice, np.arange(len(groups))).predict(matrix(test)), expected, atol=1e-8
    )
    assert len(set(choice.places)) > 1


@pytest.mark.parametrize(("rows", "columns"), [(60, 10), (30, 50)])
def test_ridge_scores_a_penalty_by_generalised_cross_validation(rows, columns):
    train, _ = standardised(rows, columns)
    others = train[:, 1:]
    hat = (
        others @ np.linalg.solve(others.T @ others + 0.5 * rows * np.eye(columns - 1), others.T)
        + 1 / rows
    )
    expected = np.mean((train[:, 0] - hat @ train[:, 0]) ** 2) / (1 - np.trace(hat) / rows) ** 2
    assert ridge.Ridge.of(posed(train), np.array([0.5])).choose().errors[0] == pytest.approx(
        expected
    )


@pytest.mark.parametrize("factors", [0, 3, 40])
def test_the_short_search_for_a_ridge_passes_over_no_winner(factors):
    rng = np.random.default_rng(factors)
    X = rng.normal(size=(60, 900)) + rng.normal(size=(60, factors)) @ rng.random((factors, 900))
    posing = posed((X - X.mean(axis=0)) / X.std(axis=0), [[j] for j in range(900)] + [[1, 2]])
    solver = ridge.Ridge.of(posing, ridge.penalty_grid(posing))
    bounds = solver.least_errors()
    to_beat = 2 * bounds[:-1].mean() * rng.random(901)
    short, full = solver.choose(to_beat), solver.choose()
    assert (bounds <= full.errors).all()
    assert np.isinf(short.errors).sum() > 300
    assert_allclose(np.minimum(short.errors, to_beat), np.minimum(full.errors, to_beat))


def test_the_gaussian_sampler_has_the_ledoit_wolf_conditional_means():
    train, test = standardised(60, 20)
    posing, precision = posed(train), LedoitWolf().fit(train).precision_
    solver = ridge.Ridge.of(posing, np.array([ridge.shrinkage_penalty(posing)]))
    fit = solver.fit(solver.choose(), np.arange(20))
    assert_allclose(
        fit.predict(matrix(test)).T, test - test @ precision / np.diag(precision), atol=1e-10
    )


@pytest.mark.parametrize(("rows", "columns"), [(200, 15), (50, 80)])
def test_the_lasso_solves_the_problem_at_its_penalty(rows, columns):
    train, _ = standardised(rows, columns)
    solved = fit_lasso(train)
    for j in range(0, columns, 3):
        expected = Lasso(solved.penalties[j] + 1e-12, tol=1e-12, max_iter=10**6).fit(
            np.delete(train, j, 1), train[:, j]
        )
        assert_allclose(np.delete(solved.fit.direct.toarray()[j], j), expected.coef_, atol=1e-6)


@pytest.mark.parametrize("screened", [False, True])
def test_the_lasso_predicts_as_well_as_lasso_cv(screened, monkeypatch):
    monkeypatch.setattr(nodewise, "_MAX_GRAM_COLUMNS", 10 if screened else 4096)
    train, test = standardised(500, 120)
    ours = np.mean((fit_lasso(train).fit.predict(matrix(test)) - test.T)[:10] ** 2)
    fits = (
        LassoCV().fit(np.delete(train, j, 1), train[:, j]).predict(np.delete(test, j, 1))
        for j in range(10)
    )
    assert ours <= 1.03 * np.mean((np.array(list(fits)) - test.T[:10]) ** 2)


def test_screening_finds_a_column_that_matters_without_being_correlated(monkeypatch):
    monkeypatch.setattr(nodewise, "_MAX_GRAM_COLUMNS", 10)
    X = np.random.default_rng(0).normal(size=(500, 400))
    X[:, 1] -= X[:, 0] * np.polyfit(X[:, 0], X[:, 1], 1)[0]
    X[:, 2] = X[:, 0] + X[:, 1] + 0.1 * X[:, 2]
    assert fit_lasso((X - X.mean(axis=0)) / X.std(axis=0)).errors[0] < 0.02


@pytest.mark.parametrize("sampler", ["auto", "lasso"])
def test_wide_tables_give_one_answer_in_both_engines_and_for_subsets(sampler, monkeypatch):
    monkeypatch.setattr(nodewise, "_MAX_GRAM_COLUMNS", 10)
    X_train, y_train, X, y = linear_halves(400, 60)
    model = Ridge().fit(X_train, y_train)
    everything = run(model, X_train, X, y, sampler=sampler)
    assert_same(run(model, X_train, X, y, sampler=sampler, engine="numpy"), everything)
    assert_allclose(
        run(model, X_train, X, y, sampler=sampler, features=[1]).importance,
        everything.importance[1],
    )


def test_auto_picks_the_lasso_for_sparse_dependence_and_ridge_for_dense():
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(800, 5)) @ rng.normal(size=(5, 80)) + 2 * rng.normal(size=(800, 80))
    for X, expected in [
        (datasets.make_linear(800, 80, random_state=0).X, "lasso"),
        (dense, "ridge"),
    ]:
        X_train, _, X, y = halves(X, X[:, 0])
        features = run(lambda X: X[:, 0], X_train, X, y).diagnostics["features"].values()
        assert np.mean([feature["sampler"] == expected for feature in features]) > 0.85


@pytest.mark.parametrize(("limit", "decomposes"), [(50, False), (100, True)])
def test_auto_skips_ridge_when_both_rows_and_columns_are_many(limit, decomposes, monkeypatch):
    monkeypatch.setattr(nodewise, "_MAX_GRAM_COLUMNS", limit)
    rng, sizes, eigh = np.random.default_rng(0), [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: sizes.append(len(matrix)) or eigh(matrix))
    X = rng.normal(size=(160, 5)) @ rng.normal(size=(5, 120)) + 2 * rng.normal(size=(160, 120))
    X_train, _, X, y = halves(X, X[:, 0])
    features = run(lambda X: X[:, 0], X_train, X, y).diagnostics["features"].values()
    assert sizes == [80] * decomposes
    assert any(feature["sampler"] == "ridge" for feature in features) == decomposes


def test_a_relation_too_long_for_the_lasso_is_found():
    X = np.random.default_rng(0).normal(size=(800, 102))
    X[:, 0] = X[:, 1:100].sum(axis=1)
    X_train, _, X, y = halves(X, X[:, 0] + X[:, 101])
    features = run(lambda X: X[:, 0] + X[:, 101], X_train, X, y).diagnostics["features"].values()
    assert ["exact linear" in feature["note"] for feature in features] == [True] * 100 + [False] * 2
