"""Baseline and draws differ in nothing but the drawn cells, or the user is told."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xgboost
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer
from sobol_cpi import LOCO, PFI, SobolCPI, conditional_importance, cross_importance

from tests.helpers import assert_same, linear_halves, run

X_train, y_train, X, y = linear_halves(600, 3)
ORDER = np.random.default_rng(0).permutation(300)
INDEXES = {
    "shuffled": pd.Index(ORDER),
    "repeated": pd.Index(ORDER // 3 * 3),
    "dates": pd.date_range("2020-01-01", periods=300),
    "two levels": pd.MultiIndex.from_arrays([ORDER % 2, ORDER]),
}


def from_index(frame):
    last = frame.index.get_level_values(-1)
    return np.asarray(getattr(last, "day_of_year", last)) / 100


@pytest.mark.parametrize("dtypes", [{}, {"c": "float32"}])
@pytest.mark.parametrize("index", INDEXES)
def test_the_model_sees_each_row_s_index_and_the_attributes(index, dtypes):
    frame = pd.DataFrame(X, INDEXES[index], list("abc")).astype(dtypes)
    frame.attrs["slope"] = 2

    def model(X):
        return X.attrs["slope"] * X["b"].to_numpy() + from_index(X)

    result = conditional_importance(model, frame, y + from_index(frame), random_state=0)
    assert result.importance[[0, 2]].tolist() == [0, 0]
    assert "once for each draw" not in result.diagnostics["reason"]


@pytest.mark.parametrize("method", [SobolCPI, LOCO])
def test_folds_keep_the_index(method):
    frame = pd.DataFrame(X, INDEXES["shuffled"], list("abc"))
    model = make_pipeline(FunctionTransformer(lambda X: np.c_[X, from_index(X)]), Ridge())
    result = cross_importance(method(model, random_state=0), frame, y + 3 * from_index(frame))
    assert result.baseline_loss < 0.3
    assert abs(result.importance[2]) < 0.01


@pytest.mark.parametrize(
    "model",
    [
        lambda X: pd.concat([X, pd.DataFrame({"z": X["b"].to_numpy()})], axis=1)["z"] * 2,
        lambda X: 2 * X["b"].to_numpy() + np.zeros(300),
    ],
    ids=["needs its index", "needs its length"],
)
def test_a_model_that_refuses_other_batches_gets_the_whole_table(model):
    train, test = (pd.DataFrame(one, columns=list("abc")) for one in (X_train, X))
    result = run(model, train, test, y)
    assert_same(result, run(lambda X: 2 * X["b"], train, test, y))
    assert "once for each draw" in result.diagnostics["reason"]


@pytest.mark.parametrize(
    "model",
    [lambda X: 2 * (X[:, 1] - X[:, 1].mean()), lambda X: 2 * X[:, 1] + 0.1 * np.roll(X[:, 1], 1)],
    ids=["centred", "lagged"],
)
def test_a_model_that_depends_on_its_batch_warns_and_unread_columns_score_nothing(model):
    with pytest.warns(UserWarning, match="depends on the other rows of its batch"):
        result = run(model, X_train, X, y)
    assert result.importance[[0, 2]].tolist() == [0, 0]


def test_a_random_model_warns():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="different predictions for the same rows"):
        run(lambda X: 2 * X[:, 1] + rng.normal(0, 0.01, len(X)), X_train, X, y)


def test_a_model_that_tells_a_copy_from_the_table_warns():
    cells = X.astype(object)
    cells[::2, 0] = 1
    with pytest.warns(UserWarning, match="differently on an untouched copy"):
        conditional_importance(
            lambda X: 2 * X[:, 1].astype(float) + [type(cell) is int for cell in X[:, 0]], cells, y
        )


def test_rounding_that_depends_on_the_batch_is_no_cause_for_alarm():
    def model(X):
        return 2 * X[:, 1] * (1 + 1e-7 * (len(X) != 300))

    assert "once for each draw" not in run(model, X_train, X, y).diagnostics["reason"]


def three_states(dense):
    """Column 0 holds stored zeros, absent cells and ones."""
    dense = np.c_[np.choose(np.digitize(dense[:, 0], [-0.5, 0.5]), [0, np.nan, 1]), dense[:, 1:]]
    rows, columns = np.nonzero(~np.isnan(dense))
    return dense, sparse.csr_matrix((dense[rows, columns], (rows, columns)), dense.shape)


@pytest.mark.parametrize("engine", ["auto", "predict"])
@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_xgboost_on_a_sparse_matrix_equals_its_dense_form_with_missing(layout, engine):
    (dense_train, train), (dense, test) = three_states(X_train), three_states(X)
    model = xgboost.XGBRegressor(n_estimators=10, max_depth=3, n_jobs=1).fit(train, y_train)
    found = run(model, train.asformat(layout), test.asformat(layout), y, engine=engine)
    assert_same(found, run(model, dense_train, dense, y), tolerance=1e-5)


@pytest.mark.parametrize("method", [SobolCPI, PFI])
def test_stored_zeros_reach_any_model(method):
    def model(X):
        return 2 * X[:, [1]].toarray()[:, 0] + np.diff(X[:, [0]].indptr)

    result = run(model, three_states(X_train)[1], three_states(X)[1], y + 0.7, method)
    assert result.importance[2] == 0


@pytest.mark.parametrize(
    "container", [pd.DataFrame, pl.DataFrame, lambda d: pd.DataFrame(d).values]
)
def test_large_integers_arrive_exactly_and_lost_digits_are_reported(container):
    table = {"a": np.round(99 * X[:, 1]).astype(int), "k": 2**60 + 4096 * (ORDER // 50) + ORDER % 2}

    def model(X):
        a, k = X.T if isinstance(X, np.ndarray) else (X["a"].to_numpy(), X["k"].to_numpy())
        assert set(k) <= set(table["k"])
        return a / 50 + k % 2

    with pytest.warns(UserWarning, match="differ only beyond 16 digits"):
        result = conditional_importance(model, container(table), y + ORDER % 2, random_state=0)
    assert result.importance[0] > 3


@pytest.mark.parametrize(
    "container",
    [np.asarray, lambda X: X.astype(int), pd.DataFrame, pl.DataFrame, sparse.csr_array],
)
@pytest.mark.parametrize("n_repeats", [10, 100])
def test_each_distinct_changed_row_is_predicted_once(container, n_repeats):
    """A binary cell has one other value, however often it is drawn."""
    rng, sizes = np.random.default_rng(0), []
    train, test = (rng.random((2, 1600, 8)) < 0.5).astype(float)

    def model(X):
        sizes.append(X.shape[0])
        return (X.toarray() if sparse.issparse(X) else np.asarray(X)) @ np.arange(8.0)

    def whole_table_only(X):
        assert X.shape[0] == 1600
        return model(X)

    options = {"method": PFI, "n_repeats": n_repeats}
    target = test @ np.arange(8.0) + rng.normal(size=1600)
    result = run(model, container(train), container(test), target, **options)
    assert 0.99 * test.size < sum(sizes) - 1600 < 1.05 * test.size
    expected = run(whole_table_only, container(train), container(test), target, **options)
    assert np.array_equal(result.loss_differences, expected.loss_differences)


def test_a_step_that_ties_its_columns_gets_only_the_distinct_rows(monkeypatch):
    sizes, (train, test) = [], (np.random.default_rng(0).random((2, 300, 3)) < 0.5).astype(float)
    transform = Normalizer.transform

    def counted(self, X):
        sizes.append(len(X))
        return transform(self, X)

    monkeypatch.setattr(Normalizer, "transform", counted)
    step = make_column_transformer((Normalizer(), [0, 1]), remainder="passthrough")
    model = make_pipeline(step, Ridge()).fit(train, train.sum(axis=1))
    method = PFI(model, n_repeats=50, random_state=0).fit(train)
    sizes.clear()
    result = method.importance(test, test.sum(axis=1))
    assert result.diagnostics["route"] == "linear"
    assert sum(sizes) < 3 * test.size
    expected = method.set_params(engine="predict").importance(test, test.sum(axis=1))
    assert np.allclose(result.importance, expected.importance)
