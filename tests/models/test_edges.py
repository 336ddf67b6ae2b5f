"""Shortcuts at the edges: exact ties, two kinds of missing cell, half floats and absent cells."""

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import (
    BaggingClassifier,
    RandomForestClassifier,
    VotingClassifier,
    VotingRegressor,
)
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import FixedThresholdClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeRegressor
from xgboost import XGBRegressor

from tests.helpers import halves, linear_halves, run

X_train, y_train, X, y = linear_halves()


def assert_engines_agree(model, X_train, X, y, **options):
    fast, truth = (run(model, X_train, X, y, engine=one, **options) for one in ("auto", "predict"))
    assert fast.diagnostics["route"] != "predict"
    assert_allclose(fast.importance, truth.importance, rtol=1e-6, atol=1e-9)


def test_none_and_nan_are_two_levels():
    rng = np.random.default_rng(2)
    cells = rng.choice(
        np.array(["a", "b", None, np.nan], dtype=object), 600, p=[0.4, 0.4, 0.1, 0.1]
    )
    frame = pd.DataFrame({"c": pd.Series(cells, dtype=object), "x": rng.normal(size=600)})
    target = frame["x"].to_numpy() + [3.0 * (cell is None) + (cell == "a") for cell in cells]
    train, trained, test, tested = halves(frame, target)
    encoder = make_column_transformer((OneHotEncoder(), ["c"]), remainder="passthrough")
    model = make_pipeline(encoder, DecisionTreeRegressor(max_depth=5, random_state=0))
    assert_engines_agree(model.fit(train, trained), train, test, tested)


@pytest.mark.parametrize(
    "model",
    [
        FixedThresholdClassifier(RandomForestClassifier(30, random_state=0), threshold=0.3),
        FixedThresholdClassifier(BaggingClassifier(random_state=0), threshold=0.3),
        FixedThresholdClassifier(BaggingClassifier(random_state=0), threshold=0.8),
        VotingClassifier(
            [("a", LogisticRegression(C=0.01)), ("b", SVC()), ("c", LinearDiscriminantAnalysis())],
            weights=[0.1, 0.2, 0.3],
        ),
    ],
)
def test_votes_that_meet_a_cut_exactly(model):
    assert_engines_agree(model.fit(X_train, y_train > 0), X_train, X, y > 0, loss="accuracy")


@pytest.mark.skipif(not hasattr(nw, "Float16"), reason="this narwhals has no half floats")
@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table])
def test_draws_are_rounded_to_half_floats(convert):
    train, test = (
        convert(pd.DataFrame(one + 50).add_prefix("x").astype("f2")) for one in (X_train, X)
    )
    model = DecisionTreeRegressor(max_depth=6, random_state=0).fit(train, y_train)
    assert_engines_agree(model, train, test, y)


def counts():
    rng = np.random.default_rng(0)
    dense = rng.poisson(0.4, (400, 6)) * rng.lognormal(size=(400, 6))
    return dense, dense[:, 0] + dense[:, 1] + 0.2 * rng.normal(size=400)


def test_xgboost_that_only_selects_columns_does_not_make_absent_cells_missing():
    dense, target = counts()
    selector = SelectFromModel(XGBRegressor(n_estimators=8), max_features=4, threshold=-np.inf)
    model = make_pipeline(selector, Ridge()).fit(sparse.csr_array(dense[:200]), target[:200])
    one, other = (
        run(model, table[:200], table[200:], target[200:]).importance
        for table in (dense, sparse.csr_array(dense))
    )
    assert_allclose(one, other, atol=1e-6)


def test_the_order_of_a_wrapper_s_members_does_not_decide_what_is_absent():
    (dense, target), members = counts(), [("a", XGBRegressor(n_estimators=8)), ("b", Ridge())]
    train, trained, test, tested = halves(dense, target)
    train, test = sparse.csr_array(train), sparse.csr_array(test)
    one, other = (
        run(VotingRegressor(own).fit(train, trained), train, test, tested).importance
        for own in (members, members[::-1])
    )
    assert_allclose(one, other, atol=1e-5)
