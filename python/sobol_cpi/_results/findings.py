"""What a test of a hierarchy found."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._data.schema import Schema
from .._hierarchy.descent import Level
from .._hierarchy.tree import Tree
from .._losses.loss import LossLabel
from .._sampling.plans import FeatureDiagnostics
from .._types import Floats
from .common import details, overview


class Group(NamedTuple):
    """One node of the tree that was tested, with its numbers."""

    node: int
    members: tuple[str, ...]
    # Places in the list of groups.
    parent: int | None
    children: Sequence[int]
    importance: float
    std_error: float
    ci_low: float
    ci_high: float
    normalized: float
    diagnostics: FeatureDiagnostics
    # Adjusted.
    pvalue: float
    is_significant: bool
    # Significant, unlike any group within it.
    selected: bool


class Findings(NamedTuple):
    """All that a `HierarchyResult` reports."""

    method: str
    loss: LossLabel
    details: str
    overview: dict[str, Any]
    baseline_loss: float
    fwer: float
    linkage: Floats
    # Each before those within it, from the root.
    groups: Sequence[Group]
    levels: Sequence[Level]

    @classmethod
    def of(
        cls,
        method: str,
        schema: Schema,
        tree: Tree,
        levels: Sequence[Level],
        pvalues: Mapping[int, float],
        fwer: float,
    ) -> "Findings":
        results, names = [pooled for _, pooled in levels], [one.name for one in schema.features]
        return cls(
            method,
            results[0].loss,
            details(results[0]),
            overview(results, schema.unscored),
            results[0].baseline_loss,
            fwer,
            tree.linkage,
            _listed_groups(names, tree, levels, pvalues, fwer),
            levels,
        )

    @property
    def selected(self) -> list[Group]:
        selected = [group for group in self.groups if group.selected]
        return sorted(selected, key=lambda group: -group.importance)

    def selected_above(self, least: float) -> list[Group]:
        """Find the smallest significant groups that are shown to be worth more than `least`.

        As in the search, a group gets its share of `fwer`, and needs its parent to pass first.
        """
        pvalues: dict[int, float] = {}
        for nodes, pooled in self.levels:
            pvalues.update(zip(nodes, pooled.pvalues_above(least).tolist(), strict=True))
        level, passed = self.fwer / len(self.groups[0].members), set[int]()
        for place, group in enumerate(self.groups):
            is_open = group.is_significant and (group.parent is None or group.parent in passed)
            if is_open and pvalues[group.node] <= level * len(group.members):
                passed.add(place)
        groups = [self.groups[place] for place in sorted(passed)]
        smallest = [group for group in groups if passed.isdisjoint(group.children)]
        return sorted(smallest, key=lambda group: -group.importance)


def _listed_groups(
    names: Sequence[str],
    tree: Tree,
    levels: Sequence[Level],
    pvalues: Mapping[int, float],
    fwer: float,
) -> list[Group]:
    measures: dict[int, tuple[float, float, float, float, float, FeatureDiagnostics]] = {}
    for nodes, pooled in levels:
        sample, (low, high) = pooled.differences, pooled.confidence_interval()
        columns = sample.mean, sample.std_error, low, high, pooled.normalized
        rows = zip(*(column.tolist() for column in columns), pooled.diagnostics, strict=True)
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
            node,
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
