"""Plotting a pruner's path: the rise of the loss against the number of features."""

from typing import Any

import numpy as np

from .._pruning.path import Path
from .plots import plain, pyplot
from .text import number_text

# The loss is on a linear scale up to about this share, and on a log scale beyond.
_LINEAR_SHARE = 0.02
_ROUND_SHARES = np.outer(10.0 ** np.arange(-4, 3), [1, 2, 5]).ravel()
_MAX_TICKS = 12


def draw(path: Path, ax: Any) -> Any:
    if ax is None:
        _, ax = pyplot().subplots(figsize=(7.5, 4.4), layout="constrained")
    sizes, chosen = np.array(path.sizes), path.chosen
    increase, error = np.nan_to_num(path.increase), np.nan_to_num(path.std_error)
    low, high = increase - error, increase + error

    ax.axhline(0, color="0.4", linewidth=0.8)
    band = ax.fill_between(sizes, low, high, color="C0", alpha=0.18, linewidth=0)
    (line,) = ax.plot(sizes, increase, color="C0", marker="o", markersize=4)
    limit = ax.axhline(path.tolerance, color="C3", linestyle="--", linewidth=1)
    (mark,) = ax.plot(sizes[chosen], increase[chosen], "o", color="C1", markersize=10, zorder=3)

    ax.set_xscale("log")
    ax.set_yscale("asinh", linear_width=max(_LINEAR_SHARE, path.tolerance))
    ax.minorticks_off()
    _set_ticks(ax.xaxis, [sizes[chosen], *sizes], "{:,}")
    _set_ticks(ax.yaxis, [0, path.tolerance, *_ROUND_SHARES, *-_ROUND_SHARES], "{:.4g}%", 100)
    ax.set_xlabel("number of features")
    ax.set_ylabel(plain(f"{_change(path)},\nas a share of the best constant's loss"))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(
        [(band, line), limit, mark],
        ["cross-validated, ± 1 standard error", "tolerance", "kept: ½ error within it"],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        fontsize=8.5,
        frameon=False,
        borderaxespad=0.2,
    )
    ax.set_title(plain(_title(path)), loc="left", pad=24)
    return ax.figure


def _change(path: Path) -> str:
    return f"{'fall' if path.label.is_score else 'rise'} in {path.label.title}"


def _title(path: Path) -> str:
    sizes, chosen = path.sizes, path.chosen
    if not chosen:
        return "No smaller set is shown to be within the tolerance"
    losses = path.loss[[0, chosen]]
    full, own = (number_text(one, 4) for one in (1 - losses if path.label.is_score else losses))
    kept = f"{sizes[chosen]:,} of {sizes[0]:,} features"
    return f"{kept}: {path.label.title} {own}, against {full} with all"


def _set_ticks(axis: Any, candidates: list[Any], form: str, factor: int = 1) -> None:
    """Take the candidates in order, but none that is out of view or too close to an earlier one."""
    start, stop = axis.get_view_interval()
    scaled = axis.get_transform().transform
    gap, ticks = np.ptp(scaled([start, stop])) / _MAX_TICKS, list[Any]()
    for value in candidates:
        if start <= value <= stop and (np.abs(scaled(ticks) - scaled([value])) > gap).all():
            ticks.append(value)
    axis.set_ticks(ticks, [form.format(factor * value) for value in ticks])
