"""`explain`: what drives a fitted model, by how much, and which way."""

from dataclasses import replace
from typing import Any

from .._data.data import RowArguments
from .._docstrings import documented
from .._explaining.knots import CurveInputs
from .._explaining.players import choose_players
from .._explaining.sample import Sample
from .._explaining.shares import SegmentShares, find_shares
from .._losses.metrics import WITHOUT_Y
from .._results.combine import combine_quietly
from .._results.explanation import Explanation
from .._results.report import Report, RowFindings
from .._runtime.messages import warn
from .._runtime.parallel import serial_blas, using_threads
from .._test_set import open_test_sets
from .conditional import ResamplingOptions, SobolCPI, score_test_set, with_sampler
from .inputs import open_for_model, read_one_call


@documented
def explain(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    X_train: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    time: Any = None,
    offset: Any = None,
    **options: Any,
) -> Explanation:
    """What drives a fitted model, by how much, and which way.

    Each feature gets a share of what the model explains: its Shapley effect [1]_. It also gets what
    it tells alone, what only it tells (Sobol-CPI, with a p-value), and the curve of its effect.

    Parameters
    ----------
    estimator : fitted estimator, object with ``predict``, or function of X
        It is never changed.
    X : array, sparse matrix or data frame of shape (n_rows, n_columns)
        Test rows, which the model was not fitted on.
    y : array-like of shape (n_rows,) or (n_rows, n_outputs), optional
        Without it, the predictions themselves are explained, and there are no p-values.
    X_train : table of shape (n_training_rows, n_columns), optional
        Rows from which to learn how the columns go together. Without them that is cross-fitted
        within `X`, which is slower and less accurate.
    {rows}
    **options
        Any option of `SobolCPI`, such as `loss` or `random_state`. There is one loss, and the
        default test is "rank". Groups in `features` must not overlap.

    Returns
    -------
    Explanation
        The shares, the curves, and a page that shows them.

    Raises
    ------
    ValueError
        If the estimator is not fitted, or the tables, y or an option do not fit.
    MemoryError
        If the job cannot fit in memory.

    See Also
    --------
    conditional_importance : Only what each feature adds to all the others.

    References
    ----------
    .. [1] A. B. Owen, "Sobol' indices and Shapley value", SIAM/ASA Journal on Uncertainty
       Quantification, 2014.

    Examples
    --------
    >>> from sobol_cpi import datasets, explain
    >>> X, *_ = datasets.make_linear(2000, 3, rho=0.0, random_state=0)
    >>> report = explain(lambda X: 3 * X[:, 0] - X[:, 1], X, random_state=0)
    >>> report.share.round(1).clip(0).tolist(), report.direction
    ([0.9, 0.1, 0.0], ['rises', 'falls', 'flat'])
    """
    checked = _checked_options(estimator, options, has_y=y is not None)
    settings = checked.settings
    with using_threads(settings.threads):
        table = open_for_model(checked, X, "X")
        by_row = RowArguments(sample_weight, groups, time, offset)
        model, train, test = read_one_call(checked, table, y, X_train, by_row, needs_y=False)
        (test_set,) = open_test_sets(model, test, checked.metrics, settings)

        sample = Sample.of(test_set, model.schema, train)
        # The products are small, and BLAS's threads would go on spinning beside Rust's.
        with serial_blas():
            players = choose_players(sample, model.schema)
            shares = find_shares(sample, players, model.seed, settings)

        # Sobol-CPI runs on the players, and leaves some draws for the curves. Without y it has no
        # check to tell it of drift, so it then learns from the same rows as the shares did.
        model = model._replace(schema=replace(model.schema, features=players.drawn))
        learns_within = y is None and sample.has_drifted and bool(sample.reason)
        fitted = with_sampler(checked, model, None if learns_within else train, test)
        curves = CurveInputs(test_set.data, model.schema, sample, players)
        (fold,) = score_test_set(checked, fitted, test_set, curves.keeping)
        # The columns of a one-hot set have shares and name their stand-ins, so need no warning.
        fold = replace(fold, one_hot_sets=())
        unique, warnings = combine_quietly([fold], test, model.schema, model.seed, checked.method)
        drawn = list(map(curves.drawn, players.drawn, fold.draws, fold.diagnostics))
        findings = RowFindings(unique, shares, drawn, curves.rows)
        by_segment = SegmentShares.of(shares, sample, players, model.seed, settings)
        report = Report.of(test_set, model.schema, sample, players, findings, by_segment, warnings)
    for message in report.warnings:
        warn(message)
    return Explanation(report)


def _checked_options(estimator: Any, options: dict[str, Any], *, has_y: bool) -> ResamplingOptions:
    options = options | {"test": options.get("test") or "rank"}
    checked = SobolCPI(estimator, **options)._options()
    if len(checked.metrics) > 1:
        raise ValueError("explain takes one loss. Call it once for each.")
    if has_y:
        return checked
    if checked.metrics[0].kind is not None:
        raise ValueError(
            "loss needs y. Pass y, or leave out loss to explain the predictions themselves."
        )
    return replace(checked, metrics=[WITHOUT_Y], method=replace(checked.method, tests=()))
