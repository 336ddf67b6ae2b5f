"""An explanation as HTML with inline SVG. It has no scripts, and every name in it is escaped."""

from collections.abc import Callable, Iterable
from html import escape
from typing import Any

import numpy as np

from . import report_text as text
from .report import Report
from .report_panels import COLOURS, Layout, Panel, lay_out
from .report_plots import DARK, GREY, LIGHT

_BARS, _PANELS, _OPEN_ROWS = 15, 9, 20
# A panel's size, and the margins of its plot: left, right, top and bottom.
_WIDTH, _HEIGHT, _MARGINS = 300, 190, (46, 26, 8, 24)
# The width of a letter in a panel.
_LETTER = 6.2

# Every rule starts with the page's class, so that a notebook keeps its own style.
_STYLE = f"""
.sobol{{max-width:62em;margin:0 auto;padding:1em;background:#fff;color:#1c1c1c;text-align:left;
font:15px/1.45 system-ui,sans-serif;overflow-wrap:anywhere;box-sizing:border-box}}
.sobol h1{{font-size:1.5em;margin:0 0 .5em}}
.sobol h2{{font-size:1.15em;margin:1.6em 0 .4em}}
.sobol p{{margin:.35em 0}}
.sobol .note{{color:#555;font-size:.88em}}
.sobol .warning{{background:#fff6e0;border-left:4px solid #e08a00;padding:.4em .7em}}
.sobol .key{{margin-right:1.2em;display:inline-block}}
.sobol .key i{{display:inline-block;width:.9em;height:.9em;margin-right:.35em}}
.sobol .bar{{display:grid;grid-template-columns:minmax(0,3fr) minmax(0,4fr) 3.2em 14em;gap:0 .7em;
align-items:center;margin:.25em 0}}
.sobol .bar>:first-child{{text-align:right}}
.sobol .track{{position:relative;height:1.35em}}
.sobol .track>*{{position:absolute;left:0;white-space:nowrap}}
.sobol .track i{{top:0;height:100%}}
.sobol .track b{{top:33%;height:34%;background:{DARK}}}
.sobol .panels{{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(17em,100%),1fr));
gap:1em}}
.sobol figure{{margin:0;max-width:26em}}
.sobol figcaption{{font-weight:600}}
.sobol svg{{width:100%;height:auto;font-size:11px;fill:#333}}
.sobol .scroll{{overflow-x:auto}}
.sobol table{{border-collapse:collapse;width:100%;min-width:46em;font-size:.88em}}
.sobol th,.sobol td{{padding:.25em .5em;border-bottom:1px solid #e4e4e4;text-align:left;
background:#fff;color:inherit}}
.sobol td:first-child{{min-width:9em}}
.sobol th,.sobol .number,.sobol .word{{white-space:nowrap}}
.sobol .number{{text-align:right}}
.sobol summary{{cursor:pointer;margin:.5em 0}}
@media(max-width:640px){{
.sobol .bar{{grid-template-columns:minmax(0,1fr) auto;margin:.7em 0}}
.sobol .bar>.note{{grid-column:1/3}}
.sobol .bar>:first-child{{text-align:left}}
.sobol .track{{grid-row:2;grid-column:1/3}}
}}
"""


def page(report: Report) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f'<title>What drives the model</title></head><body style="margin:0">{fragment(report)}'
        "</body></html>\n"
    )


def fragment(report: Report) -> str:
    parts = ["<h1>What drives the model</h1>", _paragraphs(text.summary(report))]
    if report.warnings:
        parts += ["<h2>Warnings</h2>", _paragraphs(report.warnings, "warning")]
    if report.has_gain:
        parts += ["<h2>How much each feature counts</h2>", _bars(report)]
    parts += ["<h2>Which way each feature pushes</h2>", _effects(lay_out(report, _PANELS))]
    parts += ["<h2>All the numbers</h2>", _table(report)]
    about = (
        f"These figures describe the model, not causes. Made by sobol-cpi for {text.title(report)}."
    )
    parts.append(_paragraphs([about], "note"))
    # The last two classes keep a notebook's MathJax away from a $ in a name.
    body = "\n".join(parts)
    return f'<style>{_STYLE}</style><div class="sobol tex2jax_ignore mathjax_ignore">{body}</div>'


def _paragraphs(lines: Iterable[str], kind: str = "") -> str:
    return "".join(f'<p class="{kind}">{escape(line)}</p>' for line in lines)


def _key(entries: Iterable[tuple[str, str]]) -> str:
    keys = (
        f'<span class="key"><i style="background:{colour}"></i>{escape(label)}</span>'
        for colour, label in entries
    )
    return f'<p class="note">{"".join(keys)}</p>'


def _bars(report: Report) -> str:
    bars = text.bars(report, _BARS, width=60)
    longest = max(0.01, *(max(bar.share, bar.unique) for bar in bars))
    keys = [(LIGHT, text.SHARE_KEY), (DARK, text.UNIQUE_KEY)][: 1 + any(bar.unique for bar in bars)]
    note = (
        f"Each figure is a part of {text.whole(report)}. Features that tell the same thing share "
        f"the credit. The words tell where the {text.subject(report)} is higher."
    )
    parts = [_paragraphs([note], "note"), _key(keys)]
    for bar in bars:
        share, unique = (f"{max(own, 0) / longest:.1%}" for own in (bar.share, bar.unique))
        parts.append(
            f'<div class="bar"><span>{escape(bar.label)}</span><span class="track">'
            f'<i style="width:{share};background:{LIGHT if bar.is_feature else GREY}"></i>'
            f'<b style="width:{unique}"></b></span><span class="number">{text.percent(bar.share)}'
            f'</span><span class="note">{escape(bar.remark)}</span></div>'
        )
    return "\n".join(parts)


