"""A sparse table gives the numbers of its dense form, and is never dense as a whole."""

import sys
import tracemalloc
from itertools import count

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.ensemble import RandomForestRegressor, StackingRegressor
from sklearn.linear_model import Lasso, Ridge
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Binarizer, MaxAbsScaler
from sklearn.svm import SVR
from sobol_cpi import (
    PFI,
    SobolCPI,
    conditional_importance,
    cross_importance,
    hierarchical_importance,
)
from sobol_cpi._data import columns, sparse_columns
from sobol_cpi._data.containers import open_table
from sobol_cpi._data.schema import infer_kinds
from sobol_cpi._runtime import memory
from sobol_cpi._sampling.regressions import nodewise

from tests.helpers import Spy, assert_same, assert_shortcut_agrees, halves, run


def counts(rows=1200, width=90, seed=0):
    """Common and rare counts, some weights, an empty column, a copy and a looked-up column."""
    rng = np.random.default_rng(seed)
    topics = rng.gamma(1, size=(rows, 3)) @ rng.dirichlet(np.ones(3) / 3, width).T
    X = rng.poisson(topics * np.geomspace(2, 0.004, width)).astype(float)
    X[:, 10::7] *= rng.uniform(1, 2, X[:, 10::7].shape)
    X[:, -1], X[:, -2], X[:, -3] = 0, X[:, 50], (X[:, 8] == 1)
    return X, X[:, 0] + X[:, 20] + 3 * X[:, 52] + rng.normal(0, 0.3, rows)


DENSE_TRAIN, y_train, DENSE, y = halves(*counts())
X_train, X = sparse.csr_matrix(DENSE_TRAIN), sparse.csr_matrix(DENSE)
RIDGE = Ridge().fit(DENSE_TRAIN, y_train)


@pytest.fixture
def little_room(monkeypatch):
    """As if the table were huge."""
    monkeypatch.setattr(sparse_columns, "_DENSE_CELLS", 1)
    monkeypatch.setattr(columns, "MAX_DENSE_CELLS", 1)


@given(st.integers(0, 999), st.sampled_from([1, 7, 50]), st.sampled_from([0.0, np.nan]))
def test_each_pass_over_the_entries_equals_that_over_the_cells(seed, rows, absent):
    rng = np.random.default_rng(seed)
    is_stored = rng.random((rows, 6)) < [0, 0.1, 0.5, 0.5, 0.97, 1]
    cells = rng.choice([0, 1, 1, 1, -2.5, np.nan, rng.normal()], is_stored.shape)
    matrix = sparse.coo_array((cells[is_stored], is_stored.nonzero()), is_stored.shape)
    ours = open_table(matrix, "X", absent).columns
    theirs = open_table(np.where(is_stored, cells, absent), "X").columns
    chosen = rng.permutation(6)[:4]
    taken = rng.integers(rows, size=9)
    usual = np.array([0, 1, np.nan, 0])
    assert_array_equal(ours.take(taken).select(chosen)[:], theirs[chosen][:, taken])
    assert infer_kinds(ours) == infer_kinds(theirs)
    for found, expected in zip(
        *(
            [
                *one.summarise(),
                *one.count_levels(chosen),
                *one.unusual(chosen, usual).rows,
                one.unusual(chosen, usual).values,
            ]
            for one in (ours, theirs)
        ),
        strict=True,
    ):
        assert_array_equal(found, expected)
    if absent == 0:
        assert_array_equal(ours.row_hashes(), theirs.row_hashes())


@pytest.mark.filterwarnings("ignore:The sampler's fit is doubtful")
@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("sampler", ["auto", "ridge", "lasso", "gaussian"])
def test_it_gives_the_numbers_of_its_dense_form(sampler, is_wide, little_room, monkeypatch):
    monkeypatch.setattr(nodewise, "_MAX_GRAM_COLUMNS", 50 if is_wide else 4096)
    expected = run(RIDGE, DENSE_TRAIN, DENSE, y, sampler=sampler)
    found = run(RIDGE, sparse.csc_matrix(X_train), sparse.csc_matrix(X), y, sampler=sampler)
    assert_same(found, expected)
    notes = [[one["note"] for one in r.diagnostics["features"].values()] for r in (found, expected)]
    assert notes[0] == notes[1]
    assert "function of" in notes[0][-2] and "function of" in notes[0][-3]


def test_it_does_so_without_training_rows_in_folds_and_for_groups(little_room):
    options = {"random_state": 0, "features": {"a": [0, 1, 52], "b": [20], "c": [60, 61]}}
    assert_same(*(conditional_importance(RIDGE, one, y, **options) for one in (X, DENSE)))
    method = SobolCPI(Ridge(solver="cholesky", fit_intercept=False), random_state=0)
    assert_same(*(cross_importance(method, one, y, cv=2) for one in (X, DENSE)), tolerance=1e-7)


