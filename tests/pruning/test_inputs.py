"""`SobolPruner` with every kind of table, model and loss, and with bad options."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from lightgbm import LGBMRegressor
from scipy import sparse
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import parametrize_with_checks
from sobol_cpi import SobolPruner
from sobol_cpi._data import sparse_columns

from tests.helpers import mixed_frame, skip_if_scikit_learn_cannot_select_from

RUN = {"random_state": 0, "cv": 3}
X, NOISE = np.random.default_rng(0).normal(size=(900, 5)), np.random.default_rng(1).normal(size=900)
y = 2 * X[:, 0] + X[:, 3] + 0.3 * NOISE


def kept(model, X, y, options=None, **arguments):
    pruner = SobolPruner(model, **RUN | (options or {})).fit(X, y, **arguments)
    return pruner.get_support(indices=True).tolist()


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([SobolPruner(Ridge(), cv=2), SobolPruner(LogisticRegression(), cv=2)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "convert", [pd.DataFrame, pl.DataFrame, sparse.csr_array, np.ndarray.tolist]
)
def test_containers(convert):
    assert kept(Ridge(), convert(X), y) == [0, 3]


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas], ids=["pandas", "polars"])
def test_a_pipeline_that_names_its_columns(convert):
    frame, target = mixed_frame()
    skip_if_scikit_learn_cannot_select_from(frame := convert(frame))
    encoder = make_column_transformer(
        (OneHotEncoder(), ["colour"]), (SimpleImputer(), ["size", "flag", "count", "incomplete"])
    )
    assert kept(make_pipeline(encoder, Ridge()), frame, target) == [0, 1, 2]


def test_a_pipeline_that_picks_its_columns_by_dtype_can_follow_the_pruner():
    frame, target = mixed_frame()
    text = make_column_selector(dtype_exclude=["number", bool])
    encoder = make_column_transformer((OneHotEncoder(), text), remainder=SimpleImputer())
    model = make_pipeline(encoder, Ridge())
    pruner = SobolPruner(model, **RUN).set_output(transform="pandas")
    assert make_pipeline(pruner, model).fit(frame, target).score(frame, target) > 0.95
    assert list(pruner.get_feature_names_out()) == ["size", "colour", "flag"]


def test_a_step_that_needs_the_full_width():
    assert kept(make_pipeline(PCA(5), Ridge()), X, y) == [0, 3]


@pytest.mark.parametrize("names_columns", [False, True])
def test_a_wide_sparse_table(names_columns, monkeypatch):
    monkeypatch.setattr(sparse_columns, "_DENSE_CELLS", 0)
    counts = sparse.csr_array(np.random.default_rng(0).poisson(0.03, (1500, 400)).astype(float))
    score = 3 * counts[:, [7, 300]].sum(axis=1) + 0.2 * np.resize(NOISE, 1500)
    steps = [FunctionTransformer(lambda X: X[:, np.arange(400)])] * names_columns
    assert kept(make_pipeline(*steps, Lasso(0.003)), counts, score) == [7, 300]


@pytest.mark.parametrize(
    ("model", "loss"),
    [
        (LogisticRegression(), "auto"),
        (LogisticRegression(), "log_loss"),
        (LogisticRegression(), "roc_auc"),
        (LogisticRegression(), "balanced_accuracy"),
        (LogisticRegression(), lambda y, chances: np.abs((y == "up") - chances[:, 1])),
        (LinearSVC(), "auto"),
    ],
)
def test_losses_of_classes(model, loss):
    assert kept(model, X, np.where(y > 0, "up", "down"), {"loss": loss, "tolerance": 0.04}) == [
        0,
        3,
    ]


def test_the_loss_decides_what_is_kept():
    """Column 1 sets the spread of y, which matters to a high quantile alone."""
    spread = 2 * X[:, 0] + np.where(X[:, 1] > 0, 3, 0.1) * NOISE
    model = LGBMRegressor(n_estimators=40, num_leaves=4, verbose=-1, n_jobs=1)
    assert kept(model, X, spread) == [0]

    def pinball(y, predicted):
        return np.maximum(0.9 * (y - predicted), 0.1 * (predicted - y))

    model.set_params(objective="quantile", alpha=0.9)
    assert kept(model, X, spread, {"loss": pinball, "tolerance": 0.04}) == [0, 1]


def test_several_outputs_and_a_rare_class():
    assert kept(Ridge(), X, np.c_[y, 2 * X[:, 4] + NOISE]) == [0, 3, 4]
    labels = np.where(np.arange(900) < 3, 2, y > 0)
    assert kept(LogisticRegression(), X, labels) == [0, 3]


def test_weights_reach_the_fits_and_the_scoring():
    weights = 1.0 * (np.arange(900) % 3 == 0)
    assert kept(Ridge(), X, np.where(weights, 3 * X[:, 2] + NOISE, y), sample_weight=weights) == [2]


def test_a_column_that_only_repeats_the_offset_goes():
    offset = 0.8 * X[:, 1]
    claims = np.random.default_rng(0).poisson(np.exp(1 + offset + 0.6 * X[:, 0]))
    model = LGBMRegressor(objective="poisson", n_estimators=50, num_leaves=4, verbose=-1, n_jobs=1)
    options = {"loss": "neg_mean_poisson_deviance", "tolerance": 0.03}
    assert kept(model, X, claims, options, offset=offset) == [0]
    assert kept(model, X, claims, options) == [0, 1]


def test_free_text_stays_with_a_warning():
    frame = pd.DataFrame(X).add_prefix("x").assign(note=[f"note {row}" for row in range(900)])
    model = make_pipeline(
        make_column_transformer(("drop", ["note"]), remainder="passthrough"), Ridge()
    )
    with pytest.warns(UserWarning, match="keeps column 'note'"):
        assert kept(model, frame, y) == [0, 3, 5]
    assert kept(model, frame, y, {"keep": ["note"]}) == [0, 3, 5]


def test_a_useless_model_and_a_leak_get_warnings():
    with pytest.warns(UserWarning, match="no better than a constant"):
        assert len(kept(Ridge(), X, NOISE)) == 1
    with pytest.warns(UserWarning, match="'x5' is y itself"):
        assert kept(Ridge(), np.c_[X, y], y) == [5]


def test_the_progress_bar_counts_the_folds_and_the_last_run(capsys):
    kept(Ridge(), X, y, {"progress": True})
    assert "4/4" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": -0.1}, "tolerance must be"),
        ({"tolerance": "1%"}, "tolerance must be"),
        ({"keep": ["age"]}, "keep holds 'age', which is not a column"),
        ({"keep": [True, False]}, "keep holds True"),
        ({"loss": ["r2", "absolute_error"]}, "takes one loss"),
        ({"features": {"a": [0, 1], "b": [1, 2]}}, "'x1' is in several sets"),
        ({"features": {"x0": [1, 2]}}, "set named 'x0'"),
        ({"n_cal": 0}, "n_cal must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        kept(Ridge(), X, y, options)


def test_it_needs_a_model_that_can_be_refitted_and_a_fit():
    with pytest.raises(TypeError, match="SobolPruner refits the model"):
        kept(lambda X: X[:, 0], X, y)
    with pytest.raises(NotFittedError):
        SobolPruner(Ridge()).plot()


def test_a_tolerance_in_the_wrong_unit_is_warned_of():
    with pytest.warns(UserWarning, match="for 1%, pass 0.01"):
        kept(Ridge(), X, y, {"tolerance": 1})


@pytest.mark.parametrize("frames", [pd, pl])
def test_categories_reach_the_next_step(frames):
    shop = np.where(X[:, 2] > 0, "north", "south")
    frame = frames.DataFrame({"size": X[:, 0], "noise": X[:, 3], "shop": shop})
    if frames is pd:
        frame = frame.astype({"shop": "category"})
    else:
        frame = frame.cast({"shop": frames.Categorical})
    skip_if_scikit_learn_cannot_select_from(frame)
    model = HistGradientBoostingRegressor(max_iter=20, categorical_features="from_dtype")
    target = X[:, 0] + 2 * (shop == "north")
    small = make_pipeline(SobolPruner(model, cv=2, random_state=0), model).fit(frame, target)
    assert list(small[0].transform(frame).columns) == ["size", "shop"]
    assert small.score(frame, target) > 0.9
