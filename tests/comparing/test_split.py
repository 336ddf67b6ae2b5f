"""`split`: the result on each segment of the test rows, without the model."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import metrics
from sklearn.linear_model import LinearRegression, LogisticRegression
from sobol_cpi import (
    CPI,
    LOCO,
    PFI,
    SobolCPI,
    compare,
    conditional_importance,
    cross_importance,
    explain,
)
from sobol_cpi._inference import rows as kept_rows

from tests.helpers import Spy

ROWS = 1200
rng = np.random.default_rng(0)
X_train, X = rng.normal(size=(2, ROWS, 4))
# The first column matters only in the north, where y is also higher.
north = X[:, 3] > 0
region = np.where(north, "north", "south")


def model(X):
    return np.where(X[:, 3] > 0, 3 + 2 * X[:, 0], 0) + X[:, 1]


y_train, y = (model(one) + rng.normal(0, 0.5, ROWS) for one in (X_train, X))
weights = rng.integers(0, 4, ROWS)


def scored(estimator=model, target=y, **options):
    return conditional_importance(estimator, X, target, X_train=X_train, random_state=0, **options)


def test_a_segment_has_its_own_numbers_and_tests_and_calls_no_model():
    spy = Spy(model)
    result = scored(spy, sample_weight=weights)
    calls, segments = len(spy.inputs), result.split(region)
    assert len(spy.inputs) == calls
    assert list(segments) == ["north", "south"]
    for label, segment in segments.items():
        own, w = region == label, weights[region == label]
        assert_allclose(segment.importance, np.average(result.loss_differences[own], 0, w))
        assert_allclose(segment.baseline_loss, np.average((y - model(X))[own] ** 2, 0, w))
        assert_allclose(segment.normalized, segment.importance / np.cov(y[own], aweights=w, ddof=0))
    for test in ("wilcoxon", "sign", "rank", "z"):
        assert segments["north"].test(test)[0] < 1e-3
        assert segments["south"].test(test)[0] == 1


@pytest.mark.parametrize("method", [SobolCPI, CPI, PFI, LOCO, "LOCO-W"])
@pytest.mark.parametrize("crosses", [False, True])
@pytest.mark.filterwarnings("ignore:The 'wilcoxon' test is not exact")
def test_one_segment_of_all_rows_is_the_result_itself(method, crosses):
    options = {"loss": ["r2", "absolute_error"], "random_state": 0}
    linear = LinearRegression()
    method = (
        LOCO(linear, split=True, **options) if method == "LOCO-W" else method(linear, **options)
    )
    rows = {"sample_weight": weights, "groups": np.arange(ROWS) // 4, "time": np.arange(ROWS) // 2}
    if crosses:
        result = cross_importance(method, X, y, cv=3, **rows)
    else:
        result = method.fit(X_train, y_train).importance(X, y, **rows)
    (whole,) = result.split(np.zeros(ROWS)).values()
    for key, expected in result.by_loss.items():
        assert_allclose(whole.by_loss[key].to_frame(), expected.to_frame(), rtol=1e-4, atol=1e-12)
        if not isinstance(method, PFI) and not getattr(method, "split", False):
            assert_allclose(whole.by_loss[key].test("wilcoxon"), expected.test("wilcoxon"), 1e-3)


def test_groups_and_time_still_count_in_a_segment():
    """Each row comes eight times, which would make an error nearly three times too small."""
    copies = np.arange(ROWS).repeat(8)[: 2 * ROWS]
    errors = {}
    for name in ("groups", "time", None):
        by_row = {name: copies} if name else {}
        result = PFI(model, n_repeats=40, random_state=0).fit(X_train)
        result = result.importance(X[copies], y[copies], **by_row)
        errors[name] = result.split(copies < 150)[True].std_error[1]
    assert min(errors["groups"], errors["time"]) > 2 * errors[None]


def test_a_segment_holds_the_level_of_its_tests():
    noise = np.random.default_rng(1).normal(size=(6000, 40))
    target = np.random.default_rng(2).normal(size=6000)
    with pytest.warns(UserWarning, match="no better than a constant"):
        result = conditional_importance(lambda X: X.sum(axis=1) / 9, noise, target, random_state=0)
    segments = result.split(np.arange(6000) % 30).values()
    for test in ("wilcoxon", "rank"):
        assert 0.03 < np.mean([one.test(test) <= 0.05 for one in segments]) < 0.07


def test_scores_are_those_of_the_segment():
    segment = scored(loss={"r2": "r2", "squares": "squared_error"}).split(region)["south"]
    assert_allclose(1 - segment.baseline_loss, metrics.r2_score(y[~north], model(X)[~north]))
    assert_allclose(segment.importance, segment.by_loss["squares"].normalized)

    classifier, labels = LogisticRegression().fit(X_train, y_train > 1), y > 1
    segment = scored(classifier, labels, loss="balanced_accuracy").split(region)["south"]
    expected = metrics.balanced_accuracy_score(labels[~north], classifier.predict(X)[~north])
    assert_allclose(1 - segment.baseline_loss, expected)


def test_the_halves_of_loco_w_count_alike_in_each_segment():
    """Any imbalance would give a useless column a part of the model's own loss."""
    method = LOCO(LinearRegression(), split=True, random_state=0).fit(X_train, y_train)
    result = method.importance(X, y)
    is_refit = result.loss_differences[:, 2] > 0
    segment = result.split(np.where(is_refit, np.arange(ROWS) % 4 > 0, np.arange(ROWS) % 4 == 0))[
        True
    ]
    assert abs(segment.importance[2]) < 3 * segment.std_error[2] < segment.baseline_loss / 2


