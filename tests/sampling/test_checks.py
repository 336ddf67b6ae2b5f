"""The check of the sampler on the test rows: drift, interactions and categories of many levels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sobol_cpi import conditional_importance

from tests.helpers import halves

pytestmark = pytest.mark.filterwarnings("ignore:The sampler's fit", "ignore:The model does no")


def first_feature(model, X, y, seed=0, **options):
    """Score the first column, with the first half of the rows for the sampler."""
    X_train, _, X, y = halves(X, y)
    options = {"features": [0], "test": "rank", "random_state": seed} | options
    result = conditional_importance(model, X, y, X_train=X_train, **options)
    return result, *result.diagnostics["features"].values()


def drifting(seed, slope=1.0, effect=0.0, rows=3000):
    """The first column comes to follow the second only in the later half of the rows."""
    cause, own, noise = np.random.default_rng(seed).normal(size=(3, rows))
    X = np.c_[own + slope * cause * (np.arange(rows) >= rows // 2), cause]
    return X, cause + effect * own + noise


def leaning(X):
    """A model that takes part of the second column's effect from the first."""
    return 0.4 * X[:, 0] + 0.5 * X[:, 1]


def test_a_stale_sampler_is_refitted_within_the_test_rows():
    runs = [first_feature(leaning, *drifting(seed), seed) for seed in range(20)]
    assert all("within the test rows" in about["note"] for _, about in runs[:3])
    assert sum(result.pvalue[0] < 0.05 for result, _ in runs) <= 3
    assert not any(about["doubtful"] for _, about in runs)


def test_a_refitted_feature_that_matters_gets_its_true_index():
    X, y = drifting(0, effect=1.0, rows=10_000)
    result, about = first_feature(lambda X: X[:, 0], X, y)
    assert result.importance[0] == pytest.approx(1, abs=0.1) and result.pvalue[0] < 1e-20
    assert about["explained"] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("sampler", ["ridge", "lasso", "gaussian", Ridge()], ids=str)
def test_a_named_sampler_keeps_its_numbers_and_gets_the_flag(sampler):
    X, y = drifting(0)
    with pytest.warns(UserWarning, match="fit is doubtful for 'x0'"):
        result, about = first_feature(leaning, X, y, sampler=sampler)
    assert about["doubtful"] and result.pvalue[0] < 1e-6 and not about["note"]
    assert not first_feature(leaning, *drifting(0, 0.0, 1.0), sampler=sampler)[1]["doubtful"]


def test_a_small_misfit_is_flagged_where_the_table_is_long_enough_for_harm():
    for rows, is_harmful in (400, False), (200_000, True):
        result, about = first_feature(leaning, *drifting(1, 0.06, rows=rows), sampler="ridge")
        assert about["doubtful"] == (result.pvalue[0] < 1e-3) == is_harmful


@pytest.mark.parametrize("sampler", ["auto", "ridge", "gaussian"])
def test_a_column_whose_mean_has_moved_misleads_only_a_sampler_of_normal_noise(sampler):
    X, y = drifting(0, slope=0.0)
    X[1500:, 0] += 3
    result, about = first_feature(lambda X: 0.2 * (X[:, 0] - 3) + X[:, 1], X, y, sampler=sampler)
    assert abs(about["explained"]) < 0.05
    assert about["doubtful"] == (result.pvalue[0] < 0.01) == (sampler == "gaussian")


def test_a_sampler_that_is_worse_than_the_mean_is_noticed_whatever_the_p_value():
    X, y = drifting(0)
    X[:1500, 0] -= 2 * X[:1500, 1]
    result, about = first_feature(lambda X: -0.01 * X[:, 0], X, y, sampler="ridge")
    assert about["explained"] < -1 and about["doubtful"] and result.pvalue[0] > 0.5


