"""Plotting a comparison: arrows between two results, or a grid of more."""

import textwrap
from typing import Any

import numpy as np

from .._types import Ints
from .changes import Changes
from .changes_text import label_texts, loss_sentences, remarks, title, verdict
from .plots import plain, pyplot
from .text import short_names

# This many features are shown, or up to the second number if more differ.
_SHOWN, _MAX_SHOWN = 15, 30
_HIGHER, _LOWER, _SAME = "#b2182b", "#2166ac", "0.62"
# A cell is fully coloured this many standard errors from its feature's median.
_FULL_ERRORS = 8.0
# With more results, the cells have no room for numbers. With even more, not all get a label.
_MAX_NUMBERED, _MAX_LABELLED = 16, 40
_NOTE_CHARACTERS_AN_INCH = 16


def draw(changes: Changes, ax: Any) -> Any:
    count, is_pair = len(changes.labels), len(changes.labels) == 2
    shown = changes.ranking[: np.clip(changes.is_different.sum() + 3, _SHOWN, _MAX_SHOWN)]
    short = short_names(changes.names, 36)
    names = [short[changes.names[feature]] for feature in shown.tolist()]
    if ax is None:
        width = 6.5 if is_pair else np.clip(2 + 0.55 * count, 6.5, 11)
        size = width + 0.085 * max(10, *map(len, names)), 2.9 + 0.3 * len(shown)
        _, ax = pyplot().subplots(figsize=size, layout="constrained")
    (_draw_pair if is_pair else _draw_grid)(ax, changes, shown)

    is_doubtful = changes.is_doubtful[shown]
    marked = [
        plain(name) + " ?" * bool(flag) for name, flag in zip(names, is_doubtful, strict=True)
    ]
    ax.set_yticks(range(len(shown)), marked)
    ax.set_ylim(len(shown) - 0.5, -0.5)
    for text, differs in zip(ax.get_yticklabels(), changes.is_different[shown], strict=True):
        text.set(weight="bold" if differs else "normal", color="black" if differs else "0.45")
    heading = verdict(changes, len(shown)) + " (bold)" * bool(changes.is_different.any())
    ax.set_title(
        plain(f"{title(changes)}\n{heading}"), loc="left", fontsize=10.5, pad=8 + 16 * is_pair
    )

    lines = [*loss_sentences(changes), *remarks(changes)]
    if hidden := len(changes.names) - len(shown):
        lines.append(f"{hidden:,} more features are not shown.")
    room = max(int(_NOTE_CHARACTERS_AN_INCH * ax.bbox.width / ax.figure.dpi), 40)
    text = plain("\n".join(textwrap.fill(line, room) for line in lines))
    below = {"xycoords": ("axes fraction", ax.xaxis.label), "textcoords": "offset points"}
    ax.annotate(text, (0, 0), (0, -6), va="top", fontsize=8, color="0.25", **below)
    return ax.figure


def _draw_pair(ax: Any, changes: Changes, shown: Ints) -> None:
    """Draw each feature's two values, and an arrow between those that differ."""
    from matplotlib.lines import Line2D

    values, errors = changes.values[:, shown], changes.errors[:, shown]
    differs, rows = changes.is_different[shown], np.arange(len(shown))
    colours = np.where(differs, np.where(values[1] > values[0], _HIGHER, _LOWER), _SAME).tolist()
    for own, error, shift, faces in zip(
        values, errors, (-0.17, 0.17), ("white", colours), strict=True
    ):
        ax.hlines(rows + shift, own - error, own + error, colors=colours, linewidth=1.2)
        ax.scatter(own, rows + shift, s=34, facecolors=faces, edgecolors=colours, zorder=3)
    for row in np.flatnonzero(differs).tolist():
        arrow = {
            "arrowstyle": "-|>",
            "color": colours[row],
            "shrinkA": 0,
            "shrinkB": 0,
            "alpha": 0.6,
        }
        ax.annotate("", (values[1, row], row), (values[0, row], row), arrowprops=arrow)
    ax.axvline(0, color="0.4", linewidth=0.8, zorder=1)
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel(f"{changes.quantity}, ± 1 standard error")

    dot: dict[str, Any] = {"marker": "o", "linestyle": "", "color": "0.3"}
    key = [Line2D([], [], markerfacecolor=face, **dot) for face in ("white", "0.3")]
    key += [Line2D([], [], color=colour, linewidth=2) for colour in (_HIGHER, _LOWER, _SAME)]
    ax.legend(
        key,
        [*map(plain, label_texts(changes)), "higher", "lower", "no clear change"],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=len(key),
        fontsize=8.5,
        frameon=False,
        borderaxespad=0.2,
        handletextpad=0.3,
        columnspacing=1.2,
    )


def _draw_grid(ax: Any, changes: Changes, shown: Ints) -> None:
    """Draw a cell for each feature and result. Only the features that differ are coloured."""
    from matplotlib.colors import LinearSegmentedColormap

    values, differs = changes.values[:, shown].T, changes.is_different[shown]
    tested, scores = changes.tested_values[:, shown].T[differs], np.zeros(values.shape)
    if differs.any():
        moves = tested - np.nanmedian(tested, axis=1, keepdims=True)
        scores[differs] = np.nan_to_num(moves / changes.null_errors[:, shown].T[differs])
    colours = LinearSegmentedColormap.from_list("", [_LOWER, "#f7f7f7", _HIGHER])
    count, is_left_out = values.shape[1], ~changes.is_tested
    ax.pcolormesh(
        np.arange(count + 1) - 0.5,
        np.arange(len(shown) + 1) - 0.5,
        np.ma.masked_where(np.isnan(values) | is_left_out, scores),
        cmap=colours,
        vmin=-_FULL_ERRORS,
        vmax=_FULL_ERRORS,
        edgecolors="white",
        linewidth=1.5 if count <= _MAX_LABELLED else 0,
    )
    for (row, column), value in np.ndenumerate(values) if count <= _MAX_NUMBERED else ():
        is_dark = abs(scores[row, column]) > 0.6 * _FULL_ERRORS
        colour = (
            "white" if is_dark else "black" if differs[row] and not is_left_out[column] else "0.55"
        )
        text = "-" if np.isnan(value) else f"{value:z.3f}"
        ax.text(column, row, text, ha="center", va="center", fontsize=8, color=colour)

    labels, step = label_texts(changes), -(-count // _MAX_LABELLED)
    is_slanted = count * max(map(len, labels)) > 70
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_slanted else {}
    ax.set_xticks(range(0, count, step), map(plain, labels[::step]), fontsize=9, **slant)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set_xlabel(
        f"{changes.quantity}: red is above the feature's median, and blue below", fontsize=9
    )
