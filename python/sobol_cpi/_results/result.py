"""`ImportanceResult`, which holds the importances of single features or groups, and their tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.schema import Schema, column_lists, names_of
from .._inference.checks import OVERTURNED
from .._inference.equality import Ratios, RowValues
from .._inference.folds import PooledResult
from .._inference.tests import ADJUSTMENTS, TESTS, adjusted
from .._runtime.messages import check_choice, check_fraction, check_size, is_number, listing, warn
from .._types import Array, Bools, Floats, Ints
from . import plots
from .common import details, overview, pandas, without_nan
from .segments import split_by
from .stored import FORMAT, comparison_entry
from .summary import Summary, as_listing

_EXPONENTS = {"none": None, "sqrt": 0.5, "linear": 1.0, "quadratic": 2.0}
MARKED_FDR = 0.05
_USEFUL_GAIN = 0.05


@dataclass(frozen=True)
class MethodInfo:
    """Which method was run."""

    class_name: str
    title: str
    # The tests on offer, the default first.
    tests: tuple[str, ...]
    # Whether the losses are those of refitted models, not of draws.
    refits: bool
    # Whether the user chose another sampler than "auto".
    has_chosen_sampler: bool

    def warn_if_inexact(self, test: str) -> None:
        if self.refits and test != "z":
            warn(
                f"The {test!r} test is not exact for {self.title}: the losses of two fitted "
                "models are not exchangeable. Prefer the 'z' test."
            )


@dataclass(frozen=True)
class Heading:
    """What was scored, and by which method."""

    method: MethodInfo
    names: tuple[str, ...]
    kinds: Sequence[str]
    unscored: Sequence[str]
    # Whether there are several features, which hold all columns between them.
    covers_table: bool

    @classmethod
    def of(cls, method: MethodInfo, schema: Schema) -> "Heading":
        own = column_lists(schema.features)
        firsts = np.array(schema.kinds, dtype=object)[own.items[own.offsets[:-1]]]
        kinds = np.where(own.sizes == 1, firsts, "group").tolist()
        n_scored = np.count_nonzero(np.bincount(own.items))
        covers_table = len(kinds) > 1 and n_scored == len(schema.labels) - len(schema.unscored)
        return cls(method, names_of(schema.features), kinds, schema.unscored, bool(covers_table))


class ImportanceResult:
    """Importances, their uncertainty and their tests.

    Immutable, and made by the methods. Arrays follow the order of `feature_names`, and no member
    calls the model again. ``print`` shows a table, and so does a notebook.

    Attributes
    ----------
    feature_names : list of str
    importance, std_error, normalized, pvalue : ndarray of shape (n_features,)
    baseline_loss : float
    loss_differences : ndarray of shape (n_rows, n_features)
    by_loss : dict from str to ImportanceResult
    diagnostics : dict

    Examples
    --------
    >>> from sobol_cpi import conditional_importance, datasets
    >>> X, y, _, function = datasets.make_nonlinear(2000, 6, random_state=0)
    >>> losses = ["r2", "absolute_error"]
    >>> result = conditional_importance(function, X, y, loss=losses, test="rank", random_state=0)
    >>> len(result.by_loss["absolute_error"].select(fdr=0.1))
    5
    """

    __slots__ = ("_by_loss", "_heading", "_key", "_pooled")

    def __init__(self, heading: Heading, by_loss: Mapping[str, PooledResult], loss: str) -> None:
        self._heading, self._by_loss = heading, by_loss
        self._key, self._pooled = loss, by_loss[loss]

    @property
    def by_loss(self) -> dict[str, "ImportanceResult"]:
        """A new dict with the result under each loss, by its name or its key in `loss`."""
        return {
            key: self
            if own is self._pooled
            else ImportanceResult(self._heading, self._by_loss, key)
            for key, own in self._by_loss.items()
        }

    @property
    def feature_names(self) -> list[str]:
        """Column or group names, else ``x0``, ``x1``, ..."""
        return list(self._heading.names)

    @property
    def importance(self) -> Floats:
        """The rise of the loss, or the fall of the score, without each feature."""
        return frozen(self._pooled.differences.mean)

    @property
    def std_error(self) -> Floats:
        """The standard error of `importance` over test rows or groups, with no correction."""
        return frozen(self._pooled.differences.std_error)

    @property
    def baseline_loss(self) -> float:
        """The model's loss on the test rows as they are. For a score, it is 1 - score."""
        return self._pooled.baseline_loss

    @property
    def pvalue(self) -> Floats:
        """The unadjusted p-values of the method's `test`. They are NaN for PFI, which has none."""
        return frozen(self.test())

    @property
    def normalized(self) -> Floats:
        """`importance` as a share of the best constant prediction's loss (NaN if that is 0)."""
        return frozen(self._pooled.normalized)

    @property
    def loss_differences(self) -> Floats:
        """The loss difference of each row and feature. Its (weighted) means are `importance`.

        The matrix is dense, and is built when it is first asked for.
        """
        return frozen(self._pooled.differences.dense).T

    @property
    def diagnostics(self) -> dict[str, Any]:
        """How the numbers were found, as a new dict.

        ``route`` and ``reason`` tell how the predictions were made. ``loss`` names the loss, and
        ``unscored`` the columns that could not be scored. ``features`` gives each one's ``kind``,
        its ``sampler``, the share ``explained`` by the other columns, whether the fit is
        ``doubtful``, and a ``note``.
        """
        heading, entries = self._heading, self._pooled.diagnostics
        return overview([self._pooled], heading.unscored) | {
            "features": {
                name: {"kind": kind, **entry.as_dict()}
                for name, kind, entry in zip(heading.names, heading.kinds, entries, strict=True)
            },
        }

    def test(
        self,
        name: str | None = None,
        *,
        adjust: str | None = None,
        correction: str | float = "sqrt",
        c: float | None = None,
        variance: str = "sample",
    ) -> Floats:
        """One-sided p-values for "this feature adds nothing, given the others".

        Parameters
        ----------
        name : {"wilcoxon", "sign", "rank", "z"}, optional
            By default, the test behind `pvalue`.
        adjust : {"bh", "by", "holm", "bonferroni"}, optional
            Adjustment for testing all features at once.
        correction : {"none", "sqrt", "linear", "quadratic"} or float, default="sqrt"
            For "z": the exponent in ``std_error + c / n**exponent``.
        c : float, optional
            For "z": by default the loss of the best constant prediction.
        variance : {"sample", "bootstrap"}, default="sample"
            For "z": how the standard error is estimated.

        Returns
        -------
        ndarray of shape (n_features,)
            1 for a feature that changes no row's loss.

        Raises
        ------
        ValueError
            If the method does not offer this test, or an option is unknown.

        Examples
        --------
        >>> from sobol_cpi import conditional_importance, datasets
        >>> X, y, _, function = datasets.make_nonlinear(2000, 6, random_state=0)
        >>> result = conditional_importance(function, X, y, random_state=0)
        >>> (result.test("rank", adjust="holm") < 0.05).tolist()
        [True, True, True, True, True, False]
        """
        exponent, offered = _checked_exponent(correction, c), self._heading.method.tests
        bootstrap = check_choice("variance", variance, ("sample", "bootstrap")) == "bootstrap"
        if adjust is not None:
            check_choice("adjust", adjust, ADJUSTMENTS, also="None")
        if name is None and not offered:
            return np.full(len(self._heading.names), np.nan)
        name = self._checked_test(offered[0] if name is None else name)
        if name == "z":
            # Only refits may take the rows of all folds as one sample.
            pooled = self._pooled
            samples = (
                [pooled.differences] if self._heading.method.refits else pooled.fold_differences
            )
            pvalues = pooled.z_pvalues(samples, exponent, c, bootstrap)
        else:
            pvalues = self._pooled.pvalues(name)
        return pvalues if adjust is None else adjusted(pvalues, adjust)

    def _checked_test(self, name: Any) -> str:
        method, offered = self._heading.method.title, self._heading.method.tests
        check_choice("The test's name", name, [*TESTS, "z"], also="None")
        if not offered:
            raise ValueError(f"{method} has no valid test. For p-values, use SobolCPI or CPI.")
        if name not in offered:
            raise ValueError(
                f"The {name!r} test does not apply to {method}. Use {listing(offered)}."
            )
        # Of the default, the user was warned when the result was made.
        if name != offered[0]:
            self._heading.method.warn_if_inexact(name)
        return str(name)

    def confidence_interval(
        self, level: float = 0.95, *, correction: str | float = "linear", c: float | None = None
    ) -> tuple[Floats, Floats]:
        """Two-sided intervals for `importance`, over the sampling of the test rows.

        Under any loss but the squared error, R² and the Brier score, the lower end for `SobolCPI`
        also allows for the bias of a finite `n_cal`.

        Parameters
        ----------
        level : float, default=0.95
            The chance that each interval covers its value.
        correction : {"none", "sqrt", "linear", "quadratic"} or float, default="linear"
            The exponent in ``std_error + c / n**exponent``, where n counts rows, also under groups.
        c : float, optional
            By default the loss of the best constant prediction.

        Returns
        -------
        low, high : ndarray of shape (n_features,)
            The two ends.

        Raises
        ------
        ValueError
            If `level` is not between 0 and 1, or the correction is unknown.

        Examples
        --------
        >>> from sobol_cpi import conditional_importance, datasets
        >>> X, y, _, function = datasets.make_nonlinear(2000, 6, random_state=0)
        >>> result = conditional_importance(function, X, y, random_state=0)
        >>> low, high = result.confidence_interval(0.9)
        >>> int((low > 0).sum())
        5
        """
        level = check_fraction("level", level)
        return self._pooled.confidence_interval(level, _checked_exponent(correction, c), c)

    def select(
        self,
        *,
        fdr: float | None = None,
        fwer: float | None = None,
        test: str | None = None,
        correction: str | float = "sqrt",
        c: float | None = None,
        min_importance: float | None = None,
    ) -> list[str]:
        """The features that matter, most important first. Give one of `fdr` and `fwer`.

        Parameters
        ----------
        fdr : float, optional
            False discovery rate, by Benjamini-Hochberg, which tolerates independent or positively
            dependent p-values. For any dependence, threshold ``test(adjust="by")``.
        fwer : float, optional
            Chance of any false discovery, by Holm, which tolerates any dependence.
        test : {"wilcoxon", "sign", "rank", "z"}, optional
            By default, the test behind `pvalue`.
        correction : {"none", "sqrt", "linear", "quadratic"} or float, default="sqrt"
            For "z": the exponent in ``std_error + c / n**exponent``.
        c : float, optional
            For "z": by default the loss of the best constant prediction.
        min_importance : float, optional
            Keep only the features whose `importance` is shown to exceed this, in units of the loss.
            One that is worth no more then counts as a false discovery.

        Returns
        -------
        list of str
            Some of `feature_names`.

        Raises
        ------
        ValueError
            Unless exactly one of `fdr` and `fwer` is given, or if the method has no such test.

        Examples
        --------
        >>> from sobol_cpi import conditional_importance, datasets
        >>> X, y, _, function = datasets.make_nonlinear(2000, 6, random_state=0)
        >>> result = conditional_importance(function, X, y, random_state=0)
        >>> sorted(result.select(fwer=0.05))
        ['x0', 'x1', 'x2', 'x3', 'x4']
        """
        level, adjust = checked_level(fdr, fwer)
        name = next(iter(self._heading.method.tests), "z") if test is None else test
        pvalues = self.test(name, correction=correction, c=c)
        if min_importance is not None:
            least = check_size("min_importance", min_importance)
            pvalues = np.maximum(pvalues, self._pooled.pvalues_above(least))
        is_selected = adjusted(pvalues, adjust) <= level
        order = np.argsort(-self.importance, kind="stable")
        return [self._heading.names[feature] for feature in order[is_selected[order]]]

    def split(self, labels: Any) -> dict[Any, "ImportanceResult"]:
        """The result on each segment of the test rows, without calling the model.

        A feature is still scored given all the others, and the rows keep their weights, groups and
        times. `normalized` refers to the segment's own best constant.

        Parameters
        ----------
        labels : array-like of shape (n_rows,)
            The segment of each row of X, such as its region or its month.

        Returns
        -------
        dict from label to ImportanceResult
            Sorted by label, or in the order of categories. Pass it to `compare`.

        Raises
        ------
        ValueError
            If a label is missing, or the loss is not a mean over rows, as the AUC is not.

        Examples
        --------
        >>> from sobol_cpi import conditional_importance, datasets
        >>> X, y, _, function = datasets.make_nonlinear(2000, 6, random_state=0)
        >>> result = conditional_importance(function, X, y, random_state=0)
        >>> list(result.split(["east", "west"] * 1000))
        ['east', 'west']
        """
        segments = split_by(labels, self._pooled, self._take)
        if left_out := [k for k, own in self._by_loss.items() if own.rows.loss.obstacle_to_split]:
            warn(f"The loss {listing(left_out)} cannot be split, so the segments do not have it.")
        return segments

    def _take(self, places: Ints) -> "ImportanceResult":
        by_loss = {
            key: own.take(places)
            for key, own in self._by_loss.items()
            if not own.rows.loss.obstacle_to_split
        }
        return ImportanceResult(self._heading, by_loss, self._key)

    def _columns(self) -> dict[str, Floats]:
        low, high = self.confidence_interval()
        return {
            "importance": self.importance,
            "std_error": self.std_error,
            "ci_low": low,
            "ci_high": high,
            "normalized": self.normalized,
            "pvalue": self.pvalue,
        }

    def to_frame(self) -> Any:
        """A row for each feature, in the order of `feature_names`.

        Returns
        -------
        pandas.DataFrame of shape (n_features, 6)
            The columns are ``importance``, ``std_error``, the 95% interval ``ci_low`` and
            ``ci_high``, ``normalized`` and ``pvalue``.

        Raises
        ------
        ImportError
            If pandas is not installed.

        Examples
        --------
        >>> from sobol_cpi import conditional_importance, datasets
        >>> X, y, _, function = datasets.make_nonlinear(2000, 6, random_state=0)
        >>> result = conditional_importance(function, X, y, random_state=0)
        >>> result.to_frame().shape
        (6, 6)
        """
        pd = pandas()
        return pd.DataFrame(self._columns(), index=pd.Index(self.feature_names, name="feature"))

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON: NaN becomes None.

        Returns
        -------
        dict
            The columns of `to_frame` as lists, with ``method``, ``feature_names``,
            ``baseline_loss`` and ``diagnostics``. ``format_version`` and ``comparison`` let
            `compare` read it, also in later releases.

        Examples
        --------
        >>> from sobol_cpi import conditional_importance, datasets
        >>> X, y, _, function = datasets.make_nonlinear(2000, 6, random_state=0)
        >>> result = conditional_importance(function, X, y, random_state=0)
        >>> result.to_dict()["method"]
        'Sobol-CPI(10)'
        """
        plain = {name: values.tolist() for name, values in self._columns().items()}
        head = {"method": self._heading.method.title, "feature_names": self.feature_names}
        tail = {"baseline_loss": self.baseline_loss, "diagnostics": self.diagnostics}
        return without_nan(
            head | plain | tail | FORMAT | comparison_entry(self._pooled, self._ratios())
        )

    def _ratios(self) -> Ratios:
        return Ratios.of(self._pooled.differences, self._pooled)

    def _row_values(self) -> RowValues:
        return RowValues(self._pooled.differences, self._pooled, np.zeros(len(self._heading.names)))

    def plot(self, ax: Any = None, top: int | None = 20) -> Any:
        """Draw the largest importances, with a standard error to each side.

        Discoveries at a false discovery rate of 5% are filled in, and doubtful p-values are marked.
        A feature that other columns nearly determine has their names beside its own.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, a new figure is made.
        top : int or None, default=20
            How many features to show; None is all. Those that have no room for a name share a band.

        Returns
        -------
        matplotlib Figure
            It holds the axes.

        Raises
        ------
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> from sobol_cpi import conditional_importance, datasets
        >>> X, y, _, function = datasets.make_nonlinear(2000, 6, random_state=0)
        >>> result = conditional_importance(function, X, y, random_state=0)
        >>> figure = result.plot(top=5)
        """
        return plots.draw([self._summary()], ax, top)

    def _summary(self) -> Summary:
        heading, pooled = self._heading, self._pooled
        return Summary(
            heading.method.title,
            pooled.loss,
            details(pooled),
            next(iter(heading.method.tests), None),
            MARKED_FDR,
            heading.names,
            self._columns(),
            self.test(adjust="bh") <= MARKED_FDR,
            doubtful(pooled),
            np.array([OVERTURNED in entry.note for entry in pooled.diagnostics]),
            [entry.stand_ins for entry in pooled.diagnostics],
            self._share_accounted_for(),
            [key for key, own in self._by_loss.items() if own is not pooled],
            pooled.has_offset,
        )

    def _share_accounted_for(self) -> float:
        """Divide the sum of the importances by what the model gains on a constant.

        The result is NaN if that sum means nothing, or if the gain is too small to divide by.
        """
        gain = self._pooled.constant_loss - self.baseline_loss
        is_useful = gain > _USEFUL_GAIN * abs(self._pooled.constant_loss)
        if not (self._heading.covers_table and self._heading.method.tests and is_useful):
            return np.nan
        return max(float(self.importance.sum()), 0.0) / gain

    def __repr__(self) -> str:
        return as_listing(self._summary()).text()

    def _repr_html_(self) -> str:
        return as_listing(self._summary(), width=100).html()


def checked_level(fdr: Any, fwer: Any) -> tuple[float, str]:
    """Validate the arguments of `select`. Returns the level, and the adjustment that it is for."""
    if (fdr is None) == (fwer is None):
        raise ValueError("Give exactly one of fdr and fwer, such as select(fdr=0.1).")
    if fwer is None:
        return check_fraction("fdr", fdr), "bh"
    return check_fraction("fwer", fwer), "holm"


def frozen(array: Array) -> Array:
    """Give a read-only view. Its flag cannot be set back, since its buffer is read-only too."""
    return np.asarray(array.data.toreadonly())


def doubtful(pooled: PooledResult) -> Bools:
    return np.array([entry.doubtful for entry in pooled.diagnostics])


def _checked_exponent(correction: Any, c: Any) -> float | None:
    if c is not None and not (is_number(c) and 0 <= c < np.inf):
        raise ValueError(f"c must be a non-negative number or None; got {c!r}.")
    if is_number(correction) and 0 < correction < np.inf:
        return float(correction)
    return _EXPONENTS[
        check_choice("correction", correction, _EXPONENTS, also="a positive exponent")
    ]
