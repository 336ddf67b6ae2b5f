"""The statistical kind of each column, which decides how it is drawn."""

import numpy as np

from .._types import Array
from .columns import Columns
from .storage import Storage

CONTINUOUS, ORDINAL, CATEGORICAL = KINDS = ("continuous", "ordinal", "categorical")
# Free text, identifiers and nested cells: passed to the model, neither drawn nor conditioned on.
UNSCORED = "unscored"

# Up to this many values, a shifted and rounded residual is too coarse, and each value is a class.
FEW_LEVELS = 10
# A look at this many rows settles most float columns without sorting them. Beyond it, the number
# of rows no longer bears on the kind of a numeric column.
_PREVIEW_ROWS = 32
# Fewer labels than this are a category even if each is rare, as the states of a country are.
_MIN_TEXT_LEVELS = 50


def infer_kinds(columns: Columns) -> list[str]:
    """Kinds follow the values, not the dtype, so every container gives the same answer."""
    preview = np.sort(columns.take(slice(_PREVIEW_ROWS))[:], axis=1)
    varied = (np.diff(preview, axis=1) > 0).sum(axis=1) >= FEW_LEVELS
    plainly_continuous = varied & (preview - np.floor(preview) > 0).any(axis=1)
    return [
        CONTINUOUS
        if plain and storage.form == "float"
        else _kind_of(columns.abridged(column, _PREVIEW_ROWS), storage)
        for column, (plain, storage) in enumerate(
            zip(plainly_continuous, columns.storage, strict=True)
        )
    ]


def _kind_of(values: Array, storage: Storage) -> str:
    if storage.form == "other":
        return UNSCORED
    # Sorting is several times faster than `np.unique`, which hashes. Gaps sort last.
    observed = np.sort(values)
    observed = observed[: np.searchsorted(observed, np.nan)]
    distinct = np.concatenate([observed[:1], observed[1:][observed[1:] != observed[:-1]]])
    if storage.form == "labels":
        is_free = len(distinct) > max(_MIN_TEXT_LEVELS, len(observed) / 2)
        return UNSCORED if is_free and not storage.declared else CATEGORICAL
    if len(distinct) == 2:
        return CATEGORICAL
    if storage.form != "float" or 1 < len(distinct) <= min(FEW_LEVELS, len(observed) / 3):
        return ORDINAL
    # Every float of a large enough size is whole, and that says nothing.
    has_fraction_bits = np.abs(distinct).max(initial=0) * np.finfo(storage.precision).eps < 0.25
    return ORDINAL if has_fraction_bits and (distinct == np.floor(distinct)).all() else CONTINUOUS