def test_an_offset_stays_with_its_rows():
    exposure = rng.normal(size=ROWS)
    fitted = LGBMRegressor(n_estimators=20, verbose=-1, n_jobs=1).fit(X_train, y_train)
    segment = scored(fitted, y + exposure, offset=exposure).split(region)["south"]
    assert_allclose(segment.normalized, segment.importance / y[~north].var(), rtol=1e-6)


def test_a_loss_function_is_used_until_the_result_is_pickled():
    result = scored(loss=lambda y, predicted: np.abs(y - predicted))
    expected = scored(loss="absolute_error").split(region)["south"].normalized
    segment = copy.deepcopy(result).split(region)["south"]
    assert_allclose(segment.normalized, expected, rtol=1e-6)
    assert pickle.loads(pickle.dumps(segment)).to_dict() == segment.to_dict()
    with pytest.raises(ValueError, match="a pickled result leaves behind"):
        pickle.loads(pickle.dumps(result)).split(region)


def test_losses_that_are_no_mean_over_rows_are_refused():
    classifier = LogisticRegression().fit(X_train, y_train > 1)
    result = scored(classifier, y > 1, loss=["roc_auc", "brier"])
    with pytest.raises(ValueError, match="The AUC cannot be split"):
        result.split(region)
    with pytest.warns(UserWarning, match="'roc_auc' cannot be split"):
        assert list(result.by_loss["brier"].split(region)["north"].by_loss) == ["brier"]
    with pytest.raises(ValueError, match="R² of several outputs"):
        scored(lambda X: X[:, :2], X[:, :2] + 0.1 * X_train[:, :2], loss="r2").split(region)


def test_a_sparse_table_splits_like_a_dense_one():
    table = np.where(X > 1.5, X, 0)
    linear = LinearRegression().fit(table, target := table.sum(axis=1) + y / 9)
    dense, compressed = (
        PFI(linear, loss="r2", random_state=0)
        .fit(one[:9])
        .importance(one, target)
        .split(region)["north"]
        for one in (table, sparse.csr_array(table))
    )
    assert_allclose(compressed.loss_differences, dense.loss_differences, atol=1e-9)


def test_a_large_result_keeps_only_its_own_test(monkeypatch):
    monkeypatch.setattr(kept_rows, "_FEW_CELLS", 100)
    segment = scored().split(region)["north"]
    assert segment.pvalue[0] < 1e-6
    with pytest.raises(ValueError, match="Pass test='rank'"):
        segment.test("rank")
    assert scored(test="rank").split(region)["north"].pvalue[0] < 1e-6


def test_labels_of_any_kind_and_their_order():
    result, months = scored(), pd.date_range("2025-01-01", periods=ROWS, freq="2h").to_period("M")
    expected = result.split(region)["north"].importance
    ordered = pd.Series(region, dtype=pd.CategoricalDtype(["west", "south", "north"]))
    assert list(result.split(ordered)) == ["south", "north"]
    for labels in (ordered, pl.Series(region), pd.DataFrame({"region": region}), list(region)):
        assert_allclose(result.split(labels)["north"].importance, expected)
    assert list(result.split(months)) == list(months.unique())
    assert ("north", True) in result.split(list(zip(region, north.tolist(), strict=True)))
    inner = result.split(region)["north"]
    assert_allclose(
        inner.split(months)[months[0]].importance, inner.split(months[north])[months[0]].importance
    )


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("region", "not a name"),
        (region[:5], "labels has 5 values, but X had 1,200 rows"),
        (np.where(north, 1, np.nan), "missing values"),
        (X, "one column"),
        (X.tolist(), "one column"),
        (None, "one column"),
    ],
)
def test_bad_labels(labels, message):
    with pytest.raises(ValueError, match=message):
        scored().split(labels)


