"""What the model accepts, we accept, and it gets what it was fitted on."""

import datetime
import pickle

import lightgbm
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sobol_cpi import LOCO, PFI, SobolCPI, conditional_importance, cross_importance

from tests.helpers import (
    Spy,
    assert_identical,
    assert_same,
    halves,
    linear_halves,
    mixed_frame,
    run,
    skip_if_scikit_learn_cannot_select_from,
)

X_train, y_train, X, y = linear_halves()
NAMES = list("abcdef")


def encoded_ridge(label="colour"):
    encoder = OneHotEncoder(handle_unknown="ignore")
    return make_pipeline(
        make_column_transformer((encoder, [label]), remainder=SimpleImputer()), Ridge()
    )


CONTAINERS = [
    lambda frame: frame.set_axis(np.zeros(len(frame), int)),
    lambda frame: frame.astype({"colour": "category"}),
    lambda frame: frame.astype({"colour": object, "count": "Int32", "flag": "boolean"}),
    pl.from_pandas,
    lambda frame: pl.from_pandas(frame).cast({"colour": pl.Enum(["green", "blue", "red"])}),
    lambda frame: pl.from_pandas(frame).cast({"colour": pl.Categorical}),
]


def scored_in(convert, label="colour"):
    frame, target = mixed_frame()
    train, y_train, test, y = halves(convert(frame), target)
    return run(encoded_ridge(label).fit(train, y_train), train, test, y)


@pytest.mark.parametrize("convert", CONTAINERS)
def test_every_frame_gives_the_same_numbers(convert):
    skip_if_scikit_learn_cannot_select_from(convert(mixed_frame()[0]))
    result = scored_in(convert)
    assert_same(result, scored_in(pd.DataFrame))
    assert set(result.select(fwer=0.01)) == {"size", "colour", "flag"}


def test_an_array_of_objects():
    cells = scored_in(lambda frame: frame.astype({"flag": int}).to_numpy(dtype=object), label=1)
    np.testing.assert_allclose(cells.importance, scored_in(pd.DataFrame).importance, atol=0.02)


def awkward_frame():
    frame, target = mixed_frame(300)
    days = np.random.default_rng(0).integers(0, 500, 300)
    frame = frame.assign(
        small=frame["incomplete"].astype("float32") ** 3,
        nullable=frame["count"].astype("UInt8").sample(frac=0.9, random_state=0),
        ordered=pd.Categorical(days % 3, categories=[2, 0, 1, 9], ordered=True),
        when=pd.Timestamp("2020-01-01", tz="Europe/Paris") + pd.to_timedelta(days, "D"),
        span=pd.to_timedelta(days[::-1], "h"),
        huge=2**60 + 4096 * np.roll(days, 1),
    )
    frame.loc[::9, ["colour", "when"]] = None
    return frame, target + days / 100


@pytest.mark.filterwarnings("ignore:The sampler's fit")
@pytest.mark.parametrize("method", [SobolCPI, PFI])
@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        lambda f: pl.from_pandas(f.astype({"ordered": str})),
        lambda f: pa.table(f.astype({"ordered": str})),
    ],
)
def test_the_model_gets_the_columns_and_dtypes_that_it_was_given(convert, method):
    def model(X):
        X = X if isinstance(X, pd.DataFrame) else X.to_pandas()
        days = (X["when"] - pd.Timestamp("2020-01-01", tz="UTC")).dt.days.fillna(250)
        return X["size"] + days / 100 + 1.3

    frame, target = awkward_frame()
    train, _, test, y = halves(convert(frame), target)
    seen = []
    result = run(lambda X: seen.append(X) or model(X), train, test, y, method)
    for given in seen:
        assert type(given) is type(test)
        assert (
            given.dtypes.equals(test.dtypes)
            if isinstance(test, pd.DataFrame)
            else given.schema == test.schema
        )
    assert [name for name, value in zip(frame, result.importance, strict=True) if value] == [
        "size",
        "when",
    ]


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.DataFrame])
def test_free_text_and_nested_cells_pass_through_unscored(convert):
    table = {
        "x": X[:, 0],
        "note": [f"note {i}" for i in range(200)],
        "tags": [[i] for i in range(200)],
    }
    table["day"] = [datetime.date(2020, 1, 1 + i % 5) for i in range(200)]
    spy, frame = Spy(lambda X: np.asarray(X["x"])), convert(table)
    with pytest.warns(UserWarning, match="'note' holds free text.*'tags' holds nested"):
        result = conditional_importance(spy, frame, X[:, 0] + 0.1 * X[:, 1])
    assert (result.feature_names, result.diagnostics["unscored"]) == (
        ["x", "day"],
        ["note", "tags"],
    )
    # The last batch redraws the day, so x still tells which row is which.
    notes, last = dict(zip(table["x"], table["note"], strict=True)), spy.inputs[-1]
    assert list(last["note"]) == [notes[x] for x in last["x"]]
    with pytest.raises(ValueError, match="'note' holds free text"):
        conditional_importance(spy, frame, X[:, 0], features=["note"])


@pytest.mark.parametrize("engine", ["auto", "predict"])
def test_columns_are_matched_by_name_and_containers_to_the_model(engine):
    train, test = pd.DataFrame(X_train, columns=NAMES), pd.DataFrame(X, columns=NAMES)
    on_frame, on_array = Ridge().fit(train, y_train), Ridge().fit(X_train, y_train)
    expected = run(on_frame, train, test, y, engine=engine)
    for model, given_train, given in [
        (on_frame, train, test[NAMES[::-1]].assign(extra=1)),
        (on_frame, train[NAMES[::-1]], pl.from_pandas(test)),
        (on_frame, X_train, X),
        (on_array, train[NAMES[::-1]], test),
        (on_array, X_train, test),
    ]:
        found = conditional_importance(
            model, given, y, X_train=given_train, engine=engine, random_state=0
        )
        assert_same(found, expected)
    with pytest.raises(ValueError, match=r"X lacks columns .*: 'b', 'e'"):
        run(on_frame, train, test.drop(columns=["b", "e"]), y)
    with pytest.raises(ValueError, match="duplicate column names: 'a'"):
        run(on_frame, train, test.rename(columns={"b": "a"}), y)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("engine", ["auto", "predict"])
