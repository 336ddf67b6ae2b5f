import json
import pickle
import types

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sobol_cpi
from sobol_cpi import CPI, PFI, plot_comparison

from tests.helpers import assert_identical, linear_halves, run

NAMES = ["<b>a&b</b>", "cost $ per $\\bad{", "x" * 90, "d", "e", "f"]


def model(X):
    return X.iloc[:, 0] + 2 * X.iloc[:, 1]


def scored(**options):
    X_train, _, X, y = linear_halves()
    return run(
        model, pd.DataFrame(X_train, columns=NAMES), pd.DataFrame(X, columns=NAMES), y, **options
    )


@pytest.fixture(scope="module")
def result():
    return scored()


def test_only_the_designed_names_are_public():
    public = {name for name in dir(sobol_cpi) if not name.startswith("_")}
    methods = {"CPI", "HierarchicalCPI", "LOCO", "PFI", "SobolCPI", "SobolPruner", "SobolSelector"}
    calls = {"conditional_importance", "cross_importance", "hierarchical_importance"}
    others = {"HierarchyResult", "ImportanceResult", "Sampler", "plot_comparison"}
    others |= {"explain", "Explanation", "compare", "Comparison"}
    assert public == set(sobol_cpi.__all__) == methods | calls | others | {"datasets", "reference"}
    modules = {name for name in public if isinstance(getattr(sobol_cpi, name), types.ModuleType)}
    assert modules == {"datasets", "reference"}


def test_a_result_is_immutable_and_pickles(result):
    copy = pickle.loads(pickle.dumps(result))
    assert_identical(copy, result)
    for member in ("importance", "std_error", "pvalue", "normalized", "loss_differences"):
        with pytest.raises(ValueError, match="read-only"):
            getattr(copy, member)[0] = 1
        with pytest.raises(AttributeError):
            setattr(copy, member, 1)
    copy.feature_names.clear()
    copy.diagnostics["features"].clear()
    assert copy.feature_names == list(copy.diagnostics["features"]) == NAMES


def test_select_ranks_by_importance(result):
    assert result.select(fdr=0.1) == result.select(fwer=0.05, test="rank") == [NAMES[1], NAMES[0]]


def test_text_lists_the_most_important_first(result):
    lines = str(result).splitlines()
    assert lines[0].startswith("Sobol-CPI(10), squared_error: 200 test rows")
    assert [line.split()[0] for line in lines[1:4]] == ["feature", "cost", NAMES[0]]
    assert [line.endswith("*") for line in lines[2:5]] == [True, True, False]
    assert max(map(len, lines)) <= 100


def test_html_escapes_names(result):
    assert "&lt;b&gt;a&amp;b&lt;/b&gt;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()


def test_frame_and_dict(result):
    frame = result.to_frame()
    assert frame.index.tolist() == NAMES
    assert np.array_equal(frame["ci_low"], result.confidence_interval()[0])
    assert (
        json.loads(json.dumps(result.to_dict(), allow_nan=False))["importance"]
        == result.importance.tolist()
    )
    assert (
        json.loads(json.dumps(scored(method=PFI).to_dict(), allow_nan=False))["pvalue"]
        == [None] * 6
    )


def test_the_plot_ranks_marks_and_keeps_dollars_as_text(result):
    figure = result.plot(top=3)
    figure.canvas.draw()
    (ax,) = figure.axes
    assert ax.get_yticklabels()[0].get_text() == "cost \\$ per \\$\\bad{"
    points = ax.collections[1]
    assert np.array_equal(points.get_offsets()[:, 0], np.sort(result.importance)[::-1][:3])
    assert (points.get_facecolors() == 1).all(axis=1).tolist() == [False, False, True]
    _, own = plt.subplots()
    assert result.plot(own) is own.figure


def test_comparison(result):
    other = scored(method=CPI, features=NAMES[::-1])
    (ax,) = plot_comparison({"one $": result, "two": other}, top=1).axes
    assert [text.get_text() for text in ax.get_legend().texts[:2]] == ["one \\$", "two"]
    assert ax.collections[3].get_offsets()[0, 0] == other.importance.max()
    with pytest.raises(ValueError, match="different losses"):
        plot_comparison([result, scored(loss="absolute_error")])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.test("t"), "'wilcoxon', 'sign', 'rank', 'z'"),
        (lambda r: r.test(adjust="fdr"), "adjust"),
        (lambda r: r.test("z", correction=-1), "correction"),
        (lambda r: r.test("z", c=-1), "c must"),
        (lambda r: r.test("z", variance="x"), "variance"),
        (lambda r: r.confidence_interval(95), "level"),
        (lambda r: r.select(), "exactly one"),
        (lambda r: r.select(fdr=10), "fdr"),
        (lambda r: r.plot(top=0), "top"),
        (lambda r: plot_comparison([]), "results"),
    ],
)
def test_bad_arguments(result, call, message):
    with pytest.raises(ValueError, match=message):
        call(result)
