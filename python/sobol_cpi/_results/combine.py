"""Combining folds into a result, and warning of what the user should know before trusting it."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress

import numpy as np

from .._data.data import Data
from .._data.schema import Schema, unscored_remedy
from .._inference.folds import FoldResult, PooledResult, pool
from .._runtime.messages import listing, warn
from .._thresholds import SIGNIFICANT
from .result import Heading, ImportanceResult, MethodInfo, doubtful


def combine(
    folds: Sequence[FoldResult], data: Data, schema: Schema, seed: int, method: MethodInfo
) -> ImportanceResult:
    """Pool the folds of each loss into one result, with a value for each row of `data`."""
    result, warnings = combine_quietly(folds, data, schema, seed, method)
    for message in warnings:
        warn(message)
    if method.tests:
        method.warn_if_inexact(method.tests[0])
    return result


def combine_quietly(
    folds: Sequence[FoldResult], data: Data, schema: Schema, seed: int, method: MethodInfo
) -> tuple[ImportanceResult, list[str]]:
    """Do as `combine` does, but return the warnings."""
    by_loss: dict[str, PooledResult] = {}
    for place in sorted({fold.loss.metric.place for fold in folds}):
        own = [fold for fold in folds if fold.loss.metric.place == place]
        metric = own[0].loss.metric
        by_loss[metric.label.name if metric.key is None else metric.key] = pool(own, data, seed)
    result = ImportanceResult(Heading.of(method, schema), by_loss, next(iter(by_loss)))
    return result, [
        *warnings_of_the_run(schema, [[pooled] for pooled in by_loss.values()]),
        *_one_hot_sets(folds),
        *_doubtful_discoveries(result, by_loss, method),
    ]


def warnings_of_the_run(schema: Schema, by_loss: Sequence[Sequence[PooledResult]]) -> Iterator[str]:
    """Word the warnings of all folds once. Each loss has one result, or one for each level."""
    yield from dict.fromkeys(one for own in by_loss for pooled in own for one in pooled.warnings)
    if schema.unscored:
        yield (
            f"The model gets column {listing(schema.unscored)}, but it is neither scored nor "
            f"conditioned on. {unscored_remedy(schema.unscored, schema.nested)}"
        )
    if schema.unparsed:
        yield (
            f"Column {listing(schema.unparsed)} holds numbers or dates as text, so the other "
            "columns are not conditioned on its order, and their p-values may be too small. "
            "Convert it in X and X_train, as pandas.to_numeric or to_datetime does. If it holds "
            "labels, call it 'categorical' in feature_types."
        )
    if schema.rounded:
        yield (
            f"Column {listing(schema.rounded)} holds numbers that differ only beyond 16 digits. "
            "The model gets them exactly, but draws cannot tell them apart. Subtract an offset, "
            "or make them categories."
        )
    if ordered := dict.fromkeys(name for own in by_loss for one in own for name in one.ordered):
        yield (
            f"Neighbouring rows are alike in {listing(ordered)} and in the model's errors, so "
            "these p-values may be far too small. If the rows form a series, pass each row's date "
            "as time. If they are sorted by subject or place, pass that as groups."
        )
    for levels in by_loss:
        yield from poor_model(levels)


def _one_hot_sets(folds: Sequence[FoldResult]) -> Iterator[str]:
    sets = list(dict.fromkeys(tuple(names) for fold in folds for names in fold.one_hot_sets))
    if sets:
        others = f" So do {len(sets) - 1} more sets: see diagnostics." if len(sets) > 1 else ""
        yield (
            f"Columns {listing(sets[0])} form a full one-hot set, so each is fixed by the others "
            f"and gets importance 0.{others} Score a set as one group: "
            f"features={{'group': {list(sets[0])!r}}}."
        )


def _doubtful_discoveries(
    result: ImportanceResult, by_loss: Mapping[str, PooledResult], method: MethodInfo
) -> Iterator[str]:
    is_suspect = np.zeros(len(result.feature_names), dtype=bool)
    for key, own in result.by_loss.items():
        if (is_doubtful := doubtful(by_loss[key])).any():
            is_suspect |= is_doubtful & (own.pvalue <= SIGNIFICANT)
    if is_suspect.any():
        names = listing(compress(result.feature_names, is_suspect))
        yield (
            f"The sampler's fit is doubtful for {names}, which came out significant: their "
            "p-values may be too small. Score each as a group with the columns that it is tied to, "
            "or let hierarchical_importance find those."
            + " Or try sampler='auto'."
            * method.has_chosen_sampler
        )


def poor_model(levels: Sequence[PooledResult]) -> Iterator[str]:
    """Warn if the model is no better than a constant, or the loss punishes its class weights."""
    pooled = levels[0]
    loss, constant = pooled.baseline_loss, pooled.constant_loss
    is_useless = loss >= constant - 1e-9 * abs(constant)
    is_harmed = ((level.confidence_interval()[1] < 0).any() for level in levels)
    if pooled.is_rebalanced and (is_useless or any(is_harmed)):
        yield (
            "The classifier predicts a rare class far more often than it occurs, as after class "
            f"weights or resampling. The {pooled.loss.title} counts that as error, so useful "
            "features can get negative importances. Use loss='roc_auc', calibrate the model, or "
            "pass the class weights as sample_weight."
        )
    elif is_useless:
        yield (
            f"The model does no better than a constant on these rows ({pooled.loss.name}: loss "
            f"{loss:.4g} against {constant:.4g}), so its importances say little about y. The "
            "model may be weak or overfitted, or the rows may have drifted. Otherwise check that "
            "the loss suits what it predicts, that it gets any offset or transform of y that it "
            "was fitted with, and that y lines up with X."
        )
