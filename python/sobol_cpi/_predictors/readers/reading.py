"""Finding the reader of an estimator.

Every file of this folder may define `MODELS`, `STEPS` and `COLUMN_WISE`. Each is a dict whose keys
are a library and a class, as in "sklearn.Ridge", or a subpackage, as in "sklearn.linear_model".
A subclass has no reader, since it may predict in any way.
"""

import pkgutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ..._estimators.libraries import library_of
from ..._estimators.questions import is_classifier
from ..._kernels.api import Kernels
from ..._tables.base import Table
from ..._types import Ints
from ..model import Model
from ..stages.base import Head, NoShortcut, NotNumbers, Part, Step
from ..stages.called import Called
from ..stages.chain import behind
from ..stages.columns import opened
from ..stages.wiring import Select

_METHODS = {"predict", "predict_proba", "decision_function", "transform"}


@dataclass(frozen=True)
class Reading:
    """The table that an estimator gets, and the way to read the estimators inside it."""

    table: Table
    kernels: Kernels

    def on(self, table: Table) -> "Reading":
        return replace(self, table=table)

    def model(self, estimator: Any, method: str) -> Head:
        """What `method` gives, as rows by outputs. A classifier's labels are one-hot rows."""
        read = _reader("MODELS", estimator)
        with _unknown_layouts(estimator):
            try:
                head: Head = read(estimator, method, self)
            except NotNumbers as refusal:
                step = self._as_floats(refusal)
                head = behind([step], read(estimator, method, self.on(step.output)))
        return head

    def _as_floats(self, refusal: NotNumbers) -> Step:
        """Models convert booleans, decimals and other such objects themselves."""
        try:
            floats = opened(np.asarray(self.table.native, dtype=float))
        except (TypeError, ValueError):
            raise refusal from None
        return Select(self.table, np.arange(self.table.n_columns), floats)

    def member(self, estimator: Any, method: str) -> Head:
        """As `model`, but one that has no shortcut is called."""
        try:
            return self.model(estimator, method)
        except NoShortcut as refusal:
            return self.called(estimator, method, str(refusal))

    def called(self, estimator: Any, method: str, reason: str) -> Head:
        decides = method == "predict" and is_classifier(estimator)
        classes = np.asarray(library_of(estimator).classes(estimator)) if decides else None
        outputs = 0 if classes is None else len(classes)
        model = Model(estimator, method, classes, decides, outputs, writes_input=False)
        return Called(
            model, self.table, Part("predict", f"{name_of(estimator)} is called, as {reason}")
        )

    def step(self, transformer: Any) -> Step:
        """For a transformer that is not column-wise."""
        with _unknown_layouts(transformer):
            step: Step = _reader("STEPS", transformer)(transformer, self)
        return step


def owners_of(transformer: Any, width: int) -> Ints | None:
    """For each output its one input, if the transformer is known to be column-wise."""
    try:
        with _unknown_layouts(transformer):
            return np.asarray(_reader("COLUMN_WISE", transformer)(transformer, width), np.int64)
    except NoShortcut:
        return None


def name_of(estimator: Any) -> str:
    return type(estimator).__name__


def key_of(estimator: Any) -> str:
    """The key of a library's own class. None of its methods may have been replaced."""
    is_patched = not _METHODS.isdisjoint(getattr(estimator, "__dict__", ()))
    library = "patched" if is_patched else type(estimator).__module__.split(".")[0]
    return f"{library}.{name_of(estimator)}"


@cache
def _readers(kind: str) -> dict[str, Callable[..., Any]]:
    names = (module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]))
    modules = (import_module(f"{__package__}.{name}") for name in names)
    return {key: read for module in modules for key, read in getattr(module, kind, {}).items()}


def _reader(kind: str, estimator: Any) -> Callable[..., Any]:
    key, readers = key_of(estimator), _readers(kind)
    if key.startswith("patched."):
        raise NoShortcut(f"a method of this {name_of(estimator)} has been replaced")
    subpackage = ".".join(type(estimator).__module__.split(".")[:2])
    if (found := readers.get(key, readers.get(subpackage))) is None:
        raise NoShortcut(f"there is no shortcut for {name_of(estimator)}")
    return found


@contextmanager
def _unknown_layouts(estimator: Any) -> Iterator[None]:
    """The readers rely on private parts of other libraries, which any release may move."""
    try:
        yield
    except (AttributeError, KeyError, IndexError, TypeError, ValueError) as error:
        raise NoShortcut(
            f"the layout of this {name_of(estimator)} is not one that its reader knows ({error!r})"
        ) from error