def test_a_segment_without_a_result_is_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="Segment 0 is left out. None of its rows"):
        assert list(scored(sample_weight=weights).split(weights)) == [1, 2, 3]
    with pytest.warns(UserWarning, match="Segment True is left out. y is constant"):
        assert list(scored(loss="r2").split(np.arange(ROWS) == 0)) == [False]


@pytest.fixture(scope="module")
def report():
    return explain(model, X, y, X_train=X_train, random_state=0)


def test_an_explanation_of_a_segment_shares_what_varies_within_it(report):
    """The last column sets the regions apart, which is no gain within one."""
    assert report.share[3] > 0.4
    expected = {"north": np.array([4, 1, 0, 0]) / 5.25, "south": np.array([0, 1, 0, 0]) / 1.25}
    for label, segment in report.split(region).items():
        own = region == label
        assert_allclose(segment.total, metrics.r2_score(y[own], model(X)[own]))
        assert_allclose(segment.share.sum() + segment.unattributed, segment.total)
        assert abs(segment.unattributed) < 0.05
        assert_allclose(segment.share, expected[label], atol=0.07)


def test_a_proxy_of_the_segment_gets_no_share_within_it():
    rng = np.random.default_rng(3)
    tier, (size, noise, error) = (
        rng.choice(3, 3000, p=[0.45, 0.45, 0.1]),
        rng.normal(size=(3, 3000)),
    )
    table = np.c_[tier, size, 1.5 * tier + noise]
    report = explain(lambda X: X @ [2, 1, 0], table, 2 * tier + size + error, random_state=0)
    assert report.share[2] > 0.1
    segments = report.split(tier)
    for segment in segments.values():
        assert_allclose(segment.share[[0, 2]], 0, atol=0.02)
        assert "unlike the other rows" in segment.diagnostics["learnt_from"]
    assert compare(segments).select(fdr=0.05) == []


def test_random_segments_keep_the_surrogate_of_all_rows(report):
    segments = report.split(np.random.default_rng(0).integers(10, size=ROWS))
    assert {one.diagnostics["learnt_from"] for one in segments.values()} == {"X_train"}


def test_periods_that_were_never_tested_are_named():
    result = cross_importance(PFI(LinearRegression()), X, y, time=np.arange(ROWS), cv=3)
    with pytest.warns(UserWarning, match="Segment 0 is left out. None of its rows is a test row"):
        assert list(result.split(np.arange(ROWS) // 300)) == [1, 2, 3]


def test_labels_that_need_bins_are_warned_of():
    with pytest.warns(UserWarning, match="300 segments of very few rows"):
        scored().split(np.arange(ROWS) // 4)


@pytest.mark.parametrize("container", [sparse.csr_array, pd.DataFrame])
def test_shares_are_learnt_again_for_any_table_and_loss(container):
    fitted = LogisticRegression().fit(X_train, np.digitize(y_train, [0, 3]))
    report = explain(
        fitted,
        container(X),
        np.digitize(y, [0, 3]),
        groups=np.arange(ROWS) // 3,
        sample_weight=weights,
        loss="log_loss",
        random_state=0,
    )
    segment = report.split(X[:, 3] > 0.5)[True]
    assert segment.share.argmax() == 0
    assert abs(segment.unattributed) < 0.15 * segment.total


def test_a_segment_has_its_own_curves(report):
    segments = report.split(region)
    assert [one.direction[0] for one in segments.values()] == ["rises", "flat"]
    curve = segments["north"].effect("x0")
    assert_allclose(np.polyfit(curve.values, curve.effect, 1)[0], 2, atol=0.1)
    assert segments["north"].select(fdr=0.01)[0] == "x0"
    assert "x0" not in segments["south"].select(fdr=0.01)


def test_an_explanation_splits_into_itself_and_again(report):
    (whole,) = pickle.loads(pickle.dumps(report)).split([0] * ROWS).values()
    numbers = ["share", "share_std_error", "alone", "unique", "pvalue"]
    assert_allclose(whole.to_frame()[numbers], report.to_frame()[numbers], 1e-4, 1e-12)
    twice = report.split(region)["north"].split(X[north, 1] > 0)[True]
    assert twice.to_dict() == report.split(north & (X[:, 1] > 0))[True].to_dict()


@pytest.mark.parametrize("target", [y, None, y > 1])
def test_even_tiny_segments_can_be_shown(target):
    is_binary = target is not None and target.dtype == bool
    fitted = LogisticRegression().fit(X_train, y_train > 1) if is_binary else model
    report = explain(fitted, X, target, sample_weight=weights + 1, time=np.arange(ROWS) // 3)
    for segment in report.split(np.digitize(np.arange(ROWS), [1, 3, 12])).values():
        assert "x1" in str(segment)
        assert "x1" in segment.to_html()
        segment.plot()
        segment.plot_effects(top=2)
