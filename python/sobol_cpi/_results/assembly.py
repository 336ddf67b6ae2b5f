"""Making the result, and saying what the user should know before trusting it."""

import numpy as np

from .._runtime.messages import listing, warn
from .._statistics.evidence import Evidence
from .._tables.schema import Schema
from .result import Heading, ImportanceResult, doubtful

_SIGNIFICANT = 0.05


def assemble(
    method: str, tests: tuple[str, ...], schema: Schema, evidence: Evidence
) -> ImportanceResult:
    names = tuple(feature.name for feature in schema.features)
    kinds = [
        schema.kinds[f.columns[0]] if len(f.columns) == 1 else "group" for f in schema.features
    ]
    result = ImportanceResult(Heading(method, names, kinds, schema.unscored, tests), evidence)
    for caution in dict.fromkeys(
        caution for split in evidence.splits for caution in split.cautions
    ):
        warn(caution)
    if schema.unscored:
        warn(
            f"Column {listing(schema.unscored)} holds free text, identifiers or nested cells. The "
            "model gets it, but it is neither scored nor conditioned on. To score labels, call the "
            "column 'categorical' in feature_types."
        )
    if evidence.baseline_loss >= evidence.constant_loss - 1e-9 * abs(evidence.constant_loss):
        warn(
            f"The model does no better than a constant on these rows (loss "
            f"{evidence.baseline_loss:.4g} against {evidence.constant_loss:.4g}), so its "
            "importances say little about y. Check that y lines up with X, or improve the model."
        )
    is_doubtful = doubtful(evidence)
    if is_doubtful.any() and len(
        suspects := np.flatnonzero(is_doubtful & (result.pvalue <= _SIGNIFICANT))
    ):
        warn(
            f"The sampler's fit is doubtful for {listing(names[j] for j in suspects)}, which "
            "came out significant: their p-values may be too small. Use sampler='auto', more "
            "training rows or a sampler of your own, or score closely tied columns as a group."
        )
    return result
