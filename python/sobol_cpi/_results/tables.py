"""A flat result as text and as HTML."""

from .._runtime.messages import listing
from .._types import Ints
from .listing import Listing, number_format, pvalue_text
from .names import short_names
from .summary import Summary

_MAX_ROWS = 30
# Independent columns account for about all that a model explains.
_LITTLE = 0.25
_HEADER = ("feature", "importance", "std error", "95% low", "95% high", "normalized", "p-value", "")


def as_listing(summary: Summary, width: int = 34) -> Listing:
    shown = summary.ranking[:_MAX_ROWS]
    title = f"{summary.method}, {summary.loss.name}: {summary.details}"
    return Listing(title, _HEADER, _rows(summary, shown, width), _footnotes(summary, shown))


def _rows(summary: Summary, shown: Ints, width: int) -> list[list[str]]:
    columns, labels, is_idle = summary.columns, short_names(summary.names, width), summary.is_idle
    style, rows = number_format(columns["importance"][shown]), []
    for feature in shown:
        value, error, low, high = (
            format(columns[key][feature], style)
            for key in ("importance", "std_error", "ci_low", "ci_high")
        )
        rows.append(
            [
                labels[summary.names[feature]],
                value,
                error,
                *(["-", "-"] if is_idle[feature] else [low, high]),
                f"{columns['normalized'][feature]:z.4f}",
                pvalue_text(columns["pvalue"][feature]) if summary.test else "-",
                "*" * int(summary.discovered[feature]) + "?" * int(summary.doubtful[feature]),
            ]
        )
    return rows


def _footnotes(summary: Summary, shown: Ints) -> list[str]:
    notes = []
    if hidden := len(summary.names) - len(shown):
        notes.append(f"... and {hidden:,} more: see to_frame()")
    notes.append("* " * bool(summary.test) + summary.verdict(shown))
    if summary.doubtful.any():
        count = int(summary.doubtful.sum())
        notes.append(f"? {count:,} doubtful, so the p-value may be too small: see diagnostics")
    if summary.is_idle[shown].any():
        notes.append("- no interval, as the feature changes no row's loss")
    notes += summary.remarks(shown)
    if summary.accounted_for < _LITTLE:
        notes.append(
            f"These add up to only {summary.accounted_for:.0%} of what the model explains: "
            "features may stand in for one another."
        )
        notes.append(
            "To find the groups that matter, use hierarchical_importance or HierarchicalCPI."
        )
    if summary.other_losses:
        notes.append(f"by_loss also has {listing(summary.other_losses)}.")
    return notes
