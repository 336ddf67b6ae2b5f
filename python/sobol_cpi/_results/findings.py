"""What a test of a hierarchy found."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._grouping.tree import Tree
from .._samplers.api import Report
from .._statistics.evidence import Evidence, LossLabel
from .._types import Floats

# The nodes of the tree that were scored together, and what that showed.
Round = tuple[Sequence[int], Evidence]


class Group(NamedTuple):
    members: tuple[str, ...]
    # Places in the list of groups.
    parent: int | None
    children: Sequence[int]
    importance: float
    std_error: float
    ci_low: float
    ci_high: float
    normalized: float
    report: Report
    # Adjusted.
    pvalue: float
    is_significant: bool
    # Significant, unlike any group within it.
    selected: bool


class Findings(NamedTuple):
    method: str
    loss: LossLabel
    details: str
    overview: dict[str, Any]
    baseline_loss: float
    fwer: float
    linkage: Floats
    # Each before those within it, from the root.
    groups: Sequence[Group]

    @property
    def selected(self) -> list[Group]:
        selected = [group for group in self.groups if group.selected]
        return sorted(selected, key=lambda group: -group.importance)


def listed_groups(
    names: Sequence[str],
    tree: Tree,
    rounds: Sequence[Round],
    pvalues: Mapping[int, float],
    fwer: float,
) -> list[Group]:
    measures: dict[int, tuple[float, float, float, float, float, Report]] = {}
    for nodes, evidence in rounds:
        sample, (low, high) = evidence.sample, evidence.confidence_interval()
        columns = sample.mean, sample.std_error, low, high, evidence.normalized
        rows = zip(*(column.tolist() for column in columns), evidence.reports, strict=True)
        measures |= zip(nodes, rows, strict=True)
    children = {node: tree.children(node) if p <= fwer else [] for node, p in pvalues.items()}
    places: dict[int, int] = {}
    waiting = [tree.root]
    while waiting:
        places[node := waiting.pop()] = len(places)
        waiting += reversed(children[node])
    parents = {child: places[node] for node in places for child in children[node]}
    return [
        Group(
            tuple(names[leaf] for leaf in tree.features(node).tolist()),
            parents.get(node),
            [places[child] for child in children[node]],
            *measures[node],
            pvalues[node],
            pvalues[node] <= fwer,
            pvalues[node] <= fwer and all(pvalues[child] > fwer for child in children[node]),
        )
        for node in places
    ]