def _effects(layout: Layout) -> str:
    figures = (
        f"<figure><figcaption>{escape(panel.title)}</figcaption>"
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(panel.title)}">'
        f"{(_levels if panel.places is None else _curve)(panel, layout)}</svg>"
        f"{_paragraphs([panel.remark], 'note')}</figure>"
        for panel in layout.panels
    )
    heading = _paragraphs([layout.heading], "note") + _key(zip(COLOURS, layout.key, strict=False))
    return f'{heading}<div class="panels">{"".join(figures)}</div>'


def _scale(low: float, high: float, start: float, end: float) -> Callable[[Any], Any]:
    """Map numbers to coordinates. What lies outside, or is NaN, stays within the panel."""
    return lambda values: np.interp(np.nan_to_num(values), [low, high], [start, end])


def _line(xs: Any, ys: Any, colour: str, *, width: float = 1.8, is_band: bool = False) -> str:
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))
    if is_band:
        return f'<polygon points="{points}" fill="{colour}" fill-opacity=".18"/>'
    return f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="{width}"/>'


def _dot(x: float, y: float, colour: str) -> str:
    return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="2.8" fill="{colour}"/>'


def _label(x: float, y: float, label: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y + 4:.1f}" text-anchor="{anchor}">{escape(label)}</text>'


def _curve(panel: Panel, layout: Layout) -> str:
    left, right, top, bottom = _MARGINS
    last = panel.aside if panel.labels else panel.places[-1]
    x = _scale(panel.places[0], last, left, _WIDTH - right)
    y, parts = _scale(*layout.limits, _HEIGHT - bottom, top), []
    for tick, label in layout.ticks.items():
        parts.append(
            _line([left, _WIDTH - right], [y(tick)] * 2, "#eee" if tick else "#999", width=1)
        )
        parts.append(_label(left - 5, y(tick), label, "end"))
    for tick, label in (panel.ticks | ({last: "missing"} if panel.labels else {})).items():
        # Long labels, such as dates, are moved in from the edges.
        half = _LETTER * len(label) / 2
        parts.append(_label(min(max(x(tick), half), _WIDTH - half), _HEIGHT - 10, label))
    xs = x(panel.places)
    for output, colour in enumerate(COLOURS[: panel.curve.shape[2]]):
        effect, low, high = y(panel.curve[..., output])
        parts.append(_line([*xs, *xs[::-1]], [*low, *high[::-1]], colour, is_band=True))
        parts.append(_line(xs, effect, colour))
        for middle, *ends in y(panel.points[..., output]).T:
            parts += [_line([x(last)] * 2, ends, colour), _dot(x(last), middle, colour)]
    return "".join(parts)


def _levels(panel: Panel, layout: Layout) -> str:
    _, right, top, bottom = _MARGINS
    left = min(_LETTER * max(map(len, panel.labels), default=0) + 10, _WIDTH / 2)
    x = _scale(*layout.limits, left, _WIDTH - right / 2)
    y, parts = _scale(-0.5, len(panel.labels) - 0.5, top, _HEIGHT - bottom), []
    for tick in layout.ticks:
        parts.append(
            _line([x(tick)] * 2, [top, _HEIGHT - bottom], "#eee" if tick else "#999", width=1)
        )
    ticks = layout.spaced_ticks((_WIDTH - left - right / 2) / _LETTER)
    parts += [_label(x(tick), _HEIGHT - 10, label) for tick, label in ticks.items()]
    parts += [_label(left - 5, y(row), label, "end") for row, label in enumerate(panel.labels)]
    for output, colour in enumerate(COLOURS[: panel.points.shape[2]]):
        rows = zip(y(panel.level_places(output)), x(panel.points[..., output]).T, strict=True)
        for place, (middle, *ends) in rows:
            parts += [_line(ends, [place] * 2, colour), _dot(middle, place, colour)]
    return "".join(parts)


def _table(report: Report) -> str:
    order = text.table_order(report).tolist()
    meanings = (
        "Share is the feature's part of the credit, ± one standard error. Alone is what it tells "
        "with no other feature. Unique is what is lost without it, given all the others."
        + " Only that has a p-value."
        * report.has_y
    )
    parts = [_paragraphs([meanings], "note"), _rows(report, order[:_OPEN_ROWS])]
    if more := order[_OPEN_ROWS:]:
        parts.append(
            f"<details><summary>{len(more)} more rows</summary>{_rows(report, more)}</details>"
        )
    return "".join([*parts, _paragraphs(text.footnotes(report, order), "note")])


def _rows(report: Report, rows: Iterable[int]) -> str:
    kinds = "", "number", "number", "number", "number", "word", ""

    def line(tag: str, cells: Iterable[str]) -> str:
        pairs = zip(kinds, map(escape, cells), strict=True)
        return (
            f"<tr>{''.join(f'<{tag} class={kind!r}>{cell}</{tag}>' for kind, cell in pairs)}</tr>"
        )

    head = line("th", ["Feature", "Share", "Alone", "Unique", "p-value", "Direction", "Remark"])
    body = (
        line(
            "td",
            [
                report.names[row],
                f"{report.share[row]:z.1%} ± {100 * report.share_std_error[row]:.1f}",
                text.cell(report.alone[row], "z.1%"),
                text.cell(report.unique[row], "z.1%"),
                f"{text.marks(report, row)} {text.pvalue_cell(report, row)}",
                text.direction_cell(report.curves[row]),
                text.why_low(report, row, width=60),
            ],
        )
        for row in rows
    )
    return f'<div class="scroll"><table>{head}{"".join(body)}</table></div>'
