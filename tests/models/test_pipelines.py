"""Preprocessing, nested in any way, against the pipeline's own predictions."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
import skrub
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from imblearn.over_sampling import RandomOverSampler
from imblearn.pipeline import make_pipeline as resampling_pipeline
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from sklearn import preprocessing as pre
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, make_column_transformer
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.feature_selection import SelectKBest, VarianceThreshold, f_regression
from sklearn.impute import KNNImputer, MissingIndicator, SimpleImputer
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import FeatureUnion, make_pipeline, make_union
from sklearn.svm import SVR
from sobol_cpi import CPI, PFI, SobolCPI
from xgboost import XGBRegressor

from tests.helpers import (
    IS_OLD_SCIKIT_LEARN,
    assert_same,
    assert_shortcut_agrees,
    halves,
    linear_halves,
    mixed_frame,
    run,
    skip_if_scikit_learn_cannot_select_from,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
NUMBERS, LABELS = ["size", "count", "incomplete"], ["colour", "shop"]


def table(seed=0):
    """With missing in numbers and labels, and a level that only the test rows have."""
    frame, y = mixed_frame(240, seed)
    rng = np.random.default_rng(seed)
    shop = np.where(np.arange(240) > 200, "new", rng.choice(["a", "b", "c"], 240))
    frame = frame.assign(shop=pd.Series(shop).mask(rng.random(240) < 0.1))
    return halves(frame, y + (shop == "a") + frame["incomplete"].fillna(1).to_numpy())


class MixingScaler(pre.StandardScaler):
    """A subclass of a column-wise step need not be one."""

    def transform(self, X):
        return np.cumsum(np.asarray(super().transform(X)), axis=1)


def rarely_mixing(X):
    """Column-wise but for a branch that hardly any row takes."""
    X = np.array(X, dtype=float)
    X[:, -1] += 9 * (X[:, 0] > 2.2)
    return X


COLUMN_WISE = [
    pre.StandardScaler(),
    pre.MinMaxScaler(clip=True),
    pre.RobustScaler(),
    pre.QuantileTransformer(n_quantiles=20),
    pre.PowerTransformer(),
    pre.SplineTransformer(n_knots=3, degree=2, include_bias=False),
    pre.KBinsDiscretizer(3, encode="onehot-dense", strategy="uniform"),
    pre.FunctionTransformer(np.arcsinh),
    SelectKBest(f_regression, k=1),
    VarianceThreshold(),
    "passthrough",
]
MIXING = [
    PCA(1, whiten=True),
    pre.PolynomialFeatures(),
    pre.Normalizer(),
    MixingScaler(),
    pre.FunctionTransformer(rarely_mixing),
]
ENCODERS = [
    pre.OneHotEncoder(handle_unknown="ignore", sparse_output=False),
    pre.OneHotEncoder(handle_unknown="infrequent_if_exist", drop="first", max_categories=3),
    pre.OrdinalEncoder(
        handle_unknown="use_encoded_value", unknown_value=-1, encoded_missing_value=-2
    ),
    pre.TargetEncoder(),
]
FINALS = [
    Ridge(),
    Lasso(0.1),
    RandomForestRegressor(3, random_state=0),
    LGBMRegressor(n_estimators=6, min_child_samples=5, verbose=-1, n_jobs=1),
    SVR(),
    MLPRegressor(hidden_layer_sizes=(5,), activation="tanh", max_iter=5, random_state=0),
    KNeighborsRegressor(weights="distance"),
]

numeric_steps = st.recursive(
    st.sampled_from(COLUMN_WISE * 2 + MIXING),
    lambda inner: (
        st.lists(inner, min_size=1, max_size=3).map(lambda steps: make_pipeline(*steps))
        | st.tuples(inner, inner, st.sampled_from([None, {"b": -2.0}])).map(
            lambda one: FeatureUnion([("a", one[0]), ("b", one[1])], transformer_weights=one[2])
        )
        | inner.map(lambda step: make_column_transformer((step, [0]), remainder="passthrough"))
    ),
    max_leaves=4,
)
imputers = st.sampled_from([SimpleImputer(), SimpleImputer(add_indicator=True), KNNImputer()])


@st.composite
def pipelines(draw):
    fills = draw(st.sampled_from([[], [SimpleImputer(strategy="constant", fill_value="none")]]))
    columns = ColumnTransformer(
        [
            ("numbers", make_pipeline(draw(imputers), draw(numeric_steps)), NUMBERS),
            ("labels", make_pipeline(*fills, draw(st.sampled_from(ENCODERS))), LABELS),
            ("again", draw(st.sampled_from(["drop", MissingIndicator()])), ["incomplete"]),
        ],
        remainder=draw(st.sampled_from(["drop", "passthrough"])),
        sparse_threshold=draw(st.sampled_from([0, 1])),
    )
    later = draw(st.sampled_from([[], [pre.MaxAbsScaler()], [TruncatedSVD(2)], [pre.Normalizer()]]))
    model = clone(make_pipeline(columns, *later, draw(st.sampled_from(FINALS))))
    return model.set_output(transform=draw(st.sampled_from([None, None, "pandas"])))


@settings(max_examples=60, phases=[Phase.generate])
@given(pipelines(), st.integers(0, 99), st.booleans(), st.sampled_from([SobolCPI, CPI, PFI]))
def test_random_pipelines(model, seed, grouped, method):
    train, y_train, test, y = table(seed)
    try:
        model.fit(train, y_train).predict(test)
    except (ValueError, TypeError):
        assume(False)
    groups = {"mixed": ["size", "colour"], "numbers": NUMBERS, "size": ["size"], "shop": ["shop"]}
    options = {"features": groups if grouped else None, "sampler": "ridge"}
    options = {"features": options["features"]} if method is PFI else options
    scorer = method(model, random_state=0, **options).fit(train)
    fast, slow = (scorer.set_params(engine=e).importance(test, y) for e in ("auto", "predict"))
    reason = fast.diagnostics["reason"]
    # There a union that gives frames may repeat a name, which ends the shortcut.
    is_excused = IS_OLD_SCIKIT_LEARN and "duplicate column names" in reason
    assert fast.diagnostics["route"] != "predict" or is_excused, reason
    assert_allclose(fast.importance, slow.importance, rtol=0, atol=1e-9 * slow.baseline_loss)


def encoding(**options):
    numbers = make_pipeline(SimpleImputer(), pre.StandardScaler())
    labels = pre.OneHotEncoder(handle_unknown="ignore")
    return make_column_transformer((numbers, NUMBERS), (labels, LABELS), **options)


def counted(monkeypatch, kind):
    """The number of rows that each call of `transform` gets."""
    calls, honest = [], kind.transform
    monkeypatch.setattr(kind, "transform", lambda self, X: calls.append(len(X)) or honest(self, X))
    return calls


@pytest.mark.parametrize(
    ("final", "route"), [(SVR(), "kernel"), (KNeighborsRegressor(), "columns")]
)
def test_all_features_share_one_pass_of_the_preprocessing(final, route, monkeypatch):
    X_train, y_train, X, y = linear_halves(400, 12)
    model = make_pipeline(pre.QuantileTransformer(n_quantiles=50), final).fit(X_train, y_train)
    method = SobolCPI(model, random_state=0).fit(X_train)
    calls = counted(monkeypatch, pre.QuantileTransformer)
    assert method.importance(X, y).diagnostics["route"] == route
    # One pass is 10 copies of the rows. The baseline and the checks are about four more.
    assert sum(calls) < 15 * len(X)


@pytest.mark.parametrize("final", [Ridge(), LogisticRegression()])
def test_the_levels_of_a_linear_model_are_not_encoded_again(final, monkeypatch):
    # No column of the encoder's output could be held densely.
    monkeypatch.setattr(
        "sobol_cpi._data.columns.Columns.may_be_dense", lambda self, n: n < 9 or self.rows < 99
    )
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=900), "shop": rng.integers(40, size=900).astype(str)})
    # The encoder tells these two kinds of missing value apart.
    missing = np.array([None, np.nan])[rng.integers(2, size=900)]
    X["shop"] = pd.Series(np.where(rng.random(900) < 0.1, missing, X["shop"]), dtype=object)
    y = np.digitize(X["x"] + 2 * (X["shop"].fillna("") < "25") + rng.normal(size=900), [0, 2])
    train, y_train, test, y = halves(X, y)
    encoder = make_column_transformer(
        (pre.OneHotEncoder(handle_unknown="ignore"), ["shop"]), remainder="passthrough"
    )
    model = make_pipeline(encoder, final).fit(train, y_train)
    for features in (None, {"both": ["x", "shop"], "shop": ["shop"]}):
        assert_shortcut_agrees(model, train, test, y, "linear", features=features)


def test_an_unknown_transformer_ties_only_its_own_inputs(monkeypatch):
    X_train, y_train, X, y = linear_halves(400, 12)
    columns = make_column_transformer((pre.Normalizer(), [0, 1]), remainder=pre.PowerTransformer())
    model = make_pipeline(columns, Ridge()).fit(X_train, y_train)
    method = SobolCPI(model, random_state=0).fit(X_train)
    unknown = counted(monkeypatch, pre.Normalizer)
    known = counted(monkeypatch, pre.PowerTransformer)
    reason = method.importance(X, y).diagnostics["reason"]
    assert "Normalizer on all its columns at once; PowerTransformer by columns" in reason
    assert 20 * len(X) <= sum(unknown) < 26 * len(X)
    assert sum(known) < 16 * len(X)


@pytest.mark.parametrize("step", MIXING[1:], ids=lambda step: type(step).__name__)
def test_a_step_that_mixes_all_columns_is_named(step):
    X_train, y_train, X, y = linear_halves()
    first = make_pipeline(clone(step), Ridge()).fit(X_train, y_train)
    found = run(first, X_train, X, y).diagnostics
    assert (found["route"], type(step).__name__ in found["reason"]) == ("predict", True)
    later = make_pipeline(SimpleImputer(), clone(step), Ridge()).fit(X_train, y_train)
    found = assert_shortcut_agrees(later, X_train, X, y, "columns").diagnostics
    assert type(step).__name__ in found["reason"]


def test_a_step_that_overwrites_what_its_neighbour_reads_is_caught():
    X_train, y_train, X, y = linear_halves()
    union = make_union(pre.StandardScaler(copy=False), pre.Binarizer(threshold=1))
    model = make_pipeline(union, Ridge()).fit(X_train + 1, y_train)
    slow = run(model, X_train + 1, X + 1, y, engine="predict")
    assert_same(run(model, X_train + 1, X + 1, y), slow)


def test_a_step_that_depends_on_its_batch_is_left_to_the_guard():
    X_train, y_train, X, y = linear_halves()
    centring = pre.FunctionTransformer(lambda X: X - X.mean(axis=0))
    model = make_pipeline(make_union(centring, pre.Binarizer()), Ridge()).fit(X_train, y_train)
    with pytest.warns(UserWarning, match="depends on the other rows"):
        assert run(model, X_train, X, y).diagnostics["route"] == "predict"


@pytest.mark.parametrize(
    ("final", "route"),
    [
        (Ridge(), "linear"),
        (MLPRegressor(hidden_layer_sizes=4, max_iter=9), "network"),
        (SVR(kernel="poly"), "kernel"),
        (SVR(), "kernel"),
        (RandomForestRegressor(3), "trees"),
    ],
)
def test_a_projection_is_affine(final, route):
    X_train, y_train, X, y = linear_halves()
    X_train[::7, 2] = X[::5, 2] = np.nan
    model = make_pipeline(SimpleImputer(), PCA(4), pre.StandardScaler(), final).fit(
        X_train, y_train
    )
    result = assert_shortcut_agrees(model, X_train, X, y, route, features={"a": [0, 2], "b": [1]})
    assert "PCA is affine" in result.diagnostics["reason"]


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize(
    ("final", "route"), [(HistGradientBoostingRegressor(max_iter=9), "trees"), (Ridge(), "linear")]
)
def test_skrub(final, route, convert):
    train, y_train, test, y = table()
    days = pd.date_range("2020-01-01", periods=120)
    train, test = (convert(one.assign(day=days)) for one in (train, test))
    if IS_OLD_SCIKIT_LEARN and route == "trees" and convert is pl.from_pandas:
        pytest.skip("this scikit-learn does not see the categories of this polars")
    model = skrub.tabular_pipeline(clone(final)).fit(train, y_train)
    assert_shortcut_agrees(model, train, test, y, route, 1e-5)


def test_a_polars_frame_in_and_out():
    train, y_train, test, y = table()
    train, test = (pl.from_pandas(one.fillna({"shop": "none"})) for one in (train, test))
    skip_if_scikit_learn_cannot_select_from(train)
    model = make_pipeline(encoding(), Ridge()).set_output(transform="polars")
    model.set_params(columntransformer__onehotencoder__sparse_output=False).fit(train, y_train)
    assert_shortcut_agrees(model, train, test, y, "linear")


def test_xgboost_behind_a_sparse_encoding_takes_its_zeros_for_missing_values():
    train, y_train, test, y = table()
    final = XGBRegressor(n_estimators=9, n_jobs=1)
    model = make_pipeline(encoding(sparse_threshold=1), final).fit(train, y_train)
    assert_shortcut_agrees(model, train, test, y, "trees", 1e-5)


def test_labels_that_pass_through_to_the_trees():
    train, y_train, test, y = (
        one.astype(dict.fromkeys(LABELS, "category")) if one.ndim == 2 else one for one in table()
    )
    columns = make_column_transformer((SimpleImputer(), NUMBERS), remainder="passthrough")
    final = HistGradientBoostingRegressor(max_iter=9, min_samples_leaf=5)
    model = make_pipeline(columns, final).set_output(transform="pandas").fit(train, y_train)
    assert_shortcut_agrees(model, train, test, y, "trees")


@pytest.mark.parametrize("final", FINALS[1:5], ids=lambda final: type(final).__name__)
def test_booleans_that_pass_through_among_numbers(final):
    train, y_train, test, y = table()
    labels = pre.OneHotEncoder(handle_unknown="ignore"), LABELS
    columns = make_column_transformer(labels, ("passthrough", ["size", "count", "flag"]))
    model = make_pipeline(columns, clone(final)).fit(train, y_train)
    assert (
        "is called" not in assert_shortcut_agrees(model, train, test, y, None).diagnostics["reason"]
    )


def test_a_text_column_and_a_dropped_one():
    train, y_train, test, y = table()
    train, test = (
        one.assign(note=[f"lot {i} {c}" for i, c in enumerate(one["colour"])])
        for one in (train, test)
    )
    columns = make_column_transformer(
        (CountVectorizer(), "note"), (CountVectorizer(), "colour"), ("passthrough", ["size"])
    )
    model = make_pipeline(columns, Ridge()).fit(train, y_train)
    result = assert_shortcut_agrees(model, train, test, y, "linear")
    assert result.diagnostics["features"]["count"]["note"] == "the model never reads it"


def test_resampling_does_nothing_at_prediction_time():
    train, y_train, test, y = table()
    model = resampling_pipeline(encoding(), RandomOverSampler(), LogisticRegression())
    assert_shortcut_agrees(model.fit(train, y_train > 3), train, test, 1 * (y > 3), "linear")


@pytest.mark.parametrize(
    "final", [Ridge(), KNeighborsRegressor(), MLPRegressor(hidden_layer_sizes=(4, 3), max_iter=9)]
)
def test_workers_and_batch_sizes_change_nothing(final):
    train, y_train, test, y = table()
    model = make_pipeline(encoding(), final).fit(train, y_train)
    expected = run(model, train, test, y)
    with sklearn.config_context(working_memory=0.03):
        cramped = run(model, train, test, y)
    for found in (cramped, run(model, train, test, y, n_jobs=2)):
        assert found.diagnostics["route"] == expected.diagnostics["route"] != "predict"
        assert_same(found, expected)