def test_a_wide_frame_of_mixed_numbers_matches_its_array(convert, engine):
    frame = pd.DataFrame(
        np.random.default_rng(0).normal(0, 9, (300, 45)).round(), columns=list(map(str, range(45)))
    )
    frame = frame.astype(
        {name: ["int32", "float64", "Int64"][j % 3] for j, name in enumerate(frame)}
    )
    array, features = frame.to_numpy(float), {"many": range(3, 40), "one": [0]}
    results = []
    for table in (array, convert(frame)):
        train, y_train, test, y = halves(table, array.sum(axis=1) + np.sin(np.arange(300)))
        results.append(
            run(Ridge().fit(train, y_train), train, test, y, engine=engine, features=features)
        )
    assert_same(*results)
    assert results[0].diagnostics["reason"] == results[1].diagnostics["reason"]


def test_lightgbm_with_spaces_in_names_and_reordered_categories():
    frame, target = mixed_frame()
    train, y_train, test, y = halves(
        frame.astype({"colour": "category"}).rename(columns={"size": "the size"}), target
    )
    model = lightgbm.LGBMRegressor(n_estimators=20, verbose=-1, n_jobs=1).fit(train, y_train)
    reordered = test.assign(colour=test["colour"].cat.reorder_categories(["red", "blue", "green"]))
    result = run(model, train, reordered[list(test)[::-1]], y)
    assert result.diagnostics["route"] == "trees"
    assert_same(result, run(model, train, test, y, engine="predict"))


def test_labels_on_one_side_and_numbers_on_the_other_are_refused():
    train = pd.DataFrame(X_train, columns=NAMES)
    with pytest.raises(ValueError, match="'c' holds labels in only one"):
        run(lambda X: X["a"], train, pd.DataFrame(X, columns=NAMES).assign(c="?"), y)


@pytest.mark.parametrize("engine", ["auto", "predict"])
@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csc_array, np.ndarray.tolist])
def test_sparse_matrices_and_lists(container, engine):
    model = Ridge().fit(X_train, y_train)
    assert_same(
        run(model, container(X_train), container(X), y, engine=engine), run(model, X_train, X, y)
    )


def test_a_sparse_model_gets_sparse_input_and_a_huge_job_is_refused():
    spy = Spy(lambda X: X @ np.array([1, 2, 0, 0, 0, 0]))
    run(spy, sparse.csc_array(X_train), sparse.csc_array(X), y)
    assert {type(given) for given in spy.inputs} == {sparse.csc_array}
    with pytest.raises(
        ValueError, match=r"100,000 columns.*limit is 2,000,000,000.*features=.*fewer rows"
    ):
        SobolCPI(spy).fit(sparse.eye_array(100_000, format="csr"))


def test_memory_maps(tmp_path):
    np.save(tmp_path / "X.npy", np.vstack([X_train, X]))
    mapped, model = np.load(tmp_path / "X.npy", mmap_mode="r"), Ridge().fit(X_train, y_train)
    assert_identical(run(model, mapped[:200], mapped[200:], y), run(model, X_train, X, y))


def overwriting(X):
    prediction = np.asarray(X) @ np.array([1, 2, 0.1, 0, 0, 0])
    getattr(X, "iloc", X)[:] = 0
    return prediction


def sometimes_overwriting(X):
    return overwriting(X if len(X) > 200 else X.copy())


@pytest.mark.parametrize(
    "container", [np.array, pd.DataFrame, lambda X: pd.DataFrame(X).astype({5: "float32"})]
)
@pytest.mark.parametrize("model", [overwriting, sometimes_overwriting])
def test_a_model_that_writes_into_its_input(model, container):
    train, test = container(X_train), container(X)
    before = pickle.dumps((train, test, y))
    assert_same(run(model, train, test, y), run(lambda X: overwriting(X.copy()), train, test, y))
    assert pickle.dumps((train, test, y)) == before


def test_a_model_that_returns_a_view_of_its_input():
    assert_identical(
        run(lambda X: X[:, 1], X_train, X, y), run(lambda X: X[:, 1] + 0, X_train, X, y)
    )


@pytest.mark.parametrize("container", [np.array, lambda X: pd.DataFrame(X, columns=NAMES)])
@pytest.mark.parametrize("engine", ["auto", "predict"])
@pytest.mark.parametrize("method", [SobolCPI, LOCO])
def test_data_and_model_are_unchanged_by_an_in_place_pipeline(container, engine, method):
    def pipeline(copy):
        return make_pipeline(StandardScaler(copy=copy), Ridge(copy_X=copy)).fit(
            container(3 + X_train), y_train
        )

    model, train, test = pipeline(False), container(3 + X_train), container(3 + X)
    before = pickle.dumps((model, train, test, y_train, y))
    scorers = [method(one, engine=engine, random_state=0) for one in (model, pipeline(True))]
    for score in (
        lambda m: m.fit(train, y_train).importance(test, y),
        lambda m: cross_importance(m, test, y),
    ):
        np.testing.assert_allclose(
            score(scorers[0]).importance, score(scorers[1]).importance, atol=1e-10
        )
    assert pickle.dumps((model, train, test, y_train, y)) == before
