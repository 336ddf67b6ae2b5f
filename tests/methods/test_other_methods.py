"""LOCO, PFI, cross-fitting, the selector and the data sets."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn import model_selection
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder
from sklearn.utils.estimator_checks import parametrize_with_checks
from sobol_cpi import CPI, LOCO, PFI, SobolCPI, SobolSelector, cross_importance, datasets

from tests.helpers import (
    IS_OLD_SCIKIT_LEARN,
    assert_identical,
    halves,
    linear_halves,
    mixed_frame,
    run,
    skip_if_scikit_learn_cannot_select_from,
)

X_train, y_train, X, y = linear_halves()
METHODS = [SobolCPI, CPI, PFI, LOCO]


@pytest.mark.parametrize("method", METHODS)
def test_estimator_conventions(method):
    model = RandomForestRegressor(5)
    fitted = method(model, random_state=0).fit(X_train, y_train)
    assert not hasattr(model, "estimators_")
    assert model.random_state is None
    expected = fitted.importance(X, y)
    assert_identical(pickle.loads(pickle.dumps(fitted)).importance(X, y), expected)
    assert_identical(clone(fitted).fit(X_train, y_train).importance(X, y), expected)


def test_pfi_agrees_with_scikit_learn():
    model = GradientBoostingRegressor(n_estimators=30, random_state=0).fit(X_train, y_train)
    theirs = permutation_importance(
        model, X, y, scoring="neg_mean_squared_error", n_repeats=60, random_state=0
    )
    ours = run(model, X_train, X, y, PFI, n_repeats=2000)
    assert (
        np.abs(ours.importance - theirs.importances_mean)
        <= 4 * theirs.importances_std / np.sqrt(60)
    ).all()
    assert np.isnan(ours.pvalue).all()
    with pytest.raises(ValueError, match="PFI has no valid test"):
        ours.select(fdr=0.1)


@pytest.mark.parametrize(
    "model",
    [
        Ridge(),
        RandomForestRegressor(5, random_state=0),
        FrozenEstimator(Ridge().fit(X_train, y_train)),
    ],
    ids=str,
)
def test_loco_equals_a_refit_loop(model):
    groups = {"a": [0], "b": [1, 2], "c": [5]}
    result = LOCO(model, features=groups).fit(X_train, y_train).importance(X, y)

    def losses(dropped):
        refit = clone(model.estimator if isinstance(model, FrozenEstimator) else model)
        refit.fit(np.delete(X_train, dropped, axis=1), y_train)
        return (refit.predict(np.delete(X, dropped, axis=1)) - y) ** 2

    expected = np.transpose([losses(group) - losses([]) for group in groups.values()])
    assert_allclose(result.loss_differences, expected, atol=1e-10)
    assert_allclose(
        result.pvalue,
        stats.norm.sf(expected.mean(axis=0) / (stats.sem(expected) + y.var() / np.sqrt(200))),
    )


@pytest.mark.parametrize("frame_of", [pd.DataFrame, pl.from_pandas])
def test_loco_with_a_pipeline_that_selects_by_name(frame_of):
    def pipeline(labels, numbers):
        steps = (OneHotEncoder(), labels), ("passthrough", numbers)
        return make_pipeline(make_column_transformer(*steps), LinearRegression())

    frame, target = mixed_frame()
    skip_if_scikit_learn_cannot_select_from(frame_of(frame))
    train, y_train, test, y = halves(frame_of(frame.drop(columns="incomplete")), target)
    result = LOCO(pipeline(["colour"], ["size", "count"])).fit(train, y_train).importance(test, y)
    models = (
        pipeline(["colour"], ["size", "count"]),
        pipeline(["colour"], ["count"]),
        pipeline([], ["size", "count"]),
    )
    full, *reduced = (
        np.mean((model.fit(train, y_train).predict(test) - y) ** 2) for model in models
    )
    assert_allclose(result.importance[:3], [reduced[0] - full, reduced[1] - full, 0], atol=1e-9)


def test_loco_w_takes_the_losses_on_disjoint_halves():
    result = (
        LOCO(Ridge(), split=True, features=[1], random_state=0)
        .fit(X_train, y_train)
        .importance(X, y)
    )
    is_reduced, kept = result.loss_differences[:, 0] > 0, [0, 2, 3, 4, 5]
    full = ((Ridge().fit(X_train, y_train).predict(X) - y) ** 2)[~is_reduced]
    reduced = ((Ridge().fit(X_train[:, kept], y_train).predict(X[:, kept]) - y) ** 2)[is_reduced]
    assert len(full) == len(reduced)
    assert result.importance[0] == pytest.approx(reduced.mean() - full.mean())
    assert result.std_error[0] == pytest.approx(np.hypot(stats.sem(full), stats.sem(reduced)))
    with pytest.raises(ValueError, match="does not apply to LOCO-W"):
        result.test("wilcoxon")


@pytest.mark.parametrize("loss", ["brier", "log_loss", "zero_one"])
def test_loco_for_a_classifier(loss):
    result = LOCO(LogisticRegression(), loss=loss).fit(X_train, y_train > 0).importance(X, y > 0)
    assert result.importance.argmax() == 1
    with pytest.warns(UserWarning, match="not exact for LOCO"):
        assert result.test("sign")[1] < 0.01


@pytest.mark.parametrize(
    "method", [*METHODS, lambda model, **options: LOCO(model, split=True, **options)]
)
def test_cross_importance_refits_and_tests_every_row_once(method):
    leaky, folds = Ridge().fit(X, y), model_selection.KFold(4, shuffle=True, random_state=0)
    result = cross_importance(method(leaky, random_state=0), X, y, cv=folds)
    errors = model_selection.cross_val_predict(Ridge(), X, y, cv=folds) - y
    assert result.baseline_loss == pytest.approx(np.mean(errors**2))
    assert result.loss_differences.shape == (200, 6)
    assert_allclose(result.normalized, result.loss_differences.mean(axis=0) / y.var())
    assert result.importance.argmax() == 1


def test_folds_are_combined_by_the_cauchy_rule():
    splits = list(model_selection.KFold(2).split(X))
    result = cross_importance(SobolCPI(Ridge(), n_cal=1, random_state=0), X, y, cv=splits)
    folds = [
        stats.wilcoxon(result.loss_differences[test, 3], alternative="greater").pvalue
        for _, test in splits
    ]
    assert result.pvalue[3] == pytest.approx(stats.cauchy.sf(stats.cauchy.isf(folds).mean()))


@pytest.mark.parametrize(
    ("cv", "rows"),
    [
        (model_selection.TimeSeriesSplit(3), 150),
        (model_selection.RepeatedKFold(n_splits=2, n_repeats=2, random_state=0), 200),
    ],
)
def test_other_splitters(cv, rows):
    result = cross_importance(SobolCPI(Ridge(), random_state=0), X, y, cv=cv)
    assert len(result.loss_differences) == rows
    assert result.select(fwer=0.01) == ["x1", "x0"]


def test_default_folds_are_shuffled_and_stratified():
    seen = []

    class Recording(LogisticRegression):
        def fit(self, X, y):
            seen.append((X[:, 0], y.sum()))
            return super().fit(X, y)

    # Sorted rows, numbered by their first column; the last 20 are the rare class.
    numbered, labels = np.c_[np.arange(200) / 20, X[:, 0]], np.arange(200) >= 180
    cross_importance(PFI(Recording(), random_state=0), numbered, labels, cv=10)
    assert [rare for _, rare in seen] == [18] * 10
    for numbers, _ in seen:
        held_out = np.setdiff1d(numbered[:180, 0], numbers)
        assert np.ptp(held_out) > 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": 1}, "cv must be"),
        ({"cv": 101}, "too few rows"),
        ({"cv": []}, "no split"),
        ({"cv": [(range(100), range(90, 200))]}, "both sides"),
        ({"cv": [(range(100), range(100, 300))]}, "below 200"),
        ({"groups": [1, 2]}, "groups has shape"),
    ],
)
def test_bad_splits(options, message):
    with pytest.raises(ValueError, match=message):
        cross_importance(SobolCPI(Ridge()), X, y, **options)


def test_a_group_on_both_sides_of_a_split_warns():
    with pytest.warns(UserWarning, match="groups on both sides"):
        cross_importance(
            SobolCPI(Ridge()), X, y, cv=[(range(100, 200), range(100))], groups=np.arange(200) % 10
        )


def test_too_few_groups_warn():
    with pytest.warns(UserWarning, match="under 5 groups"):
        result = cross_importance(SobolCPI(Ridge()), X, y, groups=np.arange(200) % 5)
    assert result.pvalue.min() == pytest.approx(0.5)


def test_a_function_cannot_be_refitted():
    with pytest.raises(TypeError, match="refits the model"):
        cross_importance(SobolCPI(lambda X: X[:, 0]), X, y)


def test_the_selector_in_a_pipeline():
    frame = pd.DataFrame(X, columns=list("abcdef"))
    pipeline = make_pipeline(SobolSelector(Ridge(), fdr=0.01, random_state=0), Ridge()).fit(
        frame, y
    )
    selected = cross_importance(SobolCPI(Ridge(), random_state=0), frame, y).select(fdr=0.01)
    assert selected[:2] == ["b", "a"]
    assert pipeline[0].get_support().tolist() == [name in selected for name in frame]
    assert pipeline[:-1].get_feature_names_out().tolist() == sorted(selected)
    assert pipeline.score(frame, y) > 0.9


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([SobolSelector(Ridge()), SobolSelector(LogisticRegression(), cv=2)])
def test_the_selector_passes_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_the_artificial_null_has_its_correlation(correlation):
    frame = datasets.add_null_feature(mixed_frame(5000)[0], correlation, random_state=0)
    numbers = frame[["size", "flag", "count", "incomplete"]].astype(float)
    numbers = numbers.fillna(numbers.mean())
    explained = LinearRegression().fit(numbers, frame["null"]).score(numbers, frame["null"])
    assert explained == pytest.approx(correlation**2, abs=0.02)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        sparse.coo_array,
        lambda X: pd.DataFrame(X, columns=[5, 4, 3, 2, 1, 0]),
        lambda X: pd.DataFrame(X, columns=pd.MultiIndex.from_product([[0, 1], list("abc")])),
        pl.DataFrame,
        lambda X: pa.table(dict(zip("abcdef", X.T, strict=True))),
    ],
)
def test_the_selector_takes_every_container(convert):
    kept = SobolSelector(Ridge(), fdr=1e-4, random_state=0).fit_transform(convert(X), y)
    assert_allclose(kept.toarray() if sparse.issparse(kept) else kept, X[:, :2])


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.DataFrame, pa.table])
def test_the_selector_keeps_a_column_that_it_cannot_score(convert):
    days = np.datetime64("2020-01-01", "us") + np.arange(200).astype("m8[D]")
    columns = {"a": X[:, 0], "b": X[:, 1], "day": days, "note": [f"note {i}" for i in range(200)]}
    numbers = FunctionTransformer(lambda X: np.c_[X["a"], X["b"]])
    selector = SobolSelector(make_pipeline(numbers, Ridge()), random_state=0)
    with pytest.warns(UserWarning, match="free text"), pytest.warns(UserWarning, match="keeps"):
        kept = selector.fit_transform(convert(columns), y)
    assert selector.get_support().tolist() == [True, True, False, True]
    assert IS_OLD_SCIKIT_LEARN or selector.get_feature_names_out().tolist() == ["a", "b", "note"]
    assert kept[:, 2].tolist() == columns["note"]
