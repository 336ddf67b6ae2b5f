"""Ranked importances with intervals, for one result or several."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._runtime.options import check_count
from .summary import Summary, shortened

_MARKERS = "osD^vPX"


def plain(text: str) -> str:
    """matplotlib would read the text between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    return pyplot


def _ranked_names(summaries: Sequence[Summary]) -> list[str]:
    """By the first result; features that it lacks follow."""
    return list(dict.fromkeys(s.names[feature] for s in summaries for feature in s.ranking))


def draw(summaries: Sequence[Summary], ax: Any, top: int | None, labels: Sequence[str] = ()) -> Any:
    ranked = _ranked_names(summaries)
    names = ranked if top is None else ranked[: check_count("top", top, sys.maxsize)]
    if ax is None:
        height = min(1.7 + len(names) * (0.14 + 0.13 * len(summaries)), 60)
        width = 7 + 0.075 * max(len(shortened(name)) for name in names)
        _, ax = pyplot().subplots(figsize=(width, height), layout="constrained")

    spacing = 0.7 / len(summaries)
    for index, summary in enumerate(summaries):
        offset = (index - (len(summaries) - 1) / 2) * spacing
        _draw_one(ax, summary, names, offset, f"C{index}", _MARKERS[index % len(_MARKERS)])
    ax.axvline(0, color="0.4", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(names)), [plain(shortened(name)) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel(f"rise in {summaries[0].loss.replace('_', ' ')}, with 95% interval")
    shown = f": top {len(names):,} of {len(ranked):,} features" if len(names) < len(ranked) else ""
    ax.set_title(("Importance by method" if labels else summaries[0].method) + shown, loc="left")
    _add_legend(ax, summaries, labels)
    return ax.figure


def _draw_one(
    ax: Any, summary: Summary, names: list[str], offset: float, colour: str, marker: str
) -> None:
    position = {name: feature for feature, name in enumerate(summary.names)}
    places = np.array([place for place, name in enumerate(names) if name in position], dtype=int)
    features = [position[names[place]] for place in places]
    value, low, high = (
        summary.columns[name][features] for name in ("importance", "ci_low", "ci_high")
    )
    ax.hlines(places + offset, low, high, color=colour, linewidth=1.5)
    faces = [colour if summary.discovered[feature] else "white" for feature in features]
    ax.scatter(
        value, places + offset, s=32, marker=marker, facecolors=faces, edgecolors=colour, zorder=3
    )


def _add_legend(ax: Any, summaries: Sequence[Summary], labels: Sequence[str]) -> None:
    from matplotlib.lines import Line2D

    entries = [
        (plain(label), {"color": f"C{index}", "marker": _MARKERS[index % len(_MARKERS)]})
        for index, label in enumerate(labels)
    ]
    if any(summary.test for summary in summaries):
        style = {"color": "0.3" if labels else "C0", "marker": "o", "linestyle": ""}
        entries.append((f"discovered (FDR {summaries[0].fdr:.0%})", style))
        entries.append(("not discovered", style | {"markerfacecolor": "white"}))
    if entries:
        handles = [Line2D([], [], **style) for _, style in entries]  # type: ignore[arg-type]
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        ax.legend(handles, [label for label, _ in entries], fontsize="small", **beside)
