"""A flat result's table and plot must not mislead."""

import re
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from sobol_cpi import PFI, datasets, plot_comparison
from sobol_cpi._results import plots
from sobol_cpi._results.summary import as_listing
from sobol_cpi._results.text import estimate_columns, short_names

from tests.helpers import halves, run


def scored(width=320, names=None, **options):
    X, y, _, function = datasets.make_linear(
        3000, width, n_active=width // 5, snr=9, random_state=0
    )
    X_train, _, X, y = halves(pd.DataFrame(X, columns=names), 40 * y)
    return run(lambda X: 40 * function(X), X_train, X, y, **options)


@pytest.fixture(scope="module")
def crowded():
    return scored(sampler="lasso", test="rank")


def texts_of(figure):
    (ax,) = figure.axes
    return [text.get_text() for text in [*ax.texts, *ax.get_legend().texts]]


def test_the_number_of_discoveries_is_stated_when_the_list_is_cut(crowded):
    count = len(crowded.select(fdr=0.05))
    verdict = f"{count} of 320 discovered at a false discovery rate of 5% (rank test); "
    assert f"{verdict}{count - 30} of them not shown" in repr(crowded)
    assert f"{verdict}{count - 30} of them not shown" in crowded._repr_html_()
    assert f"{verdict}{count - 20} of them not shown" in texts_of(crowded.plot())


@pytest.mark.parametrize(
    ("value", "error", "texts"),
    [
        (0.123456, 0.00234, ["0.123", "0.0023"]),
        (123456789.0, 2345678.0, ["123,000,000", "2,300,000"]),
        (0.9996, 0.0996, ["1.00", "0.10"]),
        (-0.0123, 0.23, ["-0.01", "0.23"]),
        (-0.0012, 0.23, ["0", "0.23"]),
        (4.912e-6, 1.2e-6, ["4.9e-06", "1.2e-06"]),
        (3e200, np.nan, ["3.00e+200", "-"]),
        (0.0, 0.0, ["0", "0"]),
    ],
)
def test_an_estimate_has_a_few_digits_and_none_of_noise(value, error, texts):
    assert [one for (one,) in estimate_columns(np.array([value]), np.array([error]))] == texts


def test_the_table_and_the_plot_show_the_plain_standard_error(crowded):
    top = crowded.importance.argmax()
    value, error = crowded.importance[top], crowded.std_error[top]
    header, row = repr(crowded).splitlines()[1:3]
    assert header.split() == ["feature", "importance", "std", "error", "normalized", "p-value"]
    printed = [float(cell.replace(",", "")) for cell in row.split()[1:3]]
    assert printed == pytest.approx([value, error], rel=0.05)
    bar = crowded.plot().axes[0].collections[0].get_segments()[0]
    assert bar[:, 0] == pytest.approx([value - error, value + error])
    assert "interval" not in repr(crowded)


@pytest.mark.parametrize("size", [None, (6.4, 4.8), (5, 2.5)])
@pytest.mark.parametrize("top", [20, None])
def test_no_name_overlaps_another_and_no_key_covers_the_data(crowded, top, size):
    figure = crowded.plot(size and pyplot.subplots(figsize=size)[1], top=top)
    figure.canvas.draw()
    (ax,) = figure.axes
    texts = [*ax.get_yticklabels(), *ax.texts, ax.get_legend()]
    boxes = [text.get_window_extent() for text in texts]
    assert not any(one.overlaps(other) for one, other in combinations([*boxes, ax.bbox], 2))
    assert len(ax.collections[1].get_offsets()) == (top or 320)


def test_a_feature_that_changes_nothing_has_no_error_bar():
    result = scored(10)
    assert len(result.plot().axes[0].collections[0].get_segments()) == 2
    assert repr(result).splitlines()[5].split()[1:3] == ["0", "0"]


def test_pfi_is_untested_and_not_undiscovered():
    untested, tested = scored(10, method=PFI), scored(10)
    assert "not tested" in texts_of(untested.plot())
    assert not any("discovered" in text for text in [*texts_of(untested.plot()), repr(untested)])
    _, filled, _, crosses = plot_comparison([tested, untested]).axes[0].collections
    assert len(crosses.get_paths()[0]) == 4 != len(filled.get_paths()[0])


def summary_with(importance, discovered, doubtful=False):
    summary = scored(5)._summary()
    columns = {"importance": importance, "std_error": 1}
    return summary._replace(
        columns=summary.columns
        | {name: np.full(5, 1.0 * value) for name, value in columns.items()},
        discovered=np.full(5, discovered),
        doubtful=np.full(5, doubtful),
    )


@pytest.mark.parametrize(
    ("case", "line"),
    [
        ((0.5, True), None),
        ((-2, False), None),
        ((-1, True), "A discovery may score 0 or less"),
        ((-4, False), "An importance well below 0"),
    ],
)
def test_one_line_explains_a_negative_importance(case, line):
    summary = summary_with(*case)
    for text in (
        as_listing(summary).text(),
        "\n".join(texts_of(plots.draw([summary], None, 9))),
    ):
        found = re.findall(r"^An? (?:discovery|importance).*", text, re.M)
        assert [one[: len(line)] for one in found] == [line] if line else not found


def test_the_table_points_to_the_other_losses():
    assert repr(scored(5, loss=["r2", "absolute_error"])).endswith("has 'absolute_error'.")


def test_doubt_is_marked():
    summary = summary_with(2, True, doubtful=True)
    texts = texts_of(plots.draw([summary], None, 3))
    assert texts.count("?") == 3 and "doubtful p-value" in texts
    assert as_listing(summary).text().splitlines()[2].endswith("*?")


def test_long_names_stay_distinct():
    parts = product(("card", "wire"), ("07", "30"), ("mean", "peak"))
    names = [
        f"total_amount_by_{a}_over_the_last_{b}_days_{c}_in_the_local_currency" for a, b, c in parts
    ]
    result = scored(8, names)
    printed = [line.split()[0] for line in repr(result).splitlines()[2:10]]
    drawn = [text.get_text() for text in result.plot().axes[0].get_yticklabels()]
    assert len(set(printed)) == len(set(drawn)) == 8
    assert all("last_07_days" in label or "last_30_days" in label for label in printed)


@given(
    st.sets(st.lists(st.sampled_from(["a" * 12, "b", "c", "..."])).map("".join)),
    st.integers(12, 40),
)
def test_any_names_stay_distinct(names, width):
    short = short_names(list(names), width)
    assert len(set(short.values())) == len(names)
    assert all(short[name] == name for name in names if len(name) <= width and "." not in name)


def test_control_characters_in_names_are_spelt_out():
    assert list(short_names(["a\tb", "\x1b[31mred"]).values()) == [r"a\tb", r"\x1b[31mred"]
