"""Making the result, and saying what the user should know before trusting it."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from .._grouping.tree import Tree
from .._runtime.messages import listing, warn
from .._statistics.evidence import SIGNIFICANT, Evidence
from .._tables.schema import Schema
from .common import details, overview
from .findings import Findings, Round, listed_groups
from .hierarchy import HierarchyResult
from .result import Heading, ImportanceResult, doubtful


def assemble(
    method: str,
    tests: tuple[str, ...],
    schema: Schema,
    by_loss: Mapping[str, Evidence],
    *,
    refits: bool,
) -> ImportanceResult:
    names = tuple(feature.name for feature in schema.features)
    kinds = [
        schema.kinds[f.columns[0]] if len(f.columns) == 1 else "group" for f in schema.features
    ]
    scored = {column for feature in schema.features for column in feature.columns}
    covers_table = len(names) > 1 and len(scored) == len(schema.labels) - len(schema.unscored)
    heading = Heading(method, names, kinds, schema.unscored, tests, refits, covers_table)
    result = ImportanceResult(heading, by_loss, next(iter(by_loss)))
    _warn_of_the_run(schema, [[evidence] for evidence in by_loss.values()])
    if tests:
        heading.warn_if_inexact(tests[0])
    is_suspect = np.zeros(len(names), dtype=bool)
    for key, own in result.by_loss.items():
        if (is_doubtful := doubtful(by_loss[key])).any():
            is_suspect |= is_doubtful & (own.pvalue <= SIGNIFICANT)
    if is_suspect.any():
        warn(
            f"The sampler's fit is doubtful for {listing(compress(names, is_suspect))}, which "
            "came out significant: their p-values may be too small. Use sampler='auto', more "
            "training rows or a sampler of your own, or score closely tied columns as a group."
        )
    return result


def assemble_hierarchy(
    method: str,
    schema: Schema,
    tree: Tree,
    rounds: Sequence[Round],
    pvalues: Mapping[int, float],
    fwer: float,
) -> HierarchyResult:
    levels = [evidence for _, evidence in rounds]
    _warn_of_the_run(schema, [levels])
    findings = Findings(
        method,
        levels[0].loss,
        details(levels[0]),
        overview(levels, schema.unscored),
        levels[0].baseline_loss,
        fwer,
        tree.linkage,
        listed_groups([feature.name for feature in schema.features], tree, rounds, pvalues, fwer),
    )
    return HierarchyResult(findings)


def _warn_of_the_run(schema: Schema, by_loss: Sequence[Sequence[Evidence]]) -> None:
    """Each loss has one round of evidence, or one for each level of a hierarchy."""
    splits = [split for rounds in by_loss for evidence in rounds for split in evidence.splits]
    for caution in dict.fromkeys(caution for split in splits for caution in split.cautions):
        warn(caution)
    if schema.unscored:
        warn(
            f"Column {listing(schema.unscored)} holds free text, identifiers or nested cells. The "
            "model gets it, but it is neither scored nor conditioned on. To score labels, call the "
            "column 'categorical' in feature_types."
        )
    if schema.rounded:
        warn(
            f"Column {listing(schema.rounded)} holds numbers that differ only beyond 16 digits. "
            "The model gets them exactly, but draws cannot tell them apart. Subtract an offset, "
            "or make them categories."
        )
    for rounds in by_loss:
        _warn_of_a_poor_model(rounds)


def _warn_of_a_poor_model(rounds: Sequence[Evidence]) -> None:
    evidence = rounds[0]
    loss, constant = evidence.baseline_loss, evidence.constant_loss
    is_useless = loss >= constant - 1e-9 * abs(constant)
    is_harmed = ((one.confidence_interval()[1] < 0).any() for one in rounds)
    if evidence.is_rebalanced and (is_useless or any(is_harmed)):
        warn(
            "The classifier predicts a rare class far more often than it occurs, as after class "
            "weights or resampling. "
            f"The {evidence.loss.title} counts that as error, so useful features can get negative "
            "importances. Use loss='roc_auc', calibrate the model, or pass the class weights as "
            "sample_weight."
        )
    elif is_useless:
        warn(
            f"The model does no better than a constant on these rows ({evidence.loss.name}: loss "
            f"{loss:.4g} against {constant:.4g}), so its importances say little about y. Check "
            "that y lines up with X, or improve the model."
        )
