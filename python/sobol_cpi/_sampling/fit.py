"""Fitting the built-in sampler: one linear stage for all features, then a family for each.

A feature that the others determine is not drawn, or is exchanged among rows with the same keys. One
that is continuous and passes the check of its residuals gets the paper's linear sampler. Any other
gets the flexible one.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._data.columns import Columns, gather
from .._data.data import Data
from .._data.facts import ColumnFacts, describe_columns
from .._data.levels import level_numbers
from .._data.schema import Feature, Schema
from .._runtime.messages import listing
from .._runtime.parallel import Settings
from .._runtime.progress import SILENT, Stages
from .._runtime.seeds import derive
from .._thresholds import (
    LINEAR_CHECK_LEVEL,
    MIN_FLEXIBLE_ROWS,
    MIN_RIDGE_TERMS,
    NONLINEAR_LEVEL,
    SAMPLER_FOLDS,
    SMALL_TABLE_ROWS,
)
from .._types import Ints
from .design import Design, Matrix
from .flexible import FlexibleFamily, FlexibleTrainer
from .layout import NO_COLUMN, Layout, Predicted
from .linear import LinearFamily, check_linear
from .plans import BoundSampler, FeatureDiagnostics
from .regressions.exact import LinearRelation
from .regressions.nodewise import Products
from .regressions.regressors import Regressors, fit_regressors
from .regressions.stage import (
    LinearMethod,
    LinearStage,
    Predictions,
    Refits,
    Regressions,
    fit_linear_stage,
    require_room_for_predictions,
)
from .relations import (
    Relation,
    Tie,
    bind_lookups,
    find_lookups,
    find_ties,
    is_due_to_groups,
    one_hot_sets,
)
from .rows import dependent_rows, rows_to_learn_from
from .stand_ins import StandIns

# Columns are read many times, so up to this many cells are first copied to make each contiguous.
_PACKED_CELLS = 2**24
_CONSTANT_IN_TRAINING = FeatureDiagnostics("none", note="constant in the training rows")
_CONSTANT_IN_TEST = FeatureDiagnostics("none", note="constant in the test rows")


@dataclass(frozen=True)
class Encoded:
    """The training rows as the sampler sees them, whichever features are to be drawn."""

    train: Columns
    groups: Ints | None
    design: Design
    matrix: Matrix
    lookups: Sequence[Relation]
    # The products are large, so they outlive a linear stage only if another is to follow.
    kept_products: Products | None = None

    @classmethod
    def of(
        cls,
        train: Columns,
        kinds: Sequence[str],
        groups: Ints | None = None,
        may_drop_rows: bool = False,
        stages: Stages = SILENT,
    ) -> "Encoded":
        """Encode the rows. With `may_drop_rows`, copies and rows with a wild cell are left out."""
        stages.begin("columns")
        if train.width * train.rows <= _PACKED_CELLS:
            train = train.packed()
        facts = describe_columns(train, kinds)
        if may_drop_rows and len(kept := rows_to_learn_from(train, facts)) < train.rows:
            groups = None if groups is None else level_numbers(groups[kept])
            return cls.of(train.take(kept), kinds, groups, stages=stages)
        return cls.from_facts(train, facts, groups, stages)

    @classmethod
    def from_facts(
        cls, train: Columns, facts: ColumnFacts, groups: Ints | None = None, stages: Stages = SILENT
    ) -> "Encoded":
        design = Design.of(facts, train.rows)
        lookups = find_lookups(train, facts, groups, stages)
        return cls(train, groups, design, design.encode(train), lookups)

    def keeping_products(self) -> "Encoded":
        return replace(self, kept_products=self.products)

    @property
    def facts(self) -> ColumnFacts:
        return self.design.facts

    @property
    def products(self) -> Products:
        return self.kept_products or Products(self.matrix)


class Problem(NamedTuple):
    """What a sampler is to learn, and from what."""

    # The name of a built-in sampler, or a scikit-learn regressor.
    option: Any
    schema: Schema
    encoded: Encoded
    features: Sequence[Feature]
    seed: int
    settings: Settings
    stages: Stages

    @property
    def method(self) -> LinearMethod:
        return LinearMethod(self.option) if isinstance(self.option, str) else LinearMethod.SPARSE


class Family(IntEnum):
    """The ways in which a feature can be drawn."""

    # Not drawn: constant, or an exact linear function of other columns.
    FIXED = 0
    LOOKUP = 1
    LINEAR = 2
    FLEXIBLE = 3


@dataclass(frozen=True)
class Families:
    """How each feature of `layout` is drawn, given its linear predictions."""

    design: Design
    layout: Layout
    # For each feature: its `Family`, and its diagnostics if it is fixed or linear.
    members: Ints
    diagnostics: Sequence[FeatureDiagnostics]
    ties: Mapping[Feature, Tie]
    relations: Mapping[int, LinearRelation]
    linear: LinearFamily
    flexible: FlexibleFamily | None
    one_hot_sets: Sequence[Sequence[str]]
    stand_ins: StandIns

    def bind(
        self, test: Predicted, features: Collection[Feature], matrix: Matrix | None = None
    ) -> BoundSampler:
        """Batch the features by family. With the `matrix` of new rows, test the exact relations."""
        layout, summaries = self.layout, test.columns.summarise()
        is_wanted = np.array([feature in features for feature in layout.features])
        varies = layout.has_any(summaries.varies)
        has_missing = layout.has_any(summaries.missing > 0)

        def drawn(family: Family) -> Ints:
            return np.flatnonzero(is_wanted & varies & (self.members == family))

        lookups, fixed, broken = bind_lookups(
            test.columns, layout.take(drawn(Family.LOOKUP)), self.ties
        )
        tied = [one for one in layout.take(np.flatnonzero(is_wanted)).features if one in self.ties]
        broken += [
            one for one in tied if is_due_to_groups(self.ties[one], test.columns, test.groups)
        ]
        batches = [
            lookups,
            *self.linear.bind(test, drawn(Family.LINEAR), has_missing, self.diagnostics),
        ]
        if self.flexible:
            batches += self.flexible.bind(test, drawn(Family.FLEXIBLE))
        for index in np.flatnonzero(is_wanted & ~varies).tolist():
            fixed[layout.features[index]] = _CONSTANT_IN_TEST
        for index in np.flatnonzero(is_wanted & (self.members == Family.FIXED)).tolist():
            fixed[layout.features[index]] = self.diagnostics[index]
        if matrix is not None:
            for index in drawn(Family.FIXED).tolist():
                relation = self.relations.get(index)
                if relation is None or not relation.holds(matrix, self.design, test.columns):
                    broken.append(layout.features[index])
        batches = [self.stand_ins.naming(batch) for batch in batches]
        fixed = {feature: self.stand_ins.named(feature, one) for feature, one in fixed.items()}
        return BoundSampler(batches, fixed, self.one_hot_sets, frozenset(broken))


@dataclass(frozen=True)
class TrainedFit:
    """A fit on training rows, which draws other rows."""

    families: Families
    stage: LinearStage
    regressors: Regressors | None

    def bind(self, data: Data, features: Collection[Feature]) -> BoundSampler:
        table, families, design = data.table, self.families, self.families.design
        columns = data.conditioning
        if mismatched := design.facts.mismatched(columns):
            raise ValueError(
                f"Column {listing(table.labels[j] for j in mismatched)} holds labels in only one "
                f"of {table.argument} and the training data. Give it the same dtype in both."
            )
        matrix = design.encode(columns)
        predictions = self.stage.regressions.predictions(matrix)
        if self.regressors:
            predictions = self.regressors.in_place_of(predictions, matrix)
        groups = dependent_rows(columns, data.groups)
        test = Predicted(columns, design, families.layout, predictions, groups)
        return families.bind(test, features, matrix)


@dataclass(frozen=True)
class CrossFit:
    """A fit within the very rows that it draws, each fold of them without its own."""

    families: Families
    rows: Predicted

    def bind(self, data: Data, features: Collection[Feature]) -> BoundSampler:
        return self.families.bind(self.rows, features)


class ConstantFit:
    """The fit of features of which none varies in the training rows."""

    def bind(self, data: Data, features: Collection[Feature]) -> BoundSampler:
        varies = data.table.columns.summarise().varies
        broken = frozenset(one for one in features if varies[list(one.columns)].any())
        return BoundSampler([], dict.fromkeys(features, _CONSTANT_IN_TRAINING), (), broken)


Fit = TrainedFit | CrossFit | ConstantFit


def fit_for_new_rows(problem: Problem) -> TrainedFit:
    """Fit the sampler on training rows."""
    encoded, layout = problem.encoded, Layout.of(problem.features, problem.seed)
    stage = fit_linear_stage(
        encoded.products, encoded.design, layout, problem.method, problem.stages
    )
    folds = assign_folds(encoded.train.rows, problem.seed, encoded.groups)
    refits = Refits(stage.regressions, encoded.matrix, folds)
    left_out = partial(Regressions.left_out, refits=refits)
    linear = LinearFamily(problem.method)
    families, stage, _ = _fit_families(problem, layout, stage, left_out, linear)
    regressors = _fit_regressors(problem, encoded.train, encoded.design, layout, families.members)
    return TrainedFit(families, stage, regressors)


def fit_within_rows(problem: Problem, folds: Ints) -> CrossFit:
    """Cross-fit the sampler on the rows that it will draw."""
    encoded, seeds = problem.encoded, fold_seeds(problem.seed)
    layout, is_auto = Layout.of(problem.features, seeds[0]), problem.method is LinearMethod.AUTO
    # A named sampler is fitted afresh for each fold. It needs this stage only for exact relations.
    method = problem.method if is_auto else LinearMethod.SPARSE
    stage = fit_linear_stage(encoded.products, encoded.design, layout, method, problem.stages)

    refits = Refits(stage.regressions, encoded.matrix, folds)

    def left_out(regressions: Regressions) -> Predictions:
        if is_auto:
            return regressions.left_out(refits)
        return _predict_by_fold(problem, layout, _by_kind(problem, layout, stage)[0], folds)

    linear = LinearFamily(problem.method, folds, seeds)
    families, _, rows = _fit_families(problem, layout, stage, left_out, linear)
    return CrossFit(families, rows)


def _fit_families(
    problem: Problem,
    layout: Layout,
    stage: LinearStage,
    left_out: Callable[[Regressions], Predictions],
    linear: LinearFamily,
) -> tuple[Families, LinearStage, Predicted]:
    """Give each feature a family, and fit the flexible ones.

    `left_out` predicts the training rows out of sample. Also returns the linear stage, which may
    have lost some of its ridges, and those predictions.
    """
    encoded, stages, rows = problem.encoded, problem.stages, problem.encoded.train.rows
    members, ties = _by_kind(problem, layout, stage)
    train = Predicted(
        encoded.train, encoded.design, layout, left_out(stage.regressions), encoded.groups
    )
    diagnostics = _first_diagnostics(problem, layout, stage, members)
    trainer = FlexibleTrainer(stage.dependence, ties, linear.folds)

    # A named sampler never corrects its linear prediction.
    keeps_linear = np.ones(len(members), dtype=bool)
    if problem.method is LinearMethod.AUTO:
        is_checked = (members == Family.LINEAR) & (rows >= MIN_FLEXIBLE_ROWS)
        pvalues = check_linear(encoded.matrix, train, stage.partners, is_checked, stages)
        turns_flexible = pvalues < LINEAR_CHECK_LEVEL
        members = np.where(turns_flexible, Family.FLEXIBLE, members)
        keeps_linear = turns_flexible & (rows < SMALL_TABLE_ROWS) & (pvalues >= NONLINEAR_LEVEL)
        is_corrected = ((members == Family.FLEXIBLE) & ~keeps_linear)[layout.column_features]
        if (is_small := is_corrected & (stage.regressions.terms(rows) < MIN_RIDGE_TERMS)).any():
            stage = stage._replace(regressions=stage.regressions.made_sparse(is_small))
            train = replace(train, predictions=left_out(stage.regressions))

    flexible = None
    if len(chosen := np.flatnonzero(members == Family.FLEXIBLE)):
        flexible = trainer.fit(
            train, chosen, keeps_linear, stages.begin("distributions", len(chosen))
        )
    redundant = {
        layout.features[index]: one.columns for index, one in sorted(stage.redundant.items())
    }
    sets = one_hot_sets(redundant, encoded.train, encoded.facts, problem.schema.labels)
    keys = {feature: tie.partners for feature, tie in ties.items() if tie.is_determined}
    places = {feature: index for index, feature in enumerate(layout.features)}
    stand_ins = StandIns(problem.schema.labels, places, stage.dependence, {**keys, **redundant})
    families = Families(
        encoded.design,
        layout,
        members,
        diagnostics,
        ties,
        stage.redundant,
        linear,
        flexible,
        sets,
        stand_ins,
    )
    return families, stage, train


def _by_kind(
    problem: Problem, layout: Layout, stage: LinearStage
) -> tuple[Ints, dict[Feature, Tie]]:
    """Choose each feature's family from its columns and their exact relations, before any check."""
    facts = problem.encoded.facts
    ties = find_ties(layout.features, problem.encoded.lookups, facts, problem.schema.labels)
    members = np.where(layout.has_any(facts.has_classes), Family.FLEXIBLE, Family.LINEAR)
    for index, feature in enumerate(layout.features):
        if feature in ties:
            members[index] = Family.LOOKUP if ties[feature].is_determined else Family.FLEXIBLE
    members[list(stage.redundant)] = members[~layout.has_any(facts.is_used)] = Family.FIXED
    return members, ties


