"""The part of a hierarchy that is worth showing, and its indented table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .findings import Findings, Group
from .text import Listing, estimate_columns, pvalue_text, remarks, short_names

# Longer outlines first lose the groups that lead to only one other, then the lesser findings.
_MAX_LINES, _MAX_SELECTED = 32, 24
_HEADER = ("group", "importance", "std error", "normalized", "p-value", "")


class Branch(NamedTuple):
    """A significant group with the branches below it, or all that is folded away beside them."""

    members: Sequence[str]
    # None where several groups are folded into one line.
    group: Group | None
    branches: Sequence["Branch"] = ()
    # The selected groups among those that are folded away.
    hidden: int = 0

    def walk(self, depth: int = 0) -> Iterator[tuple[int, "Branch"]]:
        yield depth, self
        for branch in self.branches:
            yield from branch.walk(depth + 1)

    def label(self, short: Mapping[str, str], width: int) -> str:
        """Name as many of the members as fit in `width`, and at least one."""
        count = len(self.members)
        if self.group is not None and self.group.parent is None and count > 1:
            return f"all {count:,} features"
        if self.hidden:
            plural = "s" if self.hidden > 1 else ""
            return f"{count:,} other features, with {self.hidden:,} lesser finding{plural}"
        if self.group is None and len(", ".join(self.members)) > width:
            return f"{count:,} other features"
        names = [short[name] for name in self.members[:width]]
        options = [
            ", ".join(names[:shown]) + f" + {count - shown:,} more" * (shown < count)
            for shown in range(len(names), 0, -1)
        ]
        return next((text for text in options if len(text) <= width), options[-1])


def outline(findings: Findings) -> Branch:
    """Fold the tree down to the branches that lead to the most important selected groups."""
    groups = findings.groups
    # By group: the selected ones within it, and how many of those are to be shown.
    counts = np.zeros((len(groups), 2), dtype=int)
    selected = [place for place, group in enumerate(groups) if group.selected]
    selected.sort(key=lambda place: -groups[place].importance)
    counts[selected, 0] = counts[selected[:_MAX_SELECTED], 1] = 1
    for place in range(len(groups) - 1, 0, -1):
        counts[groups[place].parent] += counts[place]
    lines = sum(2 - groups[place].selected for place in np.flatnonzero(counts[:, 1]).tolist())

    def parted(place: int) -> tuple[list[int], list[int]]:
        children = () if groups[place].selected else groups[place].children
        return [c for c in children if counts[c, 1]], [c for c in children if not counts[c, 1]]

    def branch(place: int) -> Branch:
        (shown, folded), branches = parted(place), []
        for child in shown:
            while lines > _MAX_LINES and len((below := parted(child))[0]) == 1:
                child, folded = below[0][0], folded + below[1]
            branches.append(branch(child))
        branches.sort(key=lambda one: -one.group.importance if one.group else 0)
        if folded:
            names = {name for other in folded for name in groups[other].members}
            members = [name for name in groups[place].members if name in names]
            hidden = int(counts[folded, 0].sum())
            alone = groups[folded[0]] if len(folded) == 1 and not hidden else None
            branches.append(Branch(members, alone, hidden=hidden))
        return Branch(groups[place].members, groups[place], branches)

    return branch(0)


def verdict(findings: Findings) -> str:
    count = len(findings.selected)
    special = {0: "No group was found to matter", 1: "1 group matters"}
    found = special.get(count, f"{count:,} groups matter")
    return f"{found}, at a family-wise error rate of {100 * findings.fwer:g}%"


def remarks_on(groups: Sequence[Group]) -> list[str]:
    values, errors = np.array([[one.importance, one.std_error] for one in groups]).T
    return remarks(values, errors, np.array([group.is_significant for group in groups]))


def outline_listing(findings: Findings, width: int = 50) -> Listing:
    short = short_names(findings.groups[0].members, width - 14)
    lines = list(outline(findings).walk())
    shown = [branch.group for _, branch in lines if branch.group]
    values, errors = np.array([[one.importance, one.std_error] for one in shown]).T
    estimates, rows = zip(*estimate_columns(values, errors), strict=True), []
    for depth, branch in lines:
        cells = [""] * (len(_HEADER) - 1)
        if group := branch.group:
            cells = [
                *next(estimates),
                f"{group.normalized:z.4f}",
                pvalue_text(group.pvalue),
                ("*" if group.selected else "+" * group.is_significant)
                + "?" * group.diagnostics.doubtful,
            ]
        rows.append(["  " * depth + branch.label(short, max(width - 2 * depth, 30)), *cells])
    notes = [f"{verdict(findings)} (adjusted p-values). See also to_frame()."]
    if findings.selected:
        notes += ["* significant, and no part of it is", "+ significant, and so is a part of it"]
    notes += remarks_on(shown)
    if any(group.diagnostics.doubtful for group in shown):
        notes.append("? the sampler fits poorly, so the importance may be too high")
    title = f"{findings.method}, {findings.loss.name}: {findings.details}"
    return Listing(title, _HEADER, rows, notes)
