"""Plotting ranked importances with their standard errors, for one result or several."""

import sys
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._losses.loss import LossLabel
from .._runtime.messages import check_count
from .._types import Floats
from .summary import Summary
from .text import short_names

_MARKERS, _UNTESTED = "osD^vP", "x"
# A new figure names up to this many features. Of any more, it names the first hundred, and the
# others share a band as high as a few rows.
_MAX_NAMED, _FIRST_NAMED, _BAND = 300, 100, 14
# The sizes of a name, and the height of a row as a multiple of that.
_POINTS, _LEAST_POINTS, _LEADING = 10, 6, 1.2
_KEY_COLUMNS, _NOTE_WIDTH = 5, 105


def plain(text: str) -> str:
    """Escape dollar signs, since matplotlib reads the text between two of them as mathematics."""
    return text.replace("$", r"\$")


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    return pyplot


def axis_label(loss: LossLabel, is_normalized: bool = False) -> str:
    scale = " as a part of the best constant's loss" * is_normalized
    return plain(
        f"{'fall' if loss.is_score else 'rise'} in {loss.title}{scale}, ± 1 standard error"
    )


class _Rows(NamedTuple):
    """The features from the top down. The first `named` have a row each."""

    names: Sequence[str]
    named: int
    band: int

    @classmethod
    def within(cls, names: Sequence[str], room: int) -> "_Rows":
        if len(names) <= room:
            return cls(names, len(names), 0)
        band = min(_BAND, room // 4 + 2, len(names) - room + 2)
        return cls(names, max(room - band, 1), band)

    @property
    def height(self) -> int:
        return self.named + self.band

    @property
    def places(self) -> Floats:
        banded = np.linspace(self.named, self.height - 1, len(self.names) - self.named)
        return np.append(np.arange(self.named), banded)

    def of(self, summary: Summary) -> tuple[Any, Any]:
        """Find the rows that a result has a feature for, and the indices of those features."""
        features = {name: feature for feature, name in enumerate(summary.names)}
        rows = np.flatnonzero([name in features for name in self.names])
        return rows, np.array([features[self.names[row]] for row in rows.tolist()], dtype=int)


def draw(summaries: Sequence[Summary], ax: Any, top: int | None, labels: Sequence[str] = ()) -> Any:
    """Plot the features in the order of the first result. Those that it lacks come last."""
    ranked = list(dict.fromkeys(s.names[feature] for s in summaries for feature in s.ranking))
    names = ranked if top is None else ranked[: check_count("top", top, sys.maxsize)]
    short, points = _labels(summaries, ranked), _POINTS
    if ax is None:
        rows = _Rows.within(names, _MAX_NAMED if len(names) <= _MAX_NAMED else _FIRST_NAMED + _BAND)
        height = 2.4 + rows.height * (0.08 + 0.12 * len(summaries))
        width = 7 + 0.085 * max(10, *(len(short[name]) for name in names[: rows.named]))
        _, ax = pyplot().subplots(figsize=(width, height), layout="constrained")
    else:
        room = 72 * ax.bbox.height / ax.figure.dpi / _LEADING
        rows = _Rows.within(names, max(int(room / _LEAST_POINTS), 4))
        points = int(np.clip(room / rows.height, _LEAST_POINTS, _POINTS))

    texts = len(ax.texts)
    for index, summary in enumerate(summaries):
        offset = (index - (len(summaries) - 1) / 2) * 0.7 / len(summaries)
        _draw_one(ax, summary, rows, offset, _style(index, summary))
    _label_rows(ax, rows, short, points)
    ax.axvline(0, color="0.4", linewidth=0.8, zorder=1)
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)
    ax.locator_params(axis="x", nbins=6)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel(axis_label(summaries[0].loss, summaries[0].is_normalized))
    shown = f": top {len(names):,} of {len(ranked):,} features" if len(names) < len(ranked) else ""
    key = _add_key(ax, summaries, labels, is_doubt_marked=len(ax.texts) > texts)
    _add_heading(ax, summaries, labels, rows, shown, key)
    _add_remarks(ax, summaries, rows)
    return ax.figure


def _labels(summaries: Sequence[Summary], names: Sequence[str]) -> dict[str, str]:
    """Shorten the names, and put any stand-ins beside them."""
    labels = short_names(names)
    beside = {
        name: summary.stand_in_text(feature, width=24, count=1)
        for summary in reversed(summaries)
        for feature, name in enumerate(summary.names)
        if summary.stand_ins[feature]
    }
    return labels | {name: f"{labels[name]} ({text})" for name, text in beside.items()}


def _style(index: int, summary: Summary) -> dict[str, Any]:
    """Choose a result's colour and marker. One without a test gets a cross, which has no fill."""
    marker = _MARKERS[index % len(_MARKERS)] if summary.test else _UNTESTED
    return {"color": f"C{index}", "marker": marker}


