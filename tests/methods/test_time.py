"""Rows that form a series: the tests and errors under `time`, forward splits, and the warnings."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, TimeSeriesSplit
from sklearn.tree import DecisionTreeRegressor
from sobol_cpi import (
    CPI,
    LOCO,
    PFI,
    HierarchicalCPI,
    SobolCPI,
    SobolSelector,
    conditional_importance,
    cross_importance,
    hierarchical_importance,
)

from tests.helpers import assert_identical, halves

pytestmark = pytest.mark.filterwarnings("ignore:The sampler's fit", "ignore:The model does no")


def slow(rng, memory, shape):
    values = signal.lfilter([1], [1, -memory], rng.normal(size=shape), axis=0)
    return (values - values.mean(axis=0)) / values.std(axis=0)


def series(seed, memory=0.95, rows=1200, nulls=10):
    """The first column matters. The nulls and the noise all vary slowly."""
    rng = np.random.default_rng(seed)
    X = np.c_[rng.normal(size=rows), slow(rng, memory, (rows, nulls))]
    return X, X[:, 0] + slow(rng, 0.95, rows)


def leaning(X):
    return X[:, 0] + 0.02 * X[:, 1:].sum(axis=1)


def scored(X, y, call=conditional_importance, **options):
    X_train, _, X, y = halves(X, y)
    return call(leaning, X, y, X_train=X_train, random_state=0, **options)


@pytest.mark.filterwarnings("ignore:Neighbouring rows")
@pytest.mark.parametrize("memory", [0.95, 1.0])
def test_slow_nulls_are_rejected_too_often_only_without_time(memory):
    for time, low, high in (None, 0.15, 1), (np.arange(600), 0, 0.08):
        results = [scored(*series(seed, memory), time=time) for seed in range(12)]
        pvalues = np.array([result.test("rank") for result in results])
        assert low <= np.mean(pvalues[:, 1:] < 0.05) <= high and pvalues[:, 0].max() < 1e-6


def test_time_costs_independent_rows_nearly_nothing():
    X = np.random.default_rng(0).normal(size=(4000, 3))
    y = leaning(X) + np.random.default_rng(1).normal(0, 5, 4000)
    plain, timed = scored(X, y), scored(X, y, time=np.arange(2000))
    assert_allclose(timed.importance, plain.importance)
    assert timed.std_error[0] < 1.3 * plain.std_error[0]
    assert np.log(timed.pvalue[0]) < 0.8 * np.log(plain.pvalue[0]) < -4


@pytest.mark.filterwarnings("ignore:Neighbouring rows")
def test_the_standard_error_follows_the_spread_between_series():
    results = [scored(*series(seed), time=np.arange(600), features=[1]) for seed in range(60)]
    spread = np.std([result.importance[0] for result in results])
    assert np.mean([result.std_error[0] for result in results]) == pytest.approx(spread, rel=0.3)


def test_a_panel_allows_for_its_stores_and_for_its_days():
    """The nulls and the noise each have a part for the store, and a slow part for the day."""
    day, store, found = np.arange(100).repeat(20), np.tile(np.arange(20), 100), []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        parts = slow(rng, 0.8, (100, 6))[day] + rng.normal(size=(20, 6))[store]
        parts += rng.normal(size=parts.shape)
        X = np.c_[rng.normal(size=2000), parts[:, 1:]]
        options = {"time": day, "groups": store, "test": "rank", "random_state": seed}
        found.append(conditional_importance(leaning, X, X[:, 0] + parts[:, 0], **options).pvalue)
    assert np.mean(np.array(found)[:, 1:] < 0.05) <= 0.1 and np.array(found)[:, 0].max() < 0.01


DAYS = pd.date_range("2020-01-01", periods=600)


@pytest.mark.parametrize(
    "time",
    [
        DAYS,
        DAYS.tz_localize("UTC").to_series(),
        DAYS.to_period("D"),
        DAYS - DAYS[0],
        list(DAYS.date),
        pl.Series([datetime.date(2020, 1, 1) + datetime.timedelta(day) for day in range(600)]),
        np.arange(600) ** 2 / 7,
    ],
    ids=["index", "zone", "periods", "durations", "dates", "polars", "floats"],
)
def test_time_is_any_dates_or_numbers(time):
    assert_identical(scored(*series(0), time=time), scored(*series(0), time=np.arange(600)))


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (DAYS.strftime("%d/%m/%Y"), "time must hold dates or numbers"),
        (np.arange(599), r"time has shape \(599,\)"),
        (DAYS.where(DAYS.day != 3), "time holds 20 NaN"),
        (np.ones(600), "time is the same in all rows"),
        ("date", r"not a name.*frame\['date'\]"),
    ],
    ids=["text", "short", "missing", "constant", "name"],
)
def test_bad_time_is_refused(time, message):
    with pytest.raises(ValueError, match=message):
        scored(*series(0), time=time)


def test_the_rows_need_not_come_in_time_order():
    X, y = series(0)
    order = np.append(np.arange(600), 600 + np.random.default_rng(0).permutation(600))
    in_order, shuffled = (
        scored(X[rows], y[rows], time=rows[600:]) for rows in (np.sort(order), order)
    )
    assert_allclose(shuffled.std_error, in_order.std_error, rtol=0.5)


@pytest.mark.parametrize("method", [SobolCPI, CPI, PFI, LOCO])
def test_an_integer_cv_gives_forward_splits(method):
    X, y = series(0, nulls=2)
    options = {"method": method(Ridge(), random_state=0), "X": X, "y": y, "time": np.arange(1200)}
    result = cross_importance(cv=3, **options)
    assert_identical(result, cross_importance(cv=TimeSeriesSplit(3), **options))
    assert len(result.loss_differences) == 900


def test_forward_splits_keep_the_rows_of_one_time_together():
    seen = []

    class Recording(Ridge):
        def fit(self, X, y):
            seen.append(np.unique(X[:, 0], return_counts=True))
            return super().fit(X, y)

    month = np.random.default_rng(0).choice(4, 400, p=[0.7, 0.1, 0.1, 0.1])
    X = np.c_[month, np.random.default_rng(1).normal(size=400)]
    y = X[:, 1] + np.random.default_rng(2).normal(size=400)
    cross_importance(PFI(Recording()), X, y, cv=3, time=month)
    assert [counts.tolist() for _, counts in seen] == [
        np.bincount(month)[:count].tolist() for count in (1, 2, 3)
    ]
    with pytest.raises(ValueError, match="4 distinct values, too few for cv=4"):
        cross_importance(PFI(Ridge()), X, y, cv=4, time=month)


def test_hierarchies_and_the_selector_take_time():
    X, y = series(0)
    time = np.arange(1200)
    assert scored(X, y, hierarchical_importance, time=time[600:]).select() == [("x0",)]
    tree = cross_importance(HierarchicalCPI(Ridge(), random_state=0), X, y, time=time)
    assert tree.select() == [("x0",)]
    selector = SobolSelector(Ridge(), fdr=0.05, random_state=0).fit(X, y, time=time)
    assert selector.get_support(indices=True).tolist() == [0]


def test_shuffled_folds_of_a_series_warn_and_forward_splits_of_known_groups_do_not():
    (X, y), method = series(0, nulls=2), SobolCPI(Ridge(), random_state=0)
    time = np.arange(1200)
    with pytest.warns(UserWarning, match="same period as its test rows"):
        cross_importance(method, X, y, cv=KFold(3, shuffle=True, random_state=0), time=time)
    cross_importance(method, X, y, cv=TimeSeriesSplit(3), time=time, groups=time % 12)


def test_a_trait_that_only_identifies_the_known_groups_gets_a_warning():
    rng = np.random.default_rng(0)
    year, store = np.arange(12).repeat(60), np.tile(np.arange(60), 12)
    X = np.c_[rng.normal(size=720), rng.normal(size=60)[store]]
    y = X[:, 0] + 2 * rng.normal(size=60)[store]
    method = SobolCPI(DecisionTreeRegressor(min_samples_leaf=3), test="rank", random_state=0)
    with pytest.warns(UserWarning, match="^'x1' varies mostly between the groups"):
        cross_importance(method, X, y, time=year, groups=store)
    assert cross_importance(method, X, y, groups=store).pvalue[1] > 0.05


def warns_of_order(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments, **options)
    return any("pass each row's date as time" in str(one.message) for one in caught)


def test_a_series_without_time_gets_a_warning_unless_it_is_shuffled():
    method, order = SobolCPI(Ridge(), random_state=0), np.random.default_rng(0).permutation(1200)
    tables = [series(seed) for seed in range(10)]
    assert sum(warns_of_order(scored, X, y) for X, y in tables) >= 8
    assert sum(warns_of_order(cross_importance, method, X, y) for X, y in tables) >= 8
    assert not any(warns_of_order(scored, X[order], y[order]) for X, y in tables)
