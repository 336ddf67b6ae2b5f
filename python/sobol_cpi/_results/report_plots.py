"""Plotting an explanation: its shares as bars, and its effects as curves."""

import math
import sys
import textwrap
from typing import Any

import numpy as np

from .._runtime.messages import check_count
from . import report_text as text
from .plots import plain, pyplot
from .report import Report
from .report_panels import COLOURS, Layout, Panel, lay_out

LIGHT, DARK, GREY = "#8fb8de", "#17406b", "#c4c4c4"

_PANELS_ACROSS, _PANEL_LETTERS = 3, 45


def _checked_top(top: int | None) -> int:
    return sys.maxsize if top is None else check_count("top", top, sys.maxsize)


def draw_shares(report: Report, ax: Any, top: int | None) -> Any:
    bars = text.bars(report, _checked_top(top))
    if ax is None:
        longest = max(len(bar.label) for bar in bars)
        size = (7.8 + 0.08 * longest, 1.7 + 0.28 * len(bars)) if report.has_gain else (8, 1.5)
        _, ax = pyplot().subplots(figsize=size, layout="constrained")
    if not report.has_gain:
        lines = "\n".join(textwrap.fill(line, 80) for line in text.summary(report))
        ax.text(0.5, 0.5, plain(lines), ha="center", va="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax.figure

    places, (shares, unique) = np.arange(len(bars)), np.transpose([bar[1:3] for bar in bars])
    colours = [LIGHT if bar.is_feature else GREY for bar in bars]
    keys = [ax.barh(places, shares, 0.74, color=colours)[0]]
    if unique.any():
        keys.append(ax.barh(places, unique, 0.26, color=DARK)[0])
    _add_columns(ax, bars, f"The {text.subject(report)} is")
    ax.set_yticks(places, [plain(bar.label) for bar in bars])
    ax.set_ylim(len(bars) - 0.4, -0.6)
    ax.set_xlim(1.05 * min(shares.min(), 0), 1.02 * max(shares.max(), unique.max(), 0.01))
    ax.xaxis.set_major_formatter(lambda value, _: f"{100 * value:z.4g}%")
    ax.locator_params(axis="x", nbins=6)
    ax.set_xlabel(f"Part of {text.whole(report)}")
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(axis="y", length=0)
    ax.legend(
        keys,
        [text.SHARE_KEY, text.UNIQUE_KEY][: len(keys)],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=2,
        fontsize=9,
        frameon=False,
        borderaxespad=0.1,
        borderpad=0,
        handlelength=1.2,
        columnspacing=1.2,
    )
    ax.set_title(
        plain(textwrap.fill(text.headline(report), 76)),
        loc="left",
        pad=33,
        weight="bold",
        fontsize=11,
    )
    return ax.figure


def _add_columns(ax: Any, bars: list[text.Bar], heading: str) -> None:
    """Write each share and each direction to the right of the bars."""
    beside = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points", "fontsize": 9}
    for place, bar in enumerate(bars):
        ax.annotate(text.percent(bar.share), (1, place), (34, 0), ha="right", va="center", **beside)
        ax.annotate(plain(bar.remark), (1, place), (46, 0), va="center", color="0.25", **beside)
    above = {"va": "bottom", "weight": "bold", "annotation_clip": False, **beside}
    ax.annotate("Share", (1, -0.6), (34, 2), ha="right", **above)
    ax.annotate(plain(textwrap.fill(heading, 22)), (1, -0.6), (46, 2), **above)


def draw_effects(report: Report, top: int | None) -> Any:
    from matplotlib.lines import Line2D

    layout = lay_out(report, _checked_top(top))
    across = max(min(len(layout.panels), _PANELS_ACROSS), 1)
    down = max(math.ceil(len(layout.panels) / across), 1)
    size = max(3.9 * across, 6), 2.8 * down + 0.7
    figure, axes = pyplot().subplots(
        down, across, figsize=size, layout="constrained", squeeze=False
    )
    for ax, panel in zip(axes.flat, layout.panels, strict=False):
        (_draw_levels if panel.places is None else _draw_curve)(ax, panel, layout)
        ax.set_title(plain(panel.title), fontsize=10, weight="bold")
        ax.set_xlabel(textwrap.fill(panel.remark, 45), fontsize=8, color="0.35", style="italic")
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8.5)
    for ax in axes.flat[len(layout.panels) :]:
        ax.set_axis_off()
    figure.suptitle(plain(textwrap.fill(layout.heading, max(40 * across, 64))), fontsize=11)
    if layout.key:
        lines = [Line2D([], [], color=colour) for colour in COLOURS[: len(layout.key)]]
        labels, columns = [*map(plain, layout.key)], min(len(lines), 5)
        figure.legend(lines, labels, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def _draw_curve(ax: Any, panel: Panel, layout: Layout) -> None:
    aside = panel.aside
    for output, colour in enumerate(COLOURS[: panel.curve.shape[2]]):
        effect, *band = panel.curve[..., output]
        ax.plot(panel.places, effect, color=colour)
        ax.fill_between(panel.places, *band, color=colour, alpha=0.18, linewidth=0)
        for middle, *ends in panel.points[..., output].T:
            ax.plot([aside, aside], ends, color=colour)
            ax.plot(aside, middle, "o", color=colour, markersize=4)
    ticks = panel.ticks | ({aside: "missing"} if panel.labels else {})
    ax.set_xticks(list(ticks), [plain(label) for label in ticks.values()])
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(list(layout.ticks), list(layout.ticks.values()))
    ax.set_ylim(layout.limits)


def _draw_levels(ax: Any, panel: Panel, layout: Layout) -> None:
    for output, colour in enumerate(COLOURS[: panel.points.shape[2]]):
        places, (effect, low, high) = panel.level_places(output), panel.points[..., output]
        ax.hlines(places, low, high, color=colour)
        ax.plot(effect, places, "o", color=colour, markersize=4)
    ax.set_yticks(range(len(panel.labels)), [plain(label) for label in panel.labels])
    ax.set_ylim(len(panel.labels) - 0.5, -0.5)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ticks = layout.spaced_ticks(_PANEL_LETTERS - max(map(len, panel.labels), default=0))
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.set_xlim(layout.limits)
