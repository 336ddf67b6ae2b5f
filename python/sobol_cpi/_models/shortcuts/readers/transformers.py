"""Reading transformers: which input each output comes from, and which of them are affine."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...._data.table import Table
from ...._types import Floats, Ints
from ..stages.affine import projection
from ..stages.base import NoShortcut, Part, Step, is_float32
from ..stages.called import transformed
from .reading import Reading, key_of, name_of

SCALERS = tuple(f"sklearn.{name}Scaler" for name in ("Standard", "MinMax", "MaxAbs", "Robust"))


def factors_of(transformers: Sequence[Any], table: Table) -> Floats | None:
    """Give what a run of plain scalers multiplies each column by, or None for anything else."""
    if not table.columns.of_storage(lambda storage: storage.is_numeric).all():
        return None
    factors = np.ones(table.n_columns)
    for scaler in transformers:
        if key_of(scaler) not in SCALERS or getattr(scaler, "clip", False):
            return None
        if scaler.scale_ is not None:
            multiplies = key_of(scaler) == "sklearn.MinMaxScaler"
            factors = factors * scaler.scale_ if multiplies else factors / scaler.scale_
    return factors


def _one_each(transformer: Any, width: int) -> Ints:
    return np.arange(width)


def _function(transformer: Any, width: int) -> Ints:
    """Accept only numpy's own functions of one number, which are known to be column-wise."""
    function = transformer.func
    is_elementwise = isinstance(function, np.ufunc) and function.nin == function.nout == 1
    if function is not None and (not is_elementwise or function.signature or transformer.kw_args):
        raise NoShortcut("the function is not known")
    return np.arange(width)


def _imputer(imputer: Any, width: int) -> Ints:
    """Follow an imputer, which drops a column that had no value in training."""
    is_kept = imputer.keep_empty_features | (imputer.statistics_ == imputer.statistics_)
    marked = imputer.indicator_.features_ if imputer.add_indicator else []
    return np.concatenate([np.flatnonzero(is_kept), marked]).astype(np.int64)


def _target_encoder(encoder: Any, width: int) -> Ints:
    each = len(encoder.classes_) if encoder.target_type_ == "multiclass" else 1
    return np.repeat(np.arange(width), each)


def _bins(binner: Any, width: int) -> Ints:
    return np.repeat(np.arange(width), 1 if binner.encode == "ordinal" else binner.n_bins_)


def _selector(selector: Any, width: int) -> Ints:
    return np.flatnonzero(selector.get_support())


def _vectorizer(vectorizer: Any, width: int) -> Ints:
    places = {name: place for place, name in enumerate(vectorizer.feature_names_in_)}
    return np.array([places[vectorizer.output_to_input_[name]] for name in vectorizer.all_outputs_])


_ONE_EACH = ("QuantileTransformer", "PowerTransformer", "Binarizer", "OrdinalEncoder")
COLUMN_WISE = {
    **dict.fromkeys(SCALERS, _one_each),
    **{f"sklearn.{name}": _one_each for name in _ONE_EACH},
    "sklearn.FunctionTransformer": _function,
    "sklearn.SimpleImputer": _imputer,
    "sklearn.MissingIndicator": lambda indicator, _: indicator.features_,
    "sklearn.OneHotEncoder": lambda one, width: np.repeat(np.arange(width), one._n_features_outs),
    "sklearn.TargetEncoder": _target_encoder,
    "sklearn.KBinsDiscretizer": _bins,
    "sklearn.SplineTransformer": lambda one, width: np.repeat(
        np.arange(width), one.n_features_out_ // width
    ),
    "sklearn.feature_selection": _selector,
    "sobol_cpi.SobolSelector": _selector,
    "skrub.SquashingScaler": _one_each,
    "skrub.TableVectorizer": _vectorizer,
}


def _read_projection(transformer: Any, reading: Reading) -> Step:
    slopes, table = transformer.components_.T, reading.table
    if getattr(transformer, "whiten", False):
        spreads = np.sqrt(transformer.explained_variance_)
        slopes = slopes / np.maximum(spreads, np.finfo(spreads.dtype).eps)
    output = transformed(transformer.transform, table.copy())
    part = Part("affine", f"{name_of(transformer)} is affine", is_float32(output))
    return projection(slopes, table, output, part)


STEPS = {
    f"sklearn.{name}": _read_projection
    for name in ("PCA", "IncrementalPCA", "TruncatedSVD", "GaussianRandomProjection")
}
