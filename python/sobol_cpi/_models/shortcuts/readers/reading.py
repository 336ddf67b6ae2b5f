"""Finding the reader of an estimator.

Every file of this folder may define `MODELS`, `STEPS` and `COLUMN_WISE`. Each is a dict whose keys
are a library and a class, as in "sklearn.Ridge", or a subpackage, as in "sklearn.linear_model".
A subclass has no reader, since it may predict in any way.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...._data.table import Table
from ...._types import Ints
from ...estimators import is_classifier
from ...libraries import library_of
from ...model import Model
from ..stages.base import Head, NoShortcut, NotNumbers, Part, ShortcutFailed, Step
from ..stages.called import Called, opened
from ..stages.composition import Select, behind

PIPELINES = ("sklearn.Pipeline", "imblearn.Pipeline")
# Filled from the other files of this folder when it is imported.
READERS: dict[str, dict[str, Callable[..., Any]]] = {"MODELS": {}, "STEPS": {}, "COLUMN_WISE": {}}
_METHODS = {"predict", "predict_proba", "decision_function", "transform"}


@dataclass(frozen=True)
class Reading:
    """The table that an estimator gets, and the way to read the estimators inside it."""

    table: Table
    # Why some parts that should have had stages could not be read. All readings of a model share
    # it.
    failures: list[str] = field(default_factory=list)

    def on(self, table: Table) -> "Reading":
        return replace(self, table=table)

    def model(self, estimator: Any, method: str) -> Head:
        """Read the head that gives what `method` does. A classifier's labels are one-hot rows."""
        read = _reader("MODELS", estimator)
        with self._looking_into(estimator):
            try:
                head: Head = read(estimator, method, self)
            except NotNumbers as refusal:
                step = self._as_floats(refusal)
                head = behind([step], read(estimator, method, self.on(step.output)))
        return head

    def _as_floats(self, refusal: NotNumbers) -> Step:
        """Convert booleans, decimals and other such objects to floats, as a model itself would."""
        try:
            floats = opened(np.asarray(self.table.native, dtype=float))
        except (TypeError, ValueError):
            raise refusal from None
        return Select(self.table, np.arange(self.table.n_columns), floats)

    def member(self, estimator: Any, method: str) -> Head:
        """Read a model inside another. One that has no shortcut is called as it is."""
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
        """Read a transformer that is not column-wise."""
        with self._looking_into(transformer):
            step: Step = _reader("STEPS", transformer)(transformer, self)
        return step

    def owners(self, transformer: Any, width: int) -> Ints | None:
        """Give each output's one input, if the transformer is known to be column-wise."""
        try:
            with self._looking_into(transformer):
                return np.asarray(_reader("COLUMN_WISE", transformer)(transformer, width), np.int64)
        except NoShortcut:
            return None

    @contextmanager
    def _looking_into(self, estimator: Any) -> Iterator[None]:
        """Guard a reader. It relies on private parts of a library, which any release may move."""
        try:
            yield
        except ShortcutFailed as failure:
            self.failures.append(str(failure))
            raise
        except (NoShortcut, MemoryError):
            raise
        except Exception as error:
            name = name_of(estimator)
            self.failures.append(
                f"the layout of this {name} is not one that its reader knows ({error!r})"
            )
            raise ShortcutFailed(self.failures[-1]) from error


def flattened(estimator: Any) -> Iterator[Any]:
    """Yield all the estimators that a prediction passes through, in order."""
    if key_of(estimator) == "sklearn.FrozenEstimator":
        yield from flattened(estimator.estimator)
    elif key_of(estimator) in PIPELINES:
        resamples = key_of(estimator) == "imblearn.Pipeline"
        for _, step in estimator.steps:
            if not (resamples and hasattr(step, "fit_resample")):
                yield from flattened(step)
    elif estimator not in (None, "passthrough"):
        yield estimator


def name_of(estimator: Any) -> str:
    return type(estimator).__name__


def key_of(estimator: Any) -> str:
    """Name an estimator's library and class. One with a replaced method counts as "patched"."""
    is_patched = not _METHODS.isdisjoint(getattr(estimator, "__dict__", ()))
    library = "patched" if is_patched else type(estimator).__module__.split(".")[0]
    return f"{library}.{name_of(estimator)}"


def _reader(kind: str, estimator: Any) -> Callable[..., Any]:
    key, readers = key_of(estimator), READERS[kind]
    if key.startswith("patched."):
        raise NoShortcut(f"a method of this {name_of(estimator)} has been replaced")
    subpackage = ".".join(type(estimator).__module__.split(".")[:2])
    if (found := readers.get(key, readers.get(subpackage))) is None:
        raise NoShortcut(f"there is no shortcut for {name_of(estimator)}")
    return found
