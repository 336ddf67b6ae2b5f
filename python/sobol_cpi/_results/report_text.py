"""The words of an explanation: its summary, its table, and the labels of its plots and its page."""

from collections.abc import Sequence
from datetime import datetime, time
from typing import Any, NamedTuple

import numpy as np

from .._explaining.effects import Curve
from .._sampling.plans import UNREAD
from .._types import Ints
from .common import details
from .report import NOTHING, Report
from .result import MARKED_FDR
from .text import Listing, first_names, pvalue_text, short_names

_MAX_ROWS, _NAMED = 30, 5
# A smaller part of the variation is not worth a sentence or a bar.
_NOTABLE = 0.005
_COMMON, _HARM = 0.02, 0.02
_HEADER = ("feature", "share", "std error", "alone", "unique", "p-value", "direction", "")
SHARE_KEY = "Its share of the credit"
UNIQUE_KEY = "Lost without it, as no other feature tells it"


class Bar(NamedTuple):
    label: str
    share: float
    # What only it tells, if that is clearly more than nothing. Otherwise 0.
    unique: float
    # Its direction in words.
    remark: str
    is_feature: bool


def cell(value: float, form: str) -> str:
    return "-" if np.isnan(value) else format(value, form)


def percent(value: float) -> str:
    return f"{value:z.0%}" if abs(value) >= 0.0995 else f"{value:z.1%}"


def value_text(value: Any) -> str:
    """Write a level, a number or a date."""
    if value is None or value != value:
        return "(missing)"
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, datetime) and value.time() == time():
        return str(value.date())
    return f"{value:,.10g}" if isinstance(value, float) else str(value)


def whole(report: Report) -> str:
    """Say what the numbers are parts of."""
    if not report.has_y:
        return "the variation in the predictions"
    if report.loss.title in ("squared error", "R²"):
        return "the variation in the outcome"
    return "the error of a constant guess"


def subject(report: Report) -> str:
    """Say what the curves are of."""
    if len(report.outputs) > 1:
        return "probability" if report.is_probability else "prediction"
    if report.is_probability:
        return f"probability of “{short_names(report.outputs, 24)[report.outputs[0]]}”"
    return "prediction"


def headline(report: Report) -> str:
    if not report.has_gain:
        if not report.has_y:
            return "The predictions do not vary, so there is nothing to explain."
        return "The model does no better than a constant guess, so there is no credit to share."
    if not report.has_y:
        return "How much each feature drives the predictions. This says nothing of their accuracy."
    if whole(report).startswith("the variation"):
        return f"The model explains {percent(report.total)} of {whole(report)}."
    measure = f"1 - {report.loss.title}" if report.loss.is_score else report.loss.title
    return f"The model removes {percent(report.total)} of {whole(report)} ({measure})."


def summary(report: Report) -> list[str]:
    """Sum up the explanation in plain sentences."""
    if not report.has_gain:
        advice = "To see what drives its predictions all the same, call explain without y."
        return [headline(report), *[advice] * report.has_y]
    names, lines = short_names(report.names, 60), [headline(report)]
    leading = [row for row in report.ranking[:_NAMED].tolist() if report.share[row] >= _NOTABLE]
    if leading:
        parts = [f"{names[report.names[row]]} ({percent(report.share[row])})" for row in leading]
        lines.append(f"The largest share{'s go' if len(parts) > 1 else ' goes'} to {_and(parts)}.")
    moves = [
        f"{word} with {_and(own)}"
        for word in ("rises", "falls")
        if (own := [names[report.names[r]] for r in leading if report.curves[r].direction == word])
    ]
    if moves:
        lines.append(f"The {subject(report)} {', and '.join(moves)}.")
    if report.has_y:
        count = int(report.is_discovered.sum())
        lines.append(
            f"{count or 'None'} of the {report.n_tested} features clearly "
            f"{'tells' if count < 2 else 'tell'} something that no other does."
            + " The rest may overlap, so do not drop them all at once."
            * (count < report.n_tested - 1)
        )
    if report.n_hidden:
        lines.append(f"The table is wide, so {report.names[-1]} are counted as one feature.")
    if report.unattributed >= _NOTABLE:
        lines.append(f"{percent(report.unattributed)} could not be traced to any feature.")
    elif report.unattributed <= -_NOTABLE:
        lines.append(
            f"The shares add up to {percent(report.share.sum())}: the model loses the difference "
            "by overfitting."
        )
    return lines


