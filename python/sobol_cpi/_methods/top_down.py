"""The procedure of `HierarchicalCPI`: all splits go down one tree together, a level at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from .._grouping.clustering import cluster
from .._grouping.descent import Pvalues, descend
from .._grouping.tree import Tree, checked_linkage
from .._results.assembly import assemble_hierarchy
from .._results.findings import Round
from .._results.hierarchy import HierarchyResult
from .._runtime.progress import progress_bar
from .._samplers.choice import for_many_fits
from .._samplers.families.marginal import MarginalSampler
from .._scoring.outcome import Outcome
from .._scoring.pooling import Measured, pooled
from .._settings import Settings
from .._statistics.evidence import Evidence
from .._tables.base import Table
from .._tables.kinds import UNSCORED
from .._tables.schema import Feature, Schema, columns_of
from .._types import Floats, Ints
from .cautions import cautions_about
from .procedure import Fitted, HeldOut, Procedure, Test, Training
from .resampling import Resampling


@dataclass(frozen=True)
class TopDownProcedure(Procedure[HierarchyResult]):
    scheme: Resampling
    fwer: float
    linkage: Floats | None

    def schema(self, table: Table, passed: Table) -> Schema:
        """A user's linkage follows the columns as they were passed."""
        schema = super().schema(table, passed)
        if self.features is None and passed.names and table.names:
            places = {label: place for place, label in enumerate(passed.labels)}
            features = sorted(schema.features, key=lambda feature: places.get(feature.name, -1))
            schema = replace(schema, features=features)
        table.columns.check_drawn([sorted(set(columns_of(schema.features)))])
        if self.linkage is not None:
            checked_linkage(self.linkage, len(schema.features))
        return schema

    def fit(self, training: Training, users_model: Any) -> Fitted:
        fitted = super().fit(training, users_model)
        return replace(fitted, linkage=self._linkage(training.table, training.schema))

    def for_folds(self, table: Table, schema: Schema) -> Self:
        return replace(self, linkage=self._linkage(table, schema))

    def _linkage(self, table: Table, schema: Schema) -> Floats:
        if self.linkage is not None:
            return self.linkage
        return cluster(table.columns, schema, self.settings)

    def examine(self, held_out: HeldOut) -> HeldOut:
        """Which groups to score depends on all splits."""
        return held_out

    def conclude(
        self, schema: Schema, parts: Sequence[HeldOut], outcome: Outcome, shown: Ints, seed: int
    ) -> HierarchyResult:
        # The bars of single levels would scroll past, unless they are slow.
        settings = replace(self.settings, progress=self.settings.progress and "auto")
        trials = [_Trial(self.scheme, part, self.open_tests(part)[0], settings) for part in parts]
        linkage = parts[0].fitted.linkage
        tree = Tree.of(self._linkage(trials[0].test.table, schema) if linkage is None else linkage)
        while True:
            rounds, pvalues = self._descend(
                schema, tree, trials, partial(pooled, outcome=outcome, shown=shown, seed=seed)
            )
            verdicts = [trial.resampler.verify() for trial in trials]
            if all(verdicts):
                return assemble_hierarchy(
                    self.scheme.title, schema, tree, rounds, pvalues, self.fwer
                )

    def _descend(
        self,
        schema: Schema,
        tree: Tree,
        trials: Sequence["_Trial"],
        pool: Callable[[Sequence[Measured]], Evidence],
    ) -> tuple[list[Round], dict[int, float]]:
        rounds: list[Round] = []
        name = self.scheme.tests[0]

        def test(nodes: Sequence[int]) -> Pvalues:
            groups = [group_of(schema, tree.features(node)) for node in nodes]
            evidence = pool([trial.score(groups) for trial in trials])
            rounds.append((nodes, evidence))
            advance(len(nodes))
            first = evidence.z_test() if name == "z" else evidence.by_draws(name)
            # The second test holds if either of its fits is good, so it bears the adjustment.
            second = evidence.second.pvalues if evidence.second else first
            return Pvalues(np.where(np.isnan(second), first, second), floor=first)

        with progress_bar(self.settings.progress, None, "Testing", unit="group") as advance:
            return rounds, descend(tree, self.fwer, test)


class _Trial:
    """One split, open for one list of groups after another."""

    def __init__(
        self, scheme: Resampling, held_out: HeldOut, test: Test, settings: Settings
    ) -> None:
        fitted, self.test, self._rows = held_out.fitted, test, held_out.rows
        self.resampler = scheme.resampler(fitted.schema, fitted.state, test, settings)
        self._sampler = for_many_fits(fitted.state.sampler, test.table, settings)
        self._shuffler = MarginalSampler(fitted.seed)
        self._width = sum(kind != UNSCORED for kind in fitted.schema.kinds)
        self._cautions = cautions_about(fitted, test, settings.kernels)

    def score(self, groups: Sequence[Feature]) -> Measured:
        # With no column to condition on, a plain shuffle of the rows is exact.
        is_everything = all(len(group.columns) == self._width for group in groups)
        (split,) = self.resampler.score(groups, self._shuffler if is_everything else self._sampler)
        return Measured(self._rows, split.cautioned(self._cautions), self.test.objectives[0])


def group_of(schema: Schema, leaves: Ints) -> Feature:
    features = [schema.features[leaf] for leaf in leaves.tolist()]
    if len(features) == 1:
        return features[0]
    columns = np.unique([column for feature in features for column in feature.columns])
    return Feature(f"{features[0].name} and {len(features) - 1:,} more", tuple(columns.tolist()))
