"""Reading a model's output whose columns have names: a data frame, a dict, or a dict a row."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import is_pandas_dataframe

from .._data.containers import is_frame
from .._runtime.messages import listing
from .._types import Array

# Served probabilities may be rounded by this much.
_ROUNDED = 0.02


class Output(NamedTuple):
    """What a model returned, as an array, with the names of its columns if it had any."""

    values: Array
    names: tuple[Hashable, ...] | None

    @classmethod
    def of(cls, output: Any) -> "Output":
        if isinstance(output, np.ndarray) and output.dtype != object:
            return cls(output, None)
        if is_pandas_dataframe(output):
            return cls(output.to_numpy(), tuple(output.columns.tolist()))
        if is_frame(output):
            frame = nw.from_native(output, eager_only=True)
            return cls(frame.to_numpy(), tuple(frame.columns))
        if isinstance(output, Mapping):
            return _of_columns(output)
        values = np.asarray(output)
        is_records = values.ndim == 1 and len(values) and isinstance(values[0], Mapping)
        return _of_records(values) if is_records else cls(values, None)

    def taking(self, names: Sequence[Hashable] | None) -> Array:
        """Give the columns of these `names`, in their order. With None, give all as they come."""
        if names is None or self.names is None or self.names == names:
            return self.values
        if missing := [name for name in names if name not in self.names]:
            raise ValueError(
                f"The model's output lacks {listing(missing)}, which it had before. It must return "
                "the same columns for any rows."
            )
        values = self.values[:, [self.names.index(name) for name in names]]
        # The columns that were left out may have been text.
        return np.array(values.tolist()) if values.dtype == object else values

    def class_columns(self, labels: Sequence[Hashable]) -> dict[Hashable, Hashable] | None:
        """Find the column of each class, as "low" or "prob_low" is that of the label "low".

        Returns the classes by the names of their columns, or None unless all `labels` have one.
        A class that `labels` lacks comes last, under the name of its column.
        """
        if self.names is None or not len(self.values) or len(labels) > len(self.names):
            return None
        numeric = {
            str(name).casefold(): name
            for name, cell in zip(self.names, self.values[0], strict=True)
            if isinstance(cell, float | np.floating)
        }
        spelt = {_spelling(label): label for label in labels}
        if len(spelt) < len(labels):
            return None
        for before, after in _affixes(list(numeric), next(iter(spelt))):
            found = {
                text.removeprefix(before).removesuffix(after): name
                for text, name in numeric.items()
                if text.startswith(before) and text.endswith(after)
            }
            if spelt.keys() <= found.keys():
                known = {found.pop(text): label for text, label in spelt.items()}
                return self._with_other_classes(known, found.values())
        return None

    def _with_other_classes(
        self, known: dict[Hashable, Hashable], others: Iterable[Hashable]
    ) -> dict[Hashable, Hashable]:
        """Add those columns that bring the probabilities up to 1. The rest hold other things."""
        left = 1 - self.taking(tuple(known)).astype(float).sum(axis=1)
        for name in others:
            values = self.taking((name,)).astype(float)[:, 0]
            if left.max() > _ROUNDED and values.min() >= 0 and (values <= left + _ROUNDED).all():
                known, left = known | {name: name}, left - values
        return known

    def is_named_after(self, label: Hashable) -> bool:
        """Tell whether the only column is named after a label, as "prob_no" or "p0" is."""
        if self.names is None or len(self.names) != 1 or not isinstance(self.names[0], str):
            return False
        # A bare number is more likely a column's position.
        prefix = "(p|prob|proba|probability)[ _.]?"
        prefix = f"({prefix})?" if isinstance(label, str) else prefix
        return bool(re.fullmatch(prefix + re.escape(_spelling(label)), self.names[0].casefold()))


def _of_columns(columns: Mapping[Hashable, Any]) -> Output:
    arrays = [np.asarray(column) for column in columns.values()]
    if len(arrays) == 1 and arrays[0].ndim == 2:
        return Output(arrays[0], None)
    if len({array.shape for array in arrays}) != 1 or arrays[0].ndim != 1:
        raise ValueError(
            f"The model returned a dict of {listing(columns)}. Pass a function that returns the "
            "one entry that holds the predictions."
        )
    are_numbers = all(array.dtype.kind in "fiub" for array in arrays)
    return Output(np.array(arrays, dtype=None if are_numbers else object).T, tuple(columns))


def _of_records(records: Array) -> Output:
    names = tuple(records[0])
    if not all(isinstance(one, Mapping) and one.keys() == records[0].keys() for one in records):
        raise ValueError(
            "The model returned dicts whose keys differ from row to row. It must give every class "
            "a probability in every row."
        )
    cells = [[record[name] for name in names] for record in records]
    are_numbers = all(isinstance(cell, Real) for cell in cells[0])
    return Output(np.array(cells, dtype=None if are_numbers else object), names)


def _spelling(label: Hashable) -> str:
    is_whole = isinstance(label, float) and label.is_integer()
    return str(int(label) if isinstance(label, float) and is_whole else label).casefold()


def _affixes(names: Sequence[str], text: str) -> list[tuple[str, str]]:
    """List what stands before and after `text` in each name that holds it, the shortest first."""
    parts = [name.rpartition(text) for name in names if text and text in name]
    return sorted(
        ((before, after) for before, _, after in parts), key=lambda two: len("".join(two))
    )
