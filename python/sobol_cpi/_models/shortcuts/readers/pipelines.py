"""Reading pipelines, column transformers and feature unions, nested in any way."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing

from ...._types import Ints
from ..stages.base import Head, NoShortcut, Part, Step
from ..stages.called import Transformer, transformed
from ..stages.composition import Concatenate, Select, Steps, behind
from .reading import PIPELINES, Reading, flattened, key_of, name_of
from .transformers import factors_of


def _read_pipeline(pipeline: Any, method: str, reading: Reading) -> Head:
    *transformers, final = flattened(pipeline)
    steps, rest, reason = _read_steps(transformers, reading)
    if rest and not steps:
        raise NoShortcut(reason)
    if not steps:
        return reading.model(final, method)
    reading = reading.on(steps[-1].output)
    if not rest:
        return behind(steps, reading.member(final, method))
    # Any column may move every output from here on, so nothing more would be saved.
    remainder = Pipeline([(str(place), one) for place, one in enumerate([*rest, final])])
    return behind(steps, reading.called(remainder, method, reason))


def _read_steps(
    transformers: Sequence[Any], reading: Reading
) -> tuple[list[Step], Sequence[Any], str]:
    """Read transformers up to the first unknown one. Returns the steps, the rest, and why."""
    steps: list[Step] = []
    while transformers:
        owners, count = _column_wise_run(transformers, reading)
        if count:
            run = transformers[:count]
            part = Part("columns", f"{_names(run)} by columns")
            factors = factors_of(run, reading.table)
            steps.append(Transformer(partial(_through, run), owners, reading.table, part, factors))
        else:
            try:
                steps.append(reading.step(transformers[0]))
            except NoShortcut as refusal:
                return (
                    steps,
                    transformers,
                    f"{name_of(transformers[0])} may mix its columns ({refusal})",
                )
        reading, transformers = reading.on(steps[-1].output), transformers[max(count, 1) :]
    return steps, (), ""


def _column_wise_run(transformers: Sequence[Any], reading: Reading) -> tuple[Ints, int]:
    """Find the leading column-wise transformers. Returns each output's input, and their number."""
    owners, count = np.arange(reading.table.n_columns), 0
    while count < len(transformers):
        if (own := reading.owners(transformers[count], len(owners))) is None:
            break
        owners, count = owners[own], count + 1
    return owners, count


def _through(transformers: Sequence[Any], X: Any) -> Any:
    return reduce(lambda X, transformer: transformer.transform(X), transformers, X)


def _names(transformers: Sequence[Any]) -> str:
    return ", ".join(map(name_of, transformers))


def _branch(
    transformer: Any, columns: Ints, weight: float | None, is_vector: bool, reading: Reading
) -> Step:
    """Read one branch of a union. With `is_vector` it gets its one column in 1-D, as text is."""
    table = reading.table
    is_whole = np.array_equal(columns, np.arange(table.n_columns))
    steps: list[Step] = [
        Select(table, columns, table if is_whole else table.select(columns.tolist()))
    ]
    rest: Sequence[Any] = [one for one in flattened(transformer) if not _does_nothing(one)]
    if not is_vector:
        found, rest, _ = _read_steps(rest, reading.on(steps[0].output))
        steps += found

    def transform(X: Any) -> Any:
        return _through(rest, _safe_indexing(X, 0, axis=1) if is_vector else X)

    if rest:
        part = Part("tied", f"{_names(rest)} on all its columns at once")
        steps.append(Transformer(transform, None, steps[-1].output, part))
    if weight is not None:
        last, part = steps[-1].output, Part("columns", "a weight by columns")
        steps.append(Transformer(lambda X: X * weight, np.arange(last.n_columns), last, part))
    return Steps(steps)


def _does_nothing(transformer: Any) -> bool:
    return key_of(transformer) == "sklearn.FunctionTransformer" and transformer.func is None


def _side_by_side(
    union: Any, members: Sequence[tuple[str, Any, Ints, bool]], reading: Reading
) -> Step:
    weights = union.transformer_weights or {}
    branches = [
        _branch(transformer, columns, weights.get(name), is_vector, reading)
        for name, transformer, columns, is_vector in members
        if len(columns) and transformer != "drop"
    ]
    output = transformed(union.transform, reading.table.copy())
    return Concatenate(branches, output, Part("wiring", name_of(union)))


def _read_column_transformer(transformer: Any, reading: Reading) -> Step:
    positions = transformer._transformer_to_input_indices
    members = [
        (name, member, np.array(positions[name], dtype=np.int64), np.isscalar(selection))
        for name, member, selection in transformer.transformers_
    ]
    return _side_by_side(transformer, members, reading)


def _read_feature_union(union: Any, reading: Reading) -> Step:
    everything = np.arange(reading.table.n_columns)
    members = [(name, member, everything, False) for name, member in union.transformer_list]
    return _side_by_side(union, members, reading)


MODELS = dict.fromkeys(PIPELINES, _read_pipeline)
STEPS = {
    "sklearn.ColumnTransformer": _read_column_transformer,
    "sklearn.FeatureUnion": _read_feature_union,
}