def _first_diagnostics(
    problem: Problem, layout: Layout, stage: LinearStage, members: Ints
) -> list[FeatureDiagnostics]:
    """Name each feature's regression, or say why it is not drawn."""
    option = problem.option
    names = [option if isinstance(option, str) else type(option).__name__] * len(members)
    if problem.method is LinearMethod.AUTO:
        has_ridge = layout.total(stage.regressions.terms(problem.encoded.train.rows) > 0)
        names = np.where(has_ridge, "ridge", "lasso").tolist()
    diagnostics = [
        _CONSTANT_IN_TRAINING if family == Family.FIXED else FeatureDiagnostics(name)
        for name, family in zip(names, members.tolist(), strict=True)
    ]
    for index, relation in stage.redundant.items():
        listed = listing(problem.schema.labels[column] for column in relation.columns.tolist())
        note = f"an exact linear function of {listed}; score them as one group"
        diagnostics[index] = FeatureDiagnostics("none", note=note)
    return diagnostics


def _fit_regressors(
    problem: Problem, train: Columns, design: Design, layout: Layout, members: Ints
) -> Regressors | None:
    """Fit the user's regressor, if the sampler is one."""
    if isinstance(problem.option, str):
        return None
    is_drawn = members >= Family.LINEAR
    return fit_regressors(
        problem.option, train, design, layout, is_drawn, problem.seed, problem.settings
    )


