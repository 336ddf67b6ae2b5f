"""A flat result as text and as HTML."""

from .listing import Listing
from .summary import Summary, shortened

_MAX_ROWS = 30
# Independent columns account for about all that a model explains.
_LITTLE = 0.25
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
    if summary.accounted_for < _LITTLE:
        notes.append(
            f"These add up to only {summary.accounted_for:.0%} of what the model explains: "
            "features stand in for one another."
        )
        notes.append(
            "To find the groups that matter, use hierarchical_importance or HierarchicalCPI."
        )
    return notes


def _table(summary: Summary) -> Listing:
    return Listing(_title(summary), _HEADER, _rows(summary), _footnotes(summary))


def as_text(summary: Summary) -> str:
    table = _table(summary)
    return table._replace(rows=[(shortened(name), *cells) for name, *cells in table.rows]).text()


def as_html(summary: Summary) -> str:
    return _table(summary).html()
