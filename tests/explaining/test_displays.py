"""What an `Explanation` shows and stores."""

import json
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from sobol_cpi import explain

NAME, LEVEL = '<script>"$a$"</script>', "<img src=x>$\\b$"


@pytest.fixture(scope="module")
def report():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(1200, 22))).add_prefix("x").rename(columns={"x0": NAME})
    X["kind"] = rng.choice([LEVEL, "plain"], 1200)
    X.loc[::9, "x1"] = np.nan
    model = lambda X: 2 * X[NAME] - X["x1"].fillna(1) + 3 * (X["kind"] == LEVEL)  # noqa: E731
    return explain(
        model, X[:500], model(X[:500]) + rng.normal(size=500), X_train=X[500:], random_state=0
    )


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.text += data


def test_the_page_stands_by_itself_and_names_stay_text(report, tmp_path):
    html = report.to_html(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text(encoding="utf-8") == html
    page = Page(html)
    assert not page.tags & {"script", "img", "link", "iframe"}
    assert not page.attributes & {"src", "href"}
    assert {"svg", "table"} <= page.tags
    for words in (
        f"The model explains {report.total:.0%} of the variation",
        f"The prediction rises with {NAME}, and falls with x1.",
        f"highest for “{LEVEL}”",
        "missing",
        *report.feature_names,
    ):
        assert words in page.text
    assert report._repr_html_() in html


def test_the_bars_add_up_to_the_total(report):
    figure = report.plot(top=3)
    figure.canvas.draw()
    (ax,) = figure.axes
    widths = [bar.get_width() for bar in ax.containers[0]]
    assert widths[:3] == sorted(report.share, reverse=True)[:3]
    assert sum(widths) == pytest.approx(report.total, abs=0.005)
    assert ax.get_yticklabels()[3].get_text() == "20 other columns"
    assert report.plot(pyplot.subplots()[1], top=None) is not figure
    with pytest.raises(ValueError, match="top"):
        report.plot(top=0)


def test_the_panels_show_the_curves(report):
    figure = report.plot_effects(top=4)
    figure.canvas.draw()
    assert sum(ax.axison for ax in figure.axes) == 4
    assert np.array_equal(figure.axes[0].lines[0].get_data(), report.effect(NAME)[:2])
    assert figure.axes[2].get_xticklabels()[-1].get_text() == "missing"


def test_the_frame_and_the_dict_agree(report):
    stored, frame = json.loads(json.dumps(report.to_dict(), allow_nan=False)), report.to_frame()
    assert list(frame.index) == stored["feature_names"]
    assert frame["share"].tolist() == stored["share"] == report.share.tolist()
    assert set(frame) <= set(stored)
    assert stored["effects"][1]["values"][-1] is None


def test_it_cannot_be_changed(report):
    with pytest.raises(ValueError, match="read-only"):
        report.share[0] = 1
    with pytest.raises(AttributeError):
        report.total = 1
    report.effect("x1").effect[:] = 0
    assert report.effect("x1").effect.any()
    with pytest.raises(ValueError, match="name must be one of"):
        report.effect("absent")
