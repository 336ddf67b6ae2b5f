"""Rows that could fool the sampler: subjects, copies, wild cells, casts, order and point masses."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import Ridge
from sobol_cpi import SobolCPI, conditional_importance, cross_importance

from tests.helpers import halves, run

pytestmark = pytest.mark.filterwarnings("ignore:The sampler's fit")


def first_column(X):
    return np.asarray(X, dtype=float)[:, 0]


def about_first(result):
    return next(iter(result.diagnostics["features"].values()))


def subjects(count=300, visits=12):
    """Weight matters. Salary is unrelated, but it tells the subjects apart."""
    rng = np.random.default_rng(0)
    subject = np.arange(count).repeat(2 * visits)
    columns = {"weight": rng.normal(size=count), "salary": 997 * rng.permutation(count)}
    X = pd.DataFrame(columns).iloc[subject].assign(pulse=rng.normal(size=len(subject)))
    return X, X["weight"].to_numpy() + rng.normal(0, 0.5, len(X)), subject


@pytest.mark.parametrize("way", ["folds", "no training rows", "training rows"])
def test_a_subject_s_trait_is_not_learnt_from_the_subject_s_other_rows(way):
    X, y, subject = subjects()
    if way == "folds":
        result = cross_importance(SobolCPI(Ridge(), random_state=0), X, y, groups=subject)
    else:
        X_train, _, X, y = halves(X, y)
        X_train = X_train if way == "training rows" else None
        options = {"X_train": X_train, "groups": subject[-len(y) :], "random_state": 0}
        result = conditional_importance(first_column, X, y, **options)
    assert result.importance[0] == pytest.approx(1, abs=0.25) and result.pvalue[0] < 1e-6


@pytest.mark.parametrize("copies", [2, 10])
@pytest.mark.parametrize("columns", [5, 150])
def test_copies_of_the_training_rows_change_nothing(columns, copies):
    X = np.random.default_rng(0).normal(size=(500, columns))
    once, repeated = (
        run(first_column, X[:120].repeat(count, axis=0), X[120:], X[120:, 0], features=[0])
        for count in (1, copies)
    )
    assert repeated.importance[0] == once.importance[0] == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("sampler", ["auto", "lasso"])
@pytest.mark.parametrize("code", [-9_999_999, 1e12])
def test_a_row_of_missing_value_codes_makes_no_copies_of_columns(code, sampler):
    X = np.random.default_rng(0).normal(size=(2000, 3))
    X[17] = code
    result = run(first_column, X[:1000], X[1000:], X[1000:, 0], sampler=sampler)
    assert result.pvalue[0] < 1e-20 and "exact" not in about_first(result)["note"]
    if sampler == "auto":
        assert result.importance[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("offset", [1e6, 1.7e9, 1e12])
def test_a_large_offset_makes_no_exact_relation_and_hides_none(offset):
    start, duration, other = np.random.default_rng(0).normal(size=(3, 2000))
    X = np.c_[offset + 100 * start, offset + 100 * start + duration, other]
    X_train, _, X_test, y = halves(X, duration)
    result = run(lambda X: X[:, 1] - X[:, 0], X_train, X_test, y)
    assert result.importance[:2] == pytest.approx(1, abs=0.15)
    X[:, 2] = X[:, 1] - X[:, 0]
    X_train, _, X_test, y = halves(X, duration + 0.1 * other)
    assert abs(run(lambda X: X[:, 2], X_train, X_test, y).importance[2]) < 1e-4


@pytest.mark.parametrize("sampler", ["auto", "ridge"])
@pytest.mark.parametrize("relation", ["constant", "copy", "sum", "look-up"])
def test_a_relation_that_holds_only_in_training_does_not_give_importance_zero(relation, sampler):
    rng = np.random.default_rng(0)
    (a, b, own), item = rng.normal(size=(3, 3000)), rng.integers(25, size=3000)
    settled = {"constant": 2.0, "copy": a, "sum": a - 3 * b, "look-up": np.cos(item)}[relation]
    X = np.c_[settled + own * (np.arange(3000) >= 1500), a, b, item]
    X_train, _, X, y = halves(X, X[:, 0])
    result = run(first_column, X_train, X, y, sampler=sampler, feature_types={3: "categorical"})
    assert result.importance[0] == pytest.approx(1, abs=0.15)
    assert "within the test rows" in about_first(result)["note"]


@pytest.mark.parametrize("row", [0, 1, 900])
def test_a_look_up_survives_one_mistyped_cell_in_any_row(row):
    item = np.arange(4000) % 20
    X = np.c_[np.cos(item) + (np.arange(4000) == row), item, np.sin(np.arange(4000))]
    result = run(first_column, X[:2000], X[2000:], X[2000:, 0], feature_types={1: "categorical"})
    assert "function of" in about_first(result)["note"] and result.importance[0] == 0


@pytest.mark.parametrize("casts", [(float, np.float32), (np.float32, float)], ids=str)
@pytest.mark.parametrize("values", [[0.1, 0.9], [-0.3, 0.1, 0.7, 1.1]], ids=len)
def test_a_cast_between_training_and_testing_renames_no_level(values, casts):
    rng = np.random.default_rng(0)
    level = rng.choice(values, 2000)
    X = np.c_[level + rng.normal(0, 0.2, 2000), level]
    X_train, _, X, y = halves(X, level + rng.normal(0, 0.3, 2000))
    plain = run(first_column, X_train, X, y)
    cast = run(first_column, X_train.astype(casts[0]), X.astype(casts[1]), y)
    assert cast.pvalue[0] > 0.01
    assert about_first(cast)["explained"] == pytest.approx(
        about_first(plain)["explained"], abs=0.01
    )


@pytest.mark.parametrize("is_alternating", [False, True])
@pytest.mark.parametrize("share", [0.03, 0.14, 0.4])
def test_a_point_mass_gets_its_true_index(share, is_alternating):
    rng = np.random.default_rng(0)
    (cause, own), visit = rng.normal(size=(2, 40_000)), np.arange(40_000) % 2
    chance = 2 * share * expit(2 * cause) * (2 * visit if is_alternating and share < 0.25 else 1)
    X = np.c_[np.where(rng.random(40_000) < chance, 0.25, own), cause, visit]
    X_train, _, X, y = halves(X, 1.0 * (X[:, 0] == 0.25))
    result = run(lambda X: 1.0 * (X[:, 0] == 0.25), X_train, X, y, features=[0])
    assert result.importance[0] == pytest.approx(np.mean(chance * (1 - chance)), rel=0.1)
