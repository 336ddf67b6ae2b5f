"""The first call of the model, which shows how to read its output."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from .._data.columns import stride
from .._data.table import Table, Writes
from .._runtime.messages import noting
from .._types import Array
from .estimators import call, final_model, main_method
from .libraries import Kind, library_of
from .model import MULTI_LABEL, Baseline, Model, Wanted, is_one_hot, most_probable
from .objectives import objective_of
from .outputs import Output

# On this many rows of shuffled cells, `predict` is compared with the most probable class.
_SHUFFLED_ROWS, _SHUFFLED_COLUMNS = 4096, 1024
# Two rankings that differ by this share of their variance give nearly the same AUC.
_RANK_NOISE = 1e-6


class FirstCall:
    """Calls the model on a copy of the table, and learns from that call how to treat it."""

    def __init__(self, estimator: Any, table: Table, y: Array | None) -> None:
        self._estimator, self._table, self._y = estimator, table, y
        self._library = library_of(estimator)
        self._kind = self._library.kind(estimator)
        self._classes = self._library.classes(estimator) if self._kind is Kind.CLASSIFIER else None
        # By method: its output, and whether it wrote into its input.
        self._calls: dict[str, tuple[Output, bool]] = {}

    def read(self, wanted: Wanted, responses: Sequence[str] = ()) -> tuple[Model, Baseline]:
        """Choose the method and the reading of its output that give what a loss wants.

        `responses` are the methods that a scorer asks for.
        """
        kind, classes, y = self._kind, self._classes, self._y
        if isinstance(classes, list):
            raise ValueError(MULTI_LABEL)
        if wanted not in (Wanted.ANYTHING, Wanted.SUITABLE) and kind is Kind.REGRESSOR:
            # Its predictions are probabilities: see `regresses_probability`.
            kind = Kind.FUNCTION
        method = self._method(wanted, responses)
        named, writes_input = self._call(method)
        columns = self._class_columns(named, kind, wanted)
        names = named.names if columns is None else tuple(columns)
        output = named.taking(names)
        if y is None:
            # The classes are then the labels that the model gives, or the places of its outputs.
            has_labels = output.ndim == 1 and output.dtype.kind != "f"
            y = output if has_labels else np.zeros(len(output))
        if kind is Kind.CLASSIFIER and _is_multi_label(y, output):
            raise ValueError(MULTI_LABEL)

        outputs, gives_labels = output.shape[1] if output.ndim == 2 else 1, False
        gives_scores = wanted is Wanted.SCORES and outputs == 1 and method != "predict_proba"
        if columns is not None:
            classes = _as_classes(list(columns.values()))
        elif kind is Kind.CLASSIFIER:
            gives_labels = method not in ("predict_proba", "decision_function")
        elif kind is Kind.FUNCTION and _is_read_as_classes(output, y, wanted):
            kind, gives_labels = Kind.CLASSIFIER, _are_labels(output, y, wanted)
        if classes is not None:
            outputs = len(classes)
        elif kind is Kind.CLASSIFIER:
            classes = _classes_of(y, output, gives_labels)
            # A single probability is that of the second class, unless it is named after the first.
            if not gives_labels and len(classes) == 2 and named.is_named_after(classes.item(0)):
                classes = classes[::-1]
            # To a loss function each label is handed back, so none may be lumped with others.
            is_lumped = gives_labels and wanted is not Wanted.ANYTHING
            classes = np.union1d(classes, output) if gives_labels and not is_lumped else classes
            outputs = len(classes) + is_lumped

        model = Model(
            self._estimator,
            method,
            classes,
            gives_labels,
            outputs,
            writes_input,
            gives_scores,
            names,
        )
        epsilon = float(np.finfo(output.dtype if output.dtype.kind == "f" else float).eps)
        predicted = model.as_matrix(output, self._table.n_rows)
        baseline = Baseline(predicted, _precision_of(output), epsilon)
        if wanted is Wanted.DECISIONS and method == "predict_proba":
            return self._with_own_decisions(model, baseline)
        return model, baseline

    def _class_columns(
        self, output: Output, kind: Kind, wanted: Wanted
    ) -> dict[Hashable, Hashable] | None:
        """Match columns of probabilities to the classes by name, if they are named after them."""
        is_function = kind is Kind.FUNCTION and wanted is not Wanted.ANYTHING
        if not (is_function or kind is Kind.CLASSIFIER) or len(output.names or ()) < 2:
            return None
        if self._classes is not None:
            columns = output.class_columns(np.asarray(self._classes).tolist())
            if not columns or len(columns) != len(self._classes):
                return None
            # Names such as 0, 1 and 2 in that order are positions, whatever the classes are.
            is_numbered = [columns.get(name) for name in output.names or ()] == [
                *range(len(columns))
            ]
            return None if is_numbered else columns
        if self._y is None or self._y.ndim > 1:
            return None
        return output.class_columns(np.unique(self._y).tolist())

    def _method(self, wanted: Wanted, responses: Sequence[str]) -> str:
        method = main_method(self._estimator)
        if wanted is not Wanted.SCORES:
            return method
        # For more classes, what its columns mean depends on the model.
        is_binary = self._classes is not None and len(self._classes) == 2
        has_margins = is_binary and self._library.has_method(self._estimator, "decision_function")
        if tuple(responses) == ("decision_function",) and not has_margins:
            raise ValueError(
                "loss is a scorer that asks for decision_function, which needs a classifier of two "
                "classes that has one. Give it response_method='predict_proba'."
            )
        if not has_margins:
            return method
        if method != "predict_proba" or tuple(responses) == ("decision_function",):
            return "decision_function"
        # A scorer that takes either gets the probabilities, unless they order the rows otherwise.
        prefers_margins = tuple(responses[:1]) == ("decision_function",)
        return "decision_function" if prefers_margins and not self._rank_alike() else method

    def _rank_alike(self) -> bool:
        margins, probabilities = (
            stats.rankdata(self._call(method)[0].values.reshape(self._table.n_rows, -1)[:, -1])
            for method in ("decision_function", "predict_proba")
        )
        return bool(
            np.sum((margins - probabilities) ** 2) <= _RANK_NOISE * margins.var() * len(margins)
        )

    def _call(self, method: str) -> tuple[Output, bool]:
        if method not in self._calls:
            copy = self._table.copy()
            output = _first_output(self._estimator, method, copy)
            self._calls[method] = output, not self._table.equals(copy)
        return self._calls[method]

    def _with_own_decisions(self, model: Model, baseline: Baseline) -> tuple[Model, Baseline]:
        """Score the labels of `predict` instead, if they are not the most probable classes."""
        if self._library.has_method(self._estimator, "predict"):
            deciding = replace(model, method="predict", gives_labels=True, names=None)
            output = self._call("predict")[0].values
            # Some models' `predict` gives no labels at all.
            with suppress(ValueError):
                decided = deciding.as_matrix(output, self._table.n_rows)
                differs = (most_probable(decided) != most_probable(baseline.predicted)).any()
                final = final_model(self._estimator)
                has_threshold = library_of(final).has_threshold(final)
                if differs or has_threshold or self._differ_when_shuffled(model, deciding):
                    return deciding, Baseline(decided, np.float64)
        return model, baseline

    def _differ_when_shuffled(self, *models: Model) -> bool:
        """Compare two readings where draws will go. Well-separated test rows may all agree."""
        table, rng = self._table, np.random.default_rng(0)
        rows = rng.integers(table.n_rows, size=min(_SHUFFLED_ROWS, table.batch_rows))
        columns = np.flatnonzero(~table.columns.has_form("other"))
        columns = columns[:: stride(len(columns), min(table.columns.capacity, _SHUFFLED_COLUMNS))]
        cells = rng.permuted(table.columns.take(rows)[columns].astype(float), axis=1)
        expansion, writes = table.expand(rows, 1), Writes(np.zeros_like(columns), columns, cells)
        chosen = []
        for model in models:
            X = expansion.replaced(1, writes, private=True)
            try:
                chosen.append(most_probable(model.as_matrix(model.call(X), len(rows))))
            except Exception:
                # A model may refuse rows that cannot occur, or another number of rows.
                return False
        return not np.array_equal(chosen[0], chosen[1])


def regresses_probability(estimator: Any) -> bool:
    """Tell whether a regressor has a logit link, so that it predicts a probability."""
    link = objective_of(final_model(estimator)).link
    return link is not None and link.name == "logit"


def _first_output(estimator: Any, method: str, native: Any) -> Output:
    with noting(
        f"Raised by the model on X, given to it as {type(native).__name__}. If it takes or "
        "returns another type, such as a tensor, pass a function that converts them."
    ):
        values, names = Output.of(call(estimator, method, native))
    # The values may be a view of a buffer that the model will rewrite.
    return Output(values.copy(), names)


def _is_multi_label(y: Array, output: Array) -> bool:
    """Tell whether y marks several classes in a row, and the output is not spread over classes."""
    if y.ndim != 2 or output.shape != y.shape or output.dtype.kind != "f" or is_one_hot(y):
        return False
    return not np.allclose(output.sum(axis=1), 1, atol=1e-3)


def _as_classes(labels: Sequence[Hashable]) -> Array:
    """Make an array of labels, without turning any numbers among them into text."""
    return np.array(labels, dtype=None if len(set(map(type, labels))) == 1 else object)


def _is_read_as_classes(output: Array, y: Array, wanted: Wanted) -> bool:
    if output.size and isinstance(output.item(0), str):
        return True
    if wanted is not Wanted.SUITABLE:
        return wanted is not Wanted.ANYTHING
    # Against one label a row, several outputs that add up to 1 can only be probabilities.
    is_wide = y.ndim == 1 and output.ndim == 2 and output.shape[1] > 1 and output.dtype.kind == "f"
    return is_wide and output.min() >= 0 and np.allclose(output.sum(axis=1), 1, atol=1e-3)


def _are_labels(output: Array, y: Array, wanted: Wanted) -> bool:
    """Tell whether one column of output holds labels, or the probability of the second class."""
    if output.size != len(np.atleast_1d(output)):
        return False
    if wanted is Wanted.SCORES:
        return output.dtype.kind not in "fiub"
    if output.dtype.kind != "f":
        return True
    found = set(output.ravel().tolist())
    labels = set(y.tolist() if y.ndim == 1 else range(len(y[0])))
    if output.min() < 0 or output.max() > 1:
        return found <= labels or bool((output % 1 == 0).all())
    # For the labels 0 and 1, both readings give the same decisions.
    return wanted is Wanted.DECISIONS and found <= labels and not labels <= {0, 1}


def _classes_of(y: Array, output: Array, gives_labels: bool) -> Array:
    """Infer the classes of a model that does not list them."""
    labels = np.arange(y.shape[1]) if y.ndim == 2 else np.unique(y)
    if gives_labels:
        if y.ndim == 1 and set(labels.tolist()).isdisjoint(output.ravel().tolist()):
            raise ValueError(
                f"The model returned labels such as {output.item(0)!r}, none of which y holds: it "
                f"has {y.item(0)!r}. Make the model return the labels of y, or probabilities."
            )
        return labels
    positions = np.arange(max(output.shape[1] if output.ndim == 2 else 1, 2))
    return positions if set(labels.tolist()) <= set(positions.tolist()) else labels


def _precision_of(output: Array) -> type:
    if output.dtype.kind != "f":
        return np.float64
    if output.dtype.itemsize < 8:
        return np.float32
    # float32 results that were merely widened, as many wrappers do. Round numbers prove nothing.
    with np.errstate(over="ignore"):
        narrowed = output.astype(np.float32)
    uses_last_bits = (narrowed.view(np.uint32) & 1).any() and (output % 1 != 0).any()
    return np.float32 if uses_last_bits and (narrowed == output).all() else np.float64