def _draw_one(ax: Any, summary: Summary, rows: _Rows, offset: float, style: dict[str, Any]) -> None:
    (own, features), colour = rows.of(summary), style["color"]
    is_named, has_bar = own < rows.named, ~summary.is_idle[features]
    places = rows.places[own] + offset * is_named
    value, error = (summary.columns[name][features] for name in ("importance", "std_error"))
    low, high = value - error, value + error
    bars = ax.hlines(places[has_bar], low[has_bar], high[has_bar], color=colour, linewidth=1.5)
    if rows.band and has_bar.any():
        # Faint, or many bars would hide their own points.
        faint = np.clip(3 * rows.band / (len(rows.names) - rows.named), 0.01, 0.3)
        bars.set_alpha(np.where(is_named, 1.0, faint)[has_bar])
    faces = [colour if summary.discovered[feature] else "white" for feature in features]
    fill = {"facecolors": faces, "edgecolors": colour} if summary.test else {"color": colour}
    is_large = is_named | summary.discovered[features]
    sizes, edges = np.where(is_large, 32, 2), np.where(is_large, 1.3, 1.0)
    ax.scatter(value, places, s=sizes, marker=style["marker"], linewidths=edges, zorder=3, **fill)
    for row in np.flatnonzero(summary.doubtful[features] & is_large):
        beside = {"xytext": (5, 0), "textcoords": "offset points", "va": "center"}
        ax.annotate("?", (high[row], places[row]), color="C3", weight="bold", **beside)


def _label_rows(ax: Any, rows: _Rows, short: Mapping[str, str], points: int) -> None:
    ticks = {float(row): plain(short[name]) for row, name in enumerate(rows.names[: rows.named])}
    if rows.band:
        ticks[(rows.named + rows.height - 1) / 2] = f"{len(rows.names) - rows.named:,} more"
        ax.axhspan(rows.named - 0.5, rows.height - 0.5, color="0.96", zorder=-1)
    ax.set_yticks(list(ticks), list(ticks.values()), fontsize=points)
    ax.set_ylim(rows.height - 0.5, -0.5)


def _add_key(
    ax: Any, summaries: Sequence[Summary], labels: Sequence[str], *, is_doubt_marked: bool
) -> Any:
    """Put the legend above the axes, where it can hide no data."""
    from matplotlib.lines import Line2D

    key = [(plain(label), _style(i, summaries[i])) for i, label in enumerate(labels)]
    dot = {"color": "0.3" if labels else "C0", "marker": "o", "linestyle": ""}
    if any(summary.test for summary in summaries):
        key += [("discovered", dot), ("not discovered", dot | {"markerfacecolor": "white"})]
    if not all(summary.test for summary in summaries):
        key.append(("not tested", dot | {"marker": _UNTESTED}))
    if is_doubt_marked:
        key.append(("doubtful p-value", dot | {"marker": "$?$", "color": "C3", "mew": 0.5}))
    return ax.legend(
        [Line2D([], [], **style) for _, style in key],
        [label for label, _ in key],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=min(len(key), _KEY_COLUMNS),
        fontsize=8.5,
        frameon=False,
        borderaxespad=0.2,
        handletextpad=0.3,
        columnspacing=1.2,
    )


def _add_heading(
    ax: Any, summaries: Sequence[Summary], labels: Sequence[str], rows: _Rows, shown: str, key: Any
) -> None:
    """Put the title and the counts of discoveries above the legend."""
    verdicts = [summary.verdict(rows.of(summary)[1]) for summary in summaries]
    lines = [f"{label}. {verdict}" for label, verdict in zip(labels, verdicts, strict=False)]
    key_points = 72 * key.get_window_extent().height / ax.figure.dpi + 3
    above = {"xycoords": "axes fraction", "xytext": (0, key_points), "textcoords": "offset points"}
    ax.annotate(plain("\n".join(lines or verdicts)), (0, 1), va="bottom", fontsize=8.5, **above)
    title = ("Importances side by side" if labels else summaries[0].method) + shown
    ax.set_title(title, loc="left", pad=key_points + 11 * len(summaries) + 6)


def _add_remarks(ax: Any, summaries: Sequence[Summary], rows: _Rows) -> None:
    lines = (line for summary in summaries for line in summary.remarks(rows.of(summary)[1]))
    if text := "\n".join(textwrap.fill(line, _NOTE_WIDTH) for line in dict.fromkeys(lines)):
        below = {"xycoords": ("axes fraction", ax.xaxis.label), "textcoords": "offset points"}
        ax.annotate(text, (0, 0), (0, -5), va="top", fontsize=7.5, color="0.35", **below)
