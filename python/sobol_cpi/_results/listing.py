"""A table with a title and footnotes, as text and as HTML."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from .._types import Floats

_LEAST_PVALUE = 1e-4


class Listing(NamedTuple):
    title: str
    # Each row is a name, some numbers, and marks.
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str]

    def text(self) -> str:
        rows = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), marks]).rstrip()
            for name, *numbers, marks in rows
        ]
        return "\n".join([self.title, *lines, *self.notes])

    def html(self) -> str:
        body = "".join(_html_row("td", cells) for cells in self.rows)
        notes = "<br>".join(map(escape, self.notes))
        # The classes keep a notebook's MathJax away from a $ in a name.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(self.title)}</p><table>'
            f"<thead>{_html_row('th', self.header)}</thead><tbody>{body}</tbody></table>"
            f'<p style="font-size:90%">{notes}</p></div>'
        )


def _html_row(tag: str, cells: Sequence[str]) -> str:
    """Spaces before a name become its indent."""
    indent = (len(cells[0]) - len(cells[0].lstrip(" "))) / 2
    styles = [
        f"left;padding:2px 8px 2px {0.6 + indent}em",
        *["right;padding:2px 8px;white-space:nowrap"] * (len(cells) - 2),
        "left",
    ]
    styled = (
        f'<{tag} style="text-align:{style}">{escape(cell.lstrip(" "))}</{tag}>'
        for style, cell in zip(styles, cells, strict=True)
    )
    return f"<tr>{''.join(styled)}</tr>"


def number_format(values: Floats) -> str:
    """One format for a column. It gives the largest value four digits, and up to two more if the
    smallest needs them to have two."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes):
        return "z.3f"
    if not 1e-4 <= sizes.max() < 1e12:
        return "z.2e"
    least, most = np.floor(np.log10([sizes.min(), sizes.max()])).astype(int).tolist()
    return f"z,.{max(3 - most, min(1 - least, 5 - most), 0)}f"


def pvalue_text(pvalue: float) -> str:
    return f"<{_LEAST_PVALUE:.4f}" if pvalue < _LEAST_PVALUE else f"{pvalue:.4f}"
