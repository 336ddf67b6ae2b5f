"""What every printed result is made of: tables with footnotes, numbers, and short names."""

import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from .._types import Bools, Floats

_LEAST_PVALUE = 1e-4
# A number outside this range is written with an exponent.
_PLAIN = 1e-4, 1e9
# An importance this many standard errors from zero is unlikely to be noise.
_CLEAR_ERRORS = 3
# Characters kept on each side of where two names differ.
_CONTEXT = 6


class Listing(NamedTuple):
    title: str
    # Each row is a name, some numbers, and a remark that starts with its marks.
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
    """Write one row of a table. Spaces before its name become an indent."""
    indent = (len(cells[0]) - len(cells[0].lstrip(" "))) / 2
    styles = [
        f"left;padding:2px 8px 2px {0.6 + indent}em",
        *["right;padding:2px 8px;white-space:nowrap"] * (len(cells) - 2),
        "left",
    ]
    styled = (
        f'<{tag} style="text-align:{style}">{escape(cell.strip(" "))}</{tag}>'
        for style, cell in zip(styles, cells, strict=True)
    )
    return f"<tr>{''.join(styled)}</tr>"


def number_text(value: float, digits: int, finest: float = 0.0) -> str:
    """Write a number with these significant `digits`, but with none below the place of `finest`."""
    if not np.isfinite(value) or value == 0:
        return "0" if value == 0 else "-"
    place = _place(float(f"{value:.{digits - 1}e}")) - digits + 1
    place = max(place, _place(finest)) if finest > 0 else place
    if (rounded := round(value, -place)) == 0:
        return "0"
    if _PLAIN[0] <= abs(rounded) < _PLAIN[1]:
        return f"{rounded:,.{max(-place, 0)}f}"
    return f"{rounded:.{_place(rounded) - place}e}"


def _place(value: float) -> int:
    """Give the power of ten of a number's first digit."""
    return int(f"{value:e}".partition("e")[2])


def estimate_columns(values: Floats, errors: Floats) -> tuple[list[str], list[str]]:
    """Write estimates with three digits and their errors with two, but no digit of mere noise."""
    pairs = zip(values.tolist(), errors.tolist(), strict=True)
    estimates = [number_text(value, 3, finest=error / 10) for value, error in pairs]
    return _aligned(estimates), _aligned([number_text(error, 2) for error in errors.tolist()])


def _aligned(numbers: Sequence[str]) -> list[str]:
    """Pad numbers on the right, so that their decimal points line up."""
    tails = [len(number.lstrip("-0123456789,")) for number in numbers]
    return [number + " " * (max(tails) - tail) for number, tail in zip(numbers, tails, strict=True)]


def pvalue_text(pvalue: float) -> str:
    return f"<{_LEAST_PVALUE:.4f}" if pvalue < _LEAST_PVALUE else f"{pvalue:.4f}"


def short_names(names: Sequence[str], width: int = 40) -> dict[str, str]:
    """Shorten long names by cutting their middles, since they mostly differ at their ends.

    Where that makes two alike, the part that tells them apart is kept, even beyond `width`.
    """
    lines = {name: _printable(name) for name in names}
    head, tail, alike = width // 2 - 2, width // 2 - 1, defaultdict(list)
    for name, line in lines.items():
        alike[line if len(line) <= width else f"{line[:head]}...{line[-tail:]}"].append(name)
    short = {own[0]: label for label, own in alike.items() if len(own) == 1}
    clashing = [{name: lines[name] for name in own} for own in alike.values() if len(own) > 1]
    # Less of their two ends will do, unless that is what tells them from the other names.
    for ends in ((head // 2, tail // 2), (head, tail)):
        for own in clashing:
            short |= _told_apart(own, *ends)
        if len(set(short.values())) == len(lines):
            return short
    return lines


def first_names(names: Sequence[str], count: int, width: int) -> str:
    """List up to `count` shortened names, and say how many more there are."""
    short, more = short_names(names[:count], width).values(), len(names) - count
    return ", ".join(short) + f" + {more:,} more" * (more > 0)


def _printable(name: str) -> str:
    """Put a name on one line, and spell out its tabs and escape codes."""
    line = " ".join(name.splitlines())
    return "".join(repr(one)[1:-1] if unicodedata.category(one) == "Cc" else one for one in line)


def _told_apart(lines: Mapping[str, str], head: int, tail: int) -> dict[str, str]:
    """Shorten only the beginning and the end that all the lines share."""
    start = _shared(list(lines.values()))
    end = _shared([line[start:][::-1] for line in lines.values()])
    start, end, short = start - _CONTEXT, end - _CONTEXT, {}
    for name, line in lines.items():
        line = f"{line[:-end]}...{line[-tail:]}" if end > tail + 3 else line
        short[name] = f"{line[:head]}...{line[start:]}" if start > head + 3 else line
    return short


def _shared(lines: Sequence[str]) -> int:
    """Measure the beginning that all the lines share."""
    first, last = min(lines), max(lines)
    return next((place for place, own in enumerate(first) if own != last[place]), len(first))


def remarks(values: Floats, errors: Floats, found: Bools) -> list[str]:
    """Explain the negative importances that are more than noise, or that are `found`."""
    cases = {
        "A discovery may score 0 or less: it tells about y, but this model does not gain from it "
        "on average.": found & (values <= 0),
        "An importance well below 0 means that the model would do better without that feature.": (
            ~found & (values < -_CLEAR_ERRORS * errors)
        ),
    }
    return [line for line, applies in cases.items() if applies.any()]
