"""Laying out effect curves as panels, for the plot and for the page alike."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._explaining.effects import Curve
from .report import Report
from .report_text import subject, value_text
from .text import short_names

_MAX_LEVELS, _MAX_TICKS = 12, 6
_ALONE = "the plain average at each value, as this feature can hardly change by itself"
# One for each output that is drawn.
COLOURS = (
    *("#1f66a8", "#e08a00", "#009e73", "#cc3311", "#9a5fb5"),
    *("#56b4e9", "#7a5230", "#cc79a7", "#666666", "#999933"),
)


class Panel(NamedTuple):
    """One feature's effect, ready to draw. `curve` and `points` are the effect and the ends of its
    band, by values by outputs.
    """

    title: str
    remark: str
    # A curve: its places on the axis, and labels for that axis.
    places: Any
    ticks: dict[float, str]
    curve: Any
    # Separate points: the levels, or the missing value beside a curve.
    labels: Sequence[str]
    points: Any

    @property
    def aside(self) -> float:
        """Where the missing value stands beside a curve."""
        return float(self.places[-1] + 0.25 * (np.ptp(self.places) or 1))

    def level_places(self, output: int) -> Any:
        """Give each level a row, within which the outputs stand a little apart."""
        outputs = self.points.shape[2]
        return np.arange(len(self.labels)) + 0.6 * (output - (outputs - 1) / 2) / outputs


class Layout(NamedTuple):
    """Panels that share one scale of effects."""

    heading: str
    panels: Sequence[Panel]
    limits: tuple[float, float]
    ticks: dict[float, str]
    # The names of the outputs that are drawn, if there are several.
    key: Sequence[str]

    def spaced_ticks(self, letters: float) -> dict[float, str]:
        """Keep every other tick, counted from 0, if a row of this many letters cannot hold all."""
        if (2 + max(map(len, self.ticks.values()))) * len(self.ticks) <= letters:
            return self.ticks
        return dict([*self.ticks.items()][[*self.ticks].index(0) % 2 :: 2])


def lay_out(report: Report, top: int) -> Layout:
    """Lay out the effects of the leading features that have one."""
    names = short_names(report.names, 40)
    rows = [row for row in report.ranking.tolist() if report.curves[row].source != "none"]
    panels = [_panel(names[report.names[row]], report.curves[row]) for row in rows[:top]]
    effects = [one[0].ravel() for panel in panels for one in (panel.curve, panel.points)]
    every = np.concatenate([[0.0], *effects])
    margin = 0.12 * np.ptp(every) or 0.01
    limits = every.min() - margin, every.max() + margin
    ticks = {
        tick: ("+" if tick > 0 else "") + (f"{100 * tick:z.4g}" if report.is_probability else label)
        for tick, label in _round_ticks(*limits).items()
    }

    key = [*short_names(report.outputs[: len(COLOURS)], 24).values()] * (len(report.outputs) > 1)
    heading = (
        f"How far each feature moves the {subject(report)} from its average"
        + ", in percentage points" * report.is_probability
        + ", with the others held as they are. Bands and whiskers show 95% confidence."
        + f" These are the first {len(key)} of {len(report.outputs)} outputs."
        * (len(report.outputs) > len(COLOURS))
    )
    return Layout(heading if panels else "No feature has a curve.", panels, limits, ticks, key)


def _panel(title: str, curve: Curve) -> Panel:
    values, remarks = curve.effect.values, [_ALONE] * (curve.source == "alone")
    lines = np.reshape(curve.effect[1:], (3, len(values), -1))[..., : len(COLOURS)]
    known = np.flatnonzero(~np.isnan(lines[0, :, 0]))
    count = 0 if curve.places is None or len(curve.places) <= 2 else len(curve.places)
    on_curve, apart, places, ticks = known[known < count], known[known >= count], None, {}
    if curve.places is None:
        if len(apart) > _MAX_LEVELS:
            remarks.append(f"the {_MAX_LEVELS} levels that count most, of {len(values):,}")
            sizes = curve.weights[apart] * np.sum(lines[0, apart] ** 2, axis=1)
            apart = apart[np.argsort(-sizes, kind="stable")[:_MAX_LEVELS]]
        apart = apart[np.argsort(-lines[0, apart, -1], kind="stable")]
    elif len(on_curve):
        places = curve.places[on_curve]
        ticks = _round_ticks(places[0], places[-1])
        if values.dtype == object:
            ticks = {curve.places[k]: value_text(values[k]) for k in on_curve[[0, -1]].tolist()}
    texts = [value_text(value) for value in values[apart]]
    short = short_names(texts, 22)
    labels = [short[text] for text in texts]
    return Panel(
        title, "; ".join(remarks), places, ticks, lines[:, on_curve], labels, lines[:, apart]
    )


def _round_ticks(low: float, high: float) -> dict[float, str]:
    """Choose a few round numbers between two others, with their labels."""
    if not high > low:
        return {low: _tick_text(low)}
    steps = 10 ** np.floor(np.log10((high - low) / _MAX_TICKS)) * np.array([1, 2, 5, 10])
    step = steps[np.floor(high / steps) - np.ceil(low / steps) < _MAX_TICKS].min(initial=steps[-1])
    ticks = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    return {tick: _tick_text(tick) for tick in ticks.tolist()}


def _tick_text(value: float) -> str:
    """Write a round number in few characters."""
    for size, letter in ((1e15, ""), (1e9, "bn"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= max(size, 1e4):
            return f"{value / size:.5g}{letter}" if letter else f"{value:.3g}"
    return f"{value:z.6g}"