def _and(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def bars(report: Report, top: int, width: int = 40) -> list[Bar]:
    """List the `top` shares, then one for all the others, and then what is unattributed."""
    names, shown = short_names(report.names, width), report.ranking[:top].tolist()
    found = [
        Bar(
            names[report.names[row]],
            report.share[row],
            max(report.unique[row], 0.0) if report.is_needed[row] else 0.0,
            _direction_text(report, row),
            True,
        )
        for row in shown
    ]
    if others := sorted({*range(len(report.names))} - {*shown}):
        count = sum(len(report.members[row]) for row in others)
        label = f"{count:,} other columns" if count > 1 else names[report.names[others[0]]]
        found.append(Bar(label, report.share[others].sum(), 0.0, "", False))
    if abs(report.unattributed) >= _NOTABLE:
        label = "not traced to a feature" if report.unattributed > 0 else "lost by overfitting"
        found.append(Bar(label, report.unattributed, 0.0, "", False))
    return found


def _direction_text(report: Report, row: int) -> str:
    """Finish the sentence "The prediction is ..." for one feature."""
    curve, words = report.curves[row], {"rises": "↑ higher with more", "falls": "↓ lower with more"}
    if curve.direction == "flat":
        return "hardly moved by it"
    if curve.source == "none":
        return ""
    effect, has_curve = (
        np.nan_to_num(curve.effect.effect),
        curve.places is not None and len(curve.places) > 2,
    )
    if effect.ndim > 1 and curve.places is not None and len(curve.places):
        gaining = report.outputs[(effect[len(curve.places) - 1] - effect[0]).argmax()]
        text = f"↑ for “{short_names([gaining], 14)[gaining]}” with more"
    elif effect.ndim > 1:
        text = "different by level"
    elif has_curve:
        text = words.get(curve.direction, "up or down, by value")
    else:
        # A rare level's effect may be noise.
        is_common = curve.weights >= min(_COMMON, curve.weights.max())
        label = value_text(curve.effect.values[np.where(is_common, effect, -np.inf).argmax()])
        text = f"highest for “{short_names([label], 18)[label]}”"
    return text + " (on average)" * (curve.source == "alone")


def why_low(report: Report, row: int, width: int = 34, count: int = 3) -> str:
    """Say why little or nothing is lost without a feature. It is "" if something clearly is."""
    if row >= report.n_tested:
        return "counted as one, not tested"
    entry, reasons = report.result._pooled.diagnostics[row], []
    if names := report.stand_ins[row]:
        reasons.append(f"also in {first_names(names, count, width)}")
    if entry.note.startswith(UNREAD.note):
        reasons.append("not used by the model")
    elif entry.note.startswith("constant"):
        reasons.append("constant")
    if reasons or report.is_needed[row]:
        return "; ".join(reasons)
    if report.unique[row] < -_HARM:
        return "the model may do better without it"
    is_idle = not max(report.alone[row], report.share[row], report.unique[row]) > NOTHING
    return "tells next to nothing" if is_idle else "may add nothing to the others"


def table_order(report: Report) -> Ints:
    return np.append(report.ranking, np.arange(report.n_tested, len(report.names)))


def marks(report: Report, row: int) -> str:
    is_doubtful = row < report.n_tested and report.result._pooled.diagnostics[row].doubtful
    return "*" * bool(report.is_discovered[row]) + "?" * bool(is_doubtful and report.has_y)


def pvalue_cell(report: Report, row: int) -> str:
    return "-" if np.isnan(report.pvalue[row]) else pvalue_text(report.pvalue[row])


def footnotes(report: Report, shown: Sequence[int]) -> list[str]:
    notes = []
    if report.has_y:
        notes.append(
            f"* {int(report.is_discovered.sum()):,} of {report.n_tested:,} tell something that no "
            f"other does, at a false discovery rate of {MARKED_FDR:.0%}"
        )
    if any("?" in marks(report, row) for row in shown):
        notes.append("? the p-value may be too small: see diagnostics")
    if any(report.curves[row].source == "alone" for row in shown):
        notes.append("(direction) of the plain average, as the feature can hardly change by itself")
    if report.result._pooled.has_offset:
        notes.append("Features get no credit for the offset, and their curves leave it out.")
    return notes


def direction_cell(curve: Curve) -> str:
    return f"({curve.direction})" if curve.source == "alone" else curve.direction


def title(report: Report) -> str:
    pooled = report.result._pooled
    if report.has_y:
        return f"{pooled.loss.name}: {details(pooled)}"
    return f"the predictions: {np.count_nonzero(pooled.differences.weights):,} rows"


def as_listing(report: Report) -> Listing:
    names, order = short_names(report.names, 38), table_order(report).tolist()
    shown = order if len(order) <= _MAX_ROWS else [*order[:_MAX_ROWS], *order[report.n_tested :]]
    numbers = report.share, report.share_std_error, report.alone, report.unique
    rows = [
        [
            names[report.names[row]],
            *(cell(own[row], "z.3f") for own in numbers),
            pvalue_cell(report, row),
            direction_cell(report.curves[row]),
            f"{marks(report, row):2}{why_low(report, row, 24, 2)}",
        ]
        for row in shown
    ]
    notes = [headline(report)]
    if report.has_gain:
        notes[0] += f" Unattributed: {percent(report.unattributed)}."
    if hidden := len(order) - len(shown):
        notes.insert(0, f"... and {hidden:,} more: see to_frame()")
    heading = (
        f"Explanation of {title(report)}" if not report.has_y else f"Explanation, {title(report)}"
    )
    return Listing(heading, _HEADER, rows, [*notes, *footnotes(report, shown)])
