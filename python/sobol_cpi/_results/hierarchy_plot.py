"""Plotting the significant branches of a hierarchy, beside the importances at their tips."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .findings import Findings
from .outline import Branch, outline, remarks_on, verdict
from .plots import axis_label, plain, pyplot
from .text import short_names

_FOUND, _FOLDED = "C0", "0.6"
# Characters in a line of a label, and lines for a group that was selected.
_WIDTH, _LINES = 44, 3
_FONT_POINTS = 9
# Inches.
_LINE, _STEP, _MAX_TREE, _PANEL, _ABOVE, _BELOW, _SIDE = 0.16, 0.42, 3.0, 3.4, 0.45, 0.6, 0.25


def draw(findings: Findings, ax: Any) -> Any:
    plt, root = pyplot(), outline(findings)
    from mpl_toolkits.axes_grid1 import make_axes_locatable

    tips = [branch for _, branch in root.walk() if not branch.branches]
    short = short_names(findings.groups[0].members)
    labels = [_label(tip, short) for tip in tips]
    heights = np.array([label.count("\n") + 1.6 for label in labels])
    places = np.cumsum(heights) - heights / 2
    depth = max(depth for depth, _ in root.walk())
    tree_inches, label_inches = min(_STEP * (depth + 0.6), _MAX_TREE), _inches(labels) + 0.2
    has_room = tree_inches / (depth + 0.6) > 0.3
    key = _key(tips, has_shares=has_room and depth > 0)
    if ax is None:
        width = max(2 * _SIDE + tree_inches + label_inches + _PANEL, 7)
        below = _BELOW + 0.8 * _LINE * len(key)
        height = _ABOVE + max(_LINE * heights.sum(), 0.8) + below
        figure = plt.figure(figsize=(width, height), layout="none")
        corner = _SIDE / width, below / height
        ax = figure.add_axes((*corner, 1 - 2 * corner[0], 1 - corner[1] - _ABOVE / height))
    tree = make_axes_locatable(ax).append_axes("left", size=tree_inches, pad=label_inches)

    _draw_branch(tree, root, 0, depth, list(places[::-1]), has_room)
    tree.set(xlim=(-0.6, depth), ylim=(heights.sum(), 0))
    tree.set_axis_off()
    tree.set_title(verdict(findings), loc="left")
    _draw_importances(ax, tips, places)
    ax.set_ylim(heights.sum(), 0)
    ax.set_yticks(places, labels, ha="left", fontsize=_FONT_POINTS)
    ax.tick_params(axis="y", length=0, pad=72 * (label_inches - 0.08))
    for text, tip in zip(ax.get_yticklabels(), tips, strict=True):
        text.set_color("black" if _is_found(tip) else "0.45")
    ax.set_xlabel(axis_label(findings.loss))
    under = {"xycoords": "axes fraction", "xytext": (0, -38), "textcoords": "offset points"}
    tree.annotate("\n".join(key), (0, 0), va="top", fontsize=7.5, color="0.35", **under)
    return ax.figure


def _is_found(branch: Branch) -> bool:
    return branch.group is not None and branch.group.is_significant


def _label(tip: Branch, short: Mapping[str, str]) -> str:
    if not _is_found(tip):
        return plain(tip.label(short, _WIDTH))
    text = tip.label(short, _LINES * _WIDTH - 20)
    text += " ?" * (tip.group is not None and tip.group.diagnostics.doubtful)
    # Lines break between names where they can.
    glued = text.replace(" ", "\0").replace(",\0", ", ").replace("\0+\0", " +\0")
    return plain(
        "\n".join(textwrap.wrap(glued, _WIDTH + 2, break_on_hyphens=False)).replace("\0", " ")
    )


def _inches(labels: Sequence[str]) -> float:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font, lines = FontProperties(size=_FONT_POINTS), "\n".join(labels).splitlines() or [""]
    sizes = (text_to_path.get_text_width_height_descent(line, font, False) for line in lines)
    return 1.04 * max(width for width, _, _ in sizes) / 72


def _draw_branch(
    ax: Any, branch: Branch, depth: int, end: int, places: list[float], has_room: bool
) -> float:
    """Draw a branch, and return its height. Each tip pops its own height from `places`."""
    below = [_draw_branch(ax, one, depth + 1, end, places, has_room) for one in branch.branches]
    place = (below[0] + below[-1]) / 2 if below else places.pop()
    for one, tip in zip(branch.branches, below, strict=True):
        style = (
            {"color": _FOUND, "lw": 1.6, "zorder": 2}
            if _is_found(one)
            else {"color": _FOLDED, "lw": 0.8, "zorder": 1}
        )
        ax.plot([depth, depth, depth + 1 if one.branches else end], [place, tip, tip], **style)
    if below and branch.group and np.isfinite(share := branch.group.normalized):
        ax.plot(depth, place, "o", color=_FOUND, markersize=4, zorder=3)
        if has_room:
            offset = {"xytext": (-3, 2), "textcoords": "offset points"}
            ax.annotate(f"{share:z.0%}", (depth, place), ha="right", fontsize=7.5, **offset)
    return place


def _draw_importances(ax: Any, tips: Sequence[Branch], places: Sequence[float]) -> None:
    for tip, place in zip(tips, places, strict=True):
        if (group := tip.group) is None:
            continue
        colour, face = (_FOUND, _FOUND) if group.is_significant else (_FOLDED, "white")
        if (error := group.std_error) > 0:
            ends = group.importance - error, group.importance + error
            ax.hlines(place, *ends, color=colour, linewidth=1.5)
        ax.plot(group.importance, place, "o", color=colour, markerfacecolor=face, markersize=5.5)
    ax.axvline(0, color="0.4", linewidth=0.8, zorder=1)
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)
    ax.locator_params(axis="x", nbins=5)
    ax.spines[["top", "right", "left"]].set_visible(False)


def _key(tips: Sequence[Branch], has_shares: bool) -> list[str]:
    groups = [tip.group for tip in tips if tip.group]
    lines = ["Blue: significant. Grey: not significant, or folded away."]
    if has_shares:
        lines[0] += " Forks: a whole branch's importance, in % of a constant's loss."
    lines += remarks_on(groups)
    if any(group.selected and group.diagnostics.doubtful for group in groups):
        lines.append("? The sampler fits poorly, so the importance may be too high.")
    return lines
