"""A hierarchy's table and plot."""

import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from sobol_cpi import datasets, hierarchical_importance

from tests.methods.test_hierarchical import run, twins


@pytest.fixture(scope="module")
def crowded():
    X, y, _, function = datasets.make_linear(1500, 300, n_active=40, snr=20, random_state=0)
    return hierarchical_importance(function, X, y, sampler="lasso", random_state=0)


def test_the_table_indents_marks_and_folds():
    lines = repr(run()).splitlines()
    names = [re.match(r" *\S+(?: \S+)*", line)[0] for line in lines[2:6]]
    assert names[:3] == ["all 8 features", "  a, b", "  e"]
    assert sorted(names[3].strip().split(", ")) == list("cdfgh")
    assert [line[-1] for line in lines[2:5]] == ["+", "*", "*"]
    assert lines[6].startswith("2 groups matter, at a family-wise error rate of 5%")


def test_a_long_table_is_cut_and_says_so(crowded):
    text = repr(crowded)
    hidden = sum(map(int, re.findall(r"(\d+) lesser", text)))
    assert len(re.findall(r"\d  \*", text)) + hidden == len(crowded.select()) >= 40
    assert f"{len(crowded.select())} groups matter" in text and len(text.splitlines()) < 60


def test_names_are_neither_markup_nor_mathematics():
    X, y = twins()
    result = run(data=(X.rename(columns={"e": "<b>$\\bad$"}), y))
    assert "&lt;b&gt;$" in result._repr_html_() and "<b>" not in result._repr_html_()
    result.plot().canvas.draw()


def test_the_plot_shows_the_importances_of_the_selected_groups():
    result, (figure, ax) = run(), pyplot.subplots(figsize=(9, 3))
    assert result.plot(ax) is figure
    assert [text.get_text() for text in ax.get_yticklabels()][:2] == ["a, b", "e"]
    frame, dots = result.to_frame(), [line.get_xdata()[0] for line in ax.lines[:2]]
    assert dots == sorted(frame["importance"][frame["selected"]], reverse=True)


def test_no_label_overlaps_another_or_leaves_the_figure(crowded):
    X, y = twins()
    long = X.add_prefix("a_very_long_name_that_goes_on_" * 3)
    nothing = run(features=["a", "c"])
    for result in (crowded, run(data=(long, y)), nothing, run(data=(pd.DataFrame(X["e"]), y))):
        figure = result.plot()
        figure.canvas.draw()
        ax, tree = figure.axes
        texts = [*ax.get_yticklabels(), *tree.texts, ax.xaxis.label]
        boxes = [text.get_window_extent() for text in texts]
        assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
        corners = np.array([box.get_points() for box in boxes])
        assert (corners >= 0).all() and (corners <= figure.bbox.size).all()
        assert max(box.x1 for box in boxes[: len(ax.get_yticks())]) <= ax.bbox.x0
