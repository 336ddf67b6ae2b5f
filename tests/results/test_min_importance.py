"""`select(min_importance=)` keeps what is shown to be worth more than a threshold."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sobol_cpi import LOCO, PFI, conditional_importance, explain, hierarchical_importance

from tests.helpers import halves

# The columns are independent, so their importances are 9, 1, 0.04 and 0.
SLOPES = np.array([3, 1, 0.2, 0])


def truth(X):
    return X @ SLOPES


def sample(rows, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 4))
    return X, truth(X) + rng.normal(0, 0.5, rows)


def test_a_significant_feature_may_not_be_worth_enough():
    result = conditional_importance(truth, *sample(3000), random_state=0)
    found = [result.select(fdr=0.05, min_importance=least) for least in (None, 0, 0.5, 2, 10)]
    assert found == [["x0", "x1", "x2"], ["x0", "x1", "x2"], ["x0", "x1"], ["x0"], []]


def test_the_threshold_is_the_end_of_a_one_sided_interval():
    result = conditional_importance(truth, *sample(500), features=[1], random_state=0)
    (low,), _ = result.confidence_interval(0.9)
    assert result.select(fwer=0.05, min_importance=0.999 * low) == ["x1"]
    assert result.select(fwer=0.05, min_importance=1.001 * low) == []


def test_a_feature_at_the_threshold_is_rarely_selected():
    hits = []
    for seed in range(200):
        X_train, y_train, X, y = halves(*sample(1000, seed))
        model = LinearRegression().fit(X_train, y_train)
        result = conditional_importance(
            model, X, y, X_train=X_train, features=[1], sampler="ridge", random_state=seed
        )
        hits.append([bool(result.select(fdr=0.05, min_importance=least)) for least in (1, 0.6)])
    level, power = np.mean(hits, axis=0)
    assert level <= 0.065
    assert power > 0.9


def test_an_explanation_takes_it_in_the_units_of_unique():
    report = explain(truth, *sample(3000), random_state=0)
    assert report.select(fdr=0.05, min_importance=0.05) == ["x0", "x1"]
    assert report.select(fdr=0.05, min_importance=0.2) == ["x0"]


def test_a_hierarchy_gives_the_smallest_groups_that_are_worth_enough():
    linkage = [[1, 2, 1, 2], [0, 4, 2, 3], [3, 5, 3, 4]]
    tree = hierarchical_importance(truth, *sample(3000), linkage=linkage, random_state=0)
    assert tree.select(min_importance=0.5) == [("x0",), ("x1",)]
    assert tree.select(min_importance=5) == [("x0",)]
    assert tree.select(min_importance=20) == []
    (together,) = tree.select(min_importance=9)
    assert {"x0", "x1"} <= set(together)


def test_refits_take_it_and_shuffles_have_no_test():
    X_train, y_train, X, y = halves(*sample(20_000))
    refits = LOCO(LinearRegression()).fit(X_train, y_train).importance(X, y)
    assert refits.select(fdr=0.05, min_importance=2) == ["x0"]
    with pytest.raises(ValueError, match="no valid test"):
        PFI(truth).fit(X_train).importance(X, y).select(fdr=0.05, min_importance=2)


@pytest.mark.parametrize("least", [-1, np.nan, "1"])
def test_a_bad_threshold(least):
    result = conditional_importance(truth, *sample(100), random_state=0)
    with pytest.raises(ValueError, match="min_importance must be"):
        result.select(fdr=0.05, min_importance=least)