def _predict_by_fold(problem: Problem, layout: Layout, members: Ints, folds: Ints) -> Predictions:
    """Predict each fold by a whole linear stage that is fitted on the other folds.

    A named sampler is the paper's procedure, whose penalties too are chosen without the fold.
    """
    table, design = problem.encoded.train, problem.encoded.design
    design_columns = layout.first_design_columns(design)
    require_room_for_predictions(len(design_columns), len(folds))
    predicted = np.zeros((len(design_columns), len(folds)))
    for fold, seed in enumerate(fold_seeds(problem.seed)):
        train = table.take(np.flatnonzero(folds != fold))
        own = Design.of(describe_columns(train, problem.schema.kinds), train.rows)
        own_columns = layout.first_design_columns(own)
        if not len(varying := np.flatnonzero(own_columns != NO_COLUMN)):
            continue
        stage = fit_linear_stage(Products(own.encode(train)), own, layout, problem.method)
        matrix = own.encode(table.take(np.flatnonzero(folds == fold)))
        predictions = stage.regressions.predictions(matrix)
        if regressors := _fit_regressors(problem._replace(seed=seed), train, own, layout, members):
            predictions = regressors.in_place_of(predictions, matrix)
        values = own.in_units(predictions(varying), own_columns[varying])
        predicted[np.ix_(varying, folds == fold)] = design.standardised(
            values, design_columns[varying]
        )
    return partial(gather, predicted)


def assign_folds(
    rows: int, seed: int, groups: Ints | None = None, count: int = SAMPLER_FOLDS
) -> Ints:
    """Give each row a fold at random.

    The rows of a group stay together, or a fit would know its test rows by heart, unless the groups
    are too few or too unequal to share out.
    """
    if groups is not None:
        folds = assign_folds(groups.max() + 1, seed, count=count)[groups]
        sizes = np.bincount(folds, minlength=count)
        if sizes.min() > 1 and sizes.max() <= 2.5 * rows / max(count, 3):
            return folds
    order = np.random.default_rng(derive(seed, "sampler folds")).permutation(rows)
    folds = np.empty(rows, dtype=np.int64)
    for fold, own in enumerate(np.array_split(order, count)):
        folds[own] = fold
    return folds


def fold_seeds(seed: int) -> list[int]:
    return [derive(seed, f"sampler {fold}") for fold in range(SAMPLER_FOLDS)]