def test_both_engines_agree():
    options = {"features": [0, 17, 20, 52, 70], "n_cal": 3}
    assert_same(*(run(RIDGE, X_train, X, y, engine=e, **options) for e in ("numpy", "auto")))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "route"),
    [
        (make_pipeline(MaxAbsScaler(), Ridge()), "linear"),
        (make_pipeline(Binarizer(), Ridge()), "linear"),
        (RandomForestRegressor(3, random_state=0), "trees"),
        (
            LGBMRegressor(n_estimators=9, min_child_samples=2, zero_as_missing=True, verbose=-1),
            "trees",
        ),
        (
            MLPRegressor(
                hidden_layer_sizes=[5], learning_rate_init=0.05, max_iter=20, random_state=0
            ),
            "network",
        ),
        (SVR(epsilon=2), "kernel"),
        (StackingRegressor([("a", Lasso(0.01))], Ridge(), cv=2, passthrough=True), "linear"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_shortcuts_equal_the_model(model, route, monkeypatch):
    monkeypatch.setattr(sparse_columns, "_DENSE_CELLS", 1)
    monkeypatch.setattr(columns, "MAX_DENSE_CELLS", 40_000)
    assert_shortcut_agrees(model.fit(X_train, y_train), X_train, X, y, route, n_cal=2)


def test_a_model_is_given_only_the_rows_that_change():
    spy = Spy(RIDGE.predict)
    options = {"features": [60, 70], "n_cal": 50}
    assert_same(run(spy, X_train, X, y, **options), run(RIDGE, DENSE_TRAIN, DENSE, y, **options))
    assert sum(given.shape[0] for given in spy.inputs) < 0.15 * 2 * 50 * len(y)


def test_repeated_and_unsorted_entries_are_summed_in_a_copy():
    entries = X.tocoo()
    order = np.argsort(np.tile(entries.row, 2), kind="stable")
    parts = np.tile(entries.data / 2, 2)[order], np.tile(entries.col, 2)[order], 2 * X.indptr
    messy = sparse.csr_array(parts, X.shape)
    assert_same(*(run(RIDGE, X_train, one, y) for one in (messy, X)))
    assert messy.nnz == 2 * X.nnz


def huge(rows=16_000, width=16_000):
    rng = np.random.default_rng(0)
    where = np.arange(rows).repeat(20), rng.zipf(1.3, 20 * rows) % width
    X = sparse.csr_array((np.ones(20 * rows), np.int32(where)), (rows, width))
    return X, X[:, [5, 9]].sum(axis=1) + rng.normal(0, 0.5, rows)


def test_a_table_of_two_dense_gigabytes_takes_a_fraction_of_that(monkeypatch):
    monkeypatch.setattr(sparse_columns, "_DENSE_CELLS", 2**20)
    X_train, y_train, X, y = halves(*huge())
    model = Lasso(0.02).fit(X_train, y_train)
    tracemalloc.start()
    result = conditional_importance(model, X, y, X_train=X_train, random_state=0)
    selected, shown = result.select(fwer=0.05, test="rank"), str(result)
    errors = result.test("z", variance="bootstrap")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sorted(selected) == ["x5", "x9"] and "x5" in shown and errors.argmin() in (5, 9)
    assert peak < 300e6
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**8)
    with pytest.raises(MemoryError, match=r"loss_differences.*features="):
        _ = result.loss_differences


def test_a_huge_group_and_a_huge_hierarchy_are_refused():
    X, y = huge()
    with pytest.raises(ValueError, match=r"group of 9,000 columns.*limit is 50,000,000"):
        conditional_importance(lambda X: X.sum(axis=1), X, y, features={"a": range(9000)})
    with pytest.raises(ValueError, match=r"hierarchy starts from the group of all.*features="):
        hierarchical_importance(lambda X: X.sum(axis=1), X, y)


def test_loss_differences_hold_the_zeros_too():
    result = run(Lasso(0.05).fit(X_train, y_train), X_train, X, y)
    differences = result.loss_differences
    assert differences.shape == X.shape and not differences[:, -1].any()
    assert_allclose(differences.mean(axis=0), result.importance, atol=1e-15)
    assert_allclose(differences.std(axis=0, ddof=1) / np.sqrt(len(y)), result.std_error)


def test_warnings_and_errors_reach_a_sparse_table():
    with pytest.warns(UserWarning, match="also training rows"):
        run(RIDGE, X, X[:300], y[:300], PFI)
    with pytest.warns(UserWarning) as caught:
        run(RIDGE, X_train, X, DENSE[:, 30], PFI)
    assert any("'x30' is y itself" in str(warning.message) for warning in caught)
    with pytest.raises(ValueError, match="infinite values in column 'x3'"):
        run(RIDGE, X_train, X.multiply(np.where(np.arange(90) == 3, np.inf, 1)), y)
    with pytest.raises(ValueError, match="complex128, which is not supported"):
        run(RIDGE, X_train * 1j, X, y)


def test_empty_columns_take_no_python_calls_of_their_own():
    """A hashed table has millions of them."""
    rng = np.random.default_rng(0)
    cells = np.arange(600, dtype=np.int32).repeat(5), rng.integers(60, size=3000, dtype=np.int32)

    def scored(width):
        table = sparse.csr_matrix((np.ones(3000), cells), shape=(600, width))
        target = 3 * table[:, :3].toarray().sum(axis=1)
        model, calls = Lasso(0.01).fit(table[:300], target[:300]), count()
        sys.setprofile(lambda frame, event, _: event == "call" and next(calls))
        try:
            result = conditional_importance(
                model, table[300:], target[300:], X_train=table[:300], random_state=0
            )
        finally:
            sys.setprofile(None)
        return result, next(calls)

    (narrow, few), (wide, many) = scored(60), scored(2**16)
    assert many < few + 2**16 / 10
    assert np.allclose(wide.importance[:60], narrow.importance)
    assert wide.select(fdr=0.01) == narrow.select(fdr=0.01) != []
