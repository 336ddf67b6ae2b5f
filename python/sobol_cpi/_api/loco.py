"""`LOCO`, the method that refits the model without each feature."""

from dataclasses import dataclass

from .._data.data import Data
from .._data.table import Table
from .._docstrings import documented
from .._inference.folds import FoldResult
from .._inference.tests import REFIT_TESTS
from .._loco import Refits, on_disjoint_halves, refit_without_each, score_refits
from .._models.copies import refittable
from .._results.combine import combine
from .._results.result import ImportanceResult
from .._runtime.messages import check_flag
from .._test_set import open_test_sets
from .base import Method, offered_tests
from .folds import Folds
from .inputs import Options, Training, fit_model


@dataclass(frozen=True)
class _LocoOptions(Options):
    split: bool


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class LOCO(Method[ImportanceResult]):
    """Leave one covariate out: the loss of a refit without the feature, less the full model's.

    `fit` needs `y_train`. It fits a copy of the estimator on all columns, and again without each
    feature, always with the same `fit_params`. If the estimator was fitted already and that copy
    predicts differently, a warning says so. Where the fit may refer to columns by name or
    position, the feature is held constant instead of being dropped.

    Parameters
    ----------
    estimator : scikit-learn-style estimator
        It is copied, and never changed.
    split : bool, default=False
        Take the two losses on disjoint halves of the test rows (LOCO-W), which keeps the variance
        from vanishing under the null [1]_.
    {loss}
    {losses}
    test : {"z", "wilcoxon", "sign"}, optional
        The test behind `pvalue`, `select`, ``print``, `plot` and `to_frame`. By default "z" with
        the square-root correction, which is safe and weak: see `correction` in
        `ImportanceResult.select`. The others are not exact, and not offered with `split`.
    {features}
    {running}

    See Also
    --------
    SobolCPI : Estimates the same index without refitting.

    References
    ----------
    {paper}

    Examples
    --------
    >>> from sobol_cpi import LOCO, datasets
    >>> from sklearn.linear_model import LinearRegression
    >>> X, y, *_ = datasets.make_linear(2000, 5, n_active=1, random_state=0)
    >>> method = LOCO(LinearRegression(), random_state=0).fit(X[:1000], y[:1000])
    >>> result = method.importance(X[1000:], y[1000:])
    >>> len(result.select(fwer=0.01))
    1
    """

    split: bool = False
    test: str | None = None

    def _options(self) -> _LocoOptions:
        split = check_flag("split", self.split)
        refittable(self.estimator, "LOCO")
        tests = offered_tests(self.test, ["z"] if split else ["z", *REFIT_TESTS], default="z")
        return _LocoOptions(
            **self._shared_options("LOCO-W" if split else "LOCO", tests, refits=True), split=split
        )

    def _fit(self, options: _LocoOptions, training: Training, passed: Table) -> Refits:
        return _refit(options, training)

    def _importance(self, options: _LocoOptions, fitted: Refits, test: Data) -> ImportanceResult:
        model = fitted.model
        return combine(
            _score(options, fitted, test), test, model.schema, model.seed, options.method
        )

    def _cross_importance(self, options: _LocoOptions, folds: Folds) -> ImportanceResult:
        results = [result for own in folds.map(_refit_and_score, options) for result in own]
        return combine(results, folds.tested, folds.schema, folds.seed, options.method)


def _refit(options: _LocoOptions, training: Training) -> Refits:
    return refit_without_each(
        fit_model(options, training), training.data, training.fit_params, options.settings
    )


def _score(options: _LocoOptions, refits: Refits, test: Data) -> list[FoldResult]:
    # LOCO makes no draws, so a shortcut would be of no use to it.
    plain, results = options.settings.without_shortcuts(), []
    for test_set in open_test_sets(refits.model, test, options.metrics, plain):
        results += score_refits(test_set, refits, plain)
    return (
        [on_disjoint_halves(one, refits.model.seed) for one in results]
        if options.split
        else results
    )


def _refit_and_score(options: _LocoOptions, training: Training, test: Data) -> list[FoldResult]:
    return _score(options, _refit(options, training), test)