@pytest.mark.parametrize("tie", [np.positive, np.sign], ids=["product", "XOR"])
def test_a_null_that_follows_an_interaction_is_not_rejected_without_a_flag(tie):
    silent = 0
    for seed in range(20):
        a, b, own, noise = np.random.default_rng(seed).normal(size=(4, 3000))
        X, y = np.c_[tie(a * b) + 0.7 * own, a, b], tie(a * b) + noise
        result, about = first_feature(lambda X: 0.6 * X[:, 0], X, y, seed)
        silent += result.pvalue[0] < 0.05 and not about["doubtful"]
    assert silent <= 3


def stores(seed, levels, effect=0.0, rows=6000):
    """Footfall reflects the store. Sales depend on the store, and on footfall by `effect`."""
    rng = np.random.default_rng(seed)
    store, (own, noise) = rng.integers(levels, size=rows), rng.normal(size=(2, rows))
    appeal = rng.normal(size=levels)[store]
    X = pd.DataFrame({"footfall": appeal + 0.7 * own, "store": pd.Categorical(store)})
    return X, appeal + effect * own + noise


@pytest.mark.parametrize("dtype", ["category", int, str])
@pytest.mark.parametrize("levels", [100, 1000])
def test_a_column_that_reflects_a_store_is_found_only_if_it_matters(levels, dtype):
    def pvalue(seed, effect):
        X, y = stores(seed, levels, effect)
        X = X.astype({"store": dtype})
        return first_feature(lambda X: 0.6 * X["footfall"], X, y, seed)[0].pvalue[0]

    nulls = np.array([pvalue(seed, 0.0) for seed in range(12)])
    assert np.sum(nulls < 0.05) <= 2 and nulls.min() > 1e-3
    assert pvalue(0, 0.3) < 1e-6


def test_stores_that_are_new_in_the_test_rows_are_conditioned_on():
    nulls = []
    for seed in range(12):
        X, y = stores(seed, 200)
        order = np.argsort(X["store"].cat.codes // 100, kind="stable")
        result, _ = first_feature(lambda X: 0.6 * X["footfall"], X.iloc[order], y[order], seed)
        nulls.append(result.pvalue[0])
    assert np.sum(np.array(nulls) < 0.05) <= 2


def copied_category(seed, levels, cause):
    """The place of work is the home district for four rows in five. y depends on the `cause`."""
    rng = np.random.default_rng(seed)
    home, other = rng.integers(levels, size=(2, 10_000))
    work, effects = np.where(rng.random(10_000) < 0.8, home, other), rng.normal(size=levels)
    X = pd.DataFrame({"work": pd.Categorical(work), "home": pd.Categorical(home)})
    y = effects[X[cause].cat.codes] + rng.normal(size=10_000)
    return first_feature(lambda X: effects[X["work"].cat.codes], X, y, seed)[0], effects.var()


@pytest.mark.parametrize("levels", [40, 400])
def test_a_category_that_mostly_copies_another_gets_its_true_index(levels):
    assert sum(copied_category(seed, levels, "home")[0].pvalue[0] < 0.05 for seed in range(20)) <= 3
    result, variance = copied_category(0, levels, "work")
    assert result.importance[0] == pytest.approx((1 - 0.8**2) * variance, rel=0.15)


def test_the_check_of_a_feature_does_not_depend_on_the_others_that_are_scored():
    X, y = stores(0, 1000, 0.1)
    X["late"] = drifting(0, rows=6000)[0][:, 0] + X["footfall"] * (X.index >= 3000)
    X_train, _, X, y = halves(X, y)

    def pvalues(features):
        options = {"X_train": X_train, "features": features, "random_state": 0}
        return conditional_importance(lambda X: X["footfall"] + X["late"], X, y, **options).pvalue

    assert_allclose(pvalues(["footfall", "late"]), [*pvalues(["footfall"]), *pvalues(["late"])])


def test_an_importance_that_the_covariance_test_overturns_is_marked():
    result, about = first_feature(lambda X: 0.6 * X["footfall"], *stores(0, 2500))
    assert result.importance[0] > 5 * result.std_error[0] and result.pvalue[0] > 0.05
    assert "may be due to the sampler" in about["note"]
    assert "~ the importance may be due to the sampler" in str(result)
