"""A result as text, as HTML and as plain values."""

import math
from html import escape
from typing import Any

from .summary import Summary, shortened

_MAX_ROWS = 30
_HEADER = ("feature", "importance", "std error", "normalized", "p-value", "")


def _title(summary: Summary) -> str:
    return f"{summary.method}, {summary.loss}: {summary.details}"


def _rows(summary: Summary) -> list[tuple[str, ...]]:
    columns = summary.columns
    return [
        (
            summary.names[feature],
            f"{columns['importance'][feature]:.4g}",
            f"{columns['std_error'][feature]:.2g}",
            f"{columns['normalized'][feature]:.4f}",
            f"{columns['pvalue'][feature]:.2g}" if summary.test else "-",
            "*" * int(summary.discovered[feature]) + "?" * int(summary.doubtful[feature]),
        )
        for feature in summary.ranking[:_MAX_ROWS]
    ]


def _footnotes(summary: Summary) -> list[str]:
    notes = []
    if (hidden := len(summary.names) - _MAX_ROWS) > 0:
        notes.append(f"... and {hidden:,} more features: see to_frame()")
    if summary.test:
        notes.append(
            f"* discovered at a false discovery rate of {summary.fdr:.0%} ({summary.test} test)"
        )
    if summary.doubtful.any():
        notes.append("? the sampler fits poorly: see diagnostics")
    return notes


def as_text(summary: Summary) -> str:
    rows = [_HEADER, *((shortened(name), *cells) for name, *cells in _rows(summary))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), marks]).rstrip()
        for name, *numbers, marks in rows
    ]
    return "\n".join([_title(summary), *lines, *_footnotes(summary)])


def as_html(summary: Summary) -> str:
    def row(tag: str, cells: tuple[str, ...]) -> str:
        sides = ["left", *["right"] * (len(cells) - 2), "left"]
        styled = (
            f'<{tag} style="text-align:{side};padding:2px 8px">{escape(cell)}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{''.join(styled)}</tr>"

    body = "".join(row("td", cells) for cells in _rows(summary))
    notes = "<br>".join(map(escape, _footnotes(summary)))
    # The classes keep a notebook's MathJax away from a $ in a name.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(_title(summary))}</p><table>'
        f"<thead>{row('th', _HEADER)}</thead><tbody>{body}</tbody></table>"
        f"<small>{notes}</small></div>"
    )


def without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
