"""The entries that the docstrings of several methods share. A line `{name}` stands for one."""

import re
import textwrap
from typing import Any, TypeVar

_Documented = TypeVar("_Documented", bound=Any)

_ENTRIES = {
    "estimator": """
estimator : estimator, object with ``predict``, or function of X
    A fitted one is used as it is. An unfitted one is cloned and fitted by `fit`.""",
    "n_cal": """
n_cal : int, default=10
    Draws for each row, at most 10,000. The bias of a finite number is removed for squared
    error, R² and the Brier score; for any other loss it falls as `n_cal` grows.""",
    "sampler": """
sampler : {"auto", "ridge", "lasso", "gaussian"}, regressor or Sampler, default="auto"
    How a feature is drawn. "auto" checks each fit, and turns nonlinear where needed.""",
    "loss": """
loss : str, scorer or function, default="auto"
    "squared_error", "absolute_error", "brier", "log_loss" or "zero_one"; a scikit-learn scorer
    name, scorer or metric function, such as "roc_auc", "balanced_accuracy", "r2" or
    ``partial(mean_pinball_loss, alpha=0.9)``; or ``f(y_true, y_pred)`` giving one loss a row.
    A score becomes the loss 1 - score. "auto" is squared error, the Brier score for a
    classifier, and the 0-1 loss for one without ``predict_proba``.""",
    "losses": """
    A list, or a dict by name, gives a result for each in `by_loss`. The first leads.""",
    "test": """
test : {"wilcoxon", "rank", "sign", "z"}, optional
    The test behind `pvalue`, `select`, ``print``, `plot` and `to_frame`. By default Wilcoxon's,
    as in the paper. "rank" uses all draws: it finds more, and depends less on the seed.""",
    "features": """
features : list or dict, optional
    Names or positions of the columns to score, or named groups, which may overlap.""",
    "running": """
feature_types : dict, optional
    From column to "continuous", "ordinal" or "categorical", in place of the inferred kind.
engine : {"auto", "predict", "numpy"}, default="auto"
    Rust with exact model shortcuts, Rust without them, or the numpy reference.
n_threads : int, optional
    Threads of the Rust core. By default, every core that the process may use.
n_jobs : int, optional
    joblib workers for model calls and refits.
random_state : int, Generator or RandomState, optional
    One seed gives one answer, whatever the threads, workers and engine.
progress : "auto" or bool, default="auto"
    "auto" shows a bar after two seconds, in a terminal or a notebook.""",
    "fitted": """
estimator : fitted estimator, object with ``predict``, or function of X
    It is never changed.
X : array, sparse matrix or data frame of shape (n_rows, n_columns)
    Test rows, which the model was not fitted on.
y : array-like of shape (n_rows,) or (n_rows, n_outputs)
    Matched to the rows by position.""",
    "rows": """
sample_weight : array-like of shape (n_rows,), optional
    Non-negative weights of the rows in the scoring. Rows of weight 0 are left out.
groups : array-like of shape (n_rows,), optional
    Rows with one label, such as a customer's, are not independent. Tests and standard errors
    then count groups, not rows.
time : array-like of shape (n_rows,), optional
    A date or a number for each row, if the rows form a series. Tests and standard errors then
    allow for the serial dependence that they measure. Several rows may share a time.
offset : array-like of shape (n_rows,), optional
    What the model adds to each row's score on its link scale, such as the log of an exposure.
    Features are drawn given the offset, which is never scored itself.""",
    "gaussian": """
n_samples, n_features : int
    The shape of X.
rho : float, default=0.6
    The correlation of neighbouring columns.
random_state : int, Generator or RandomState, optional
    Seeds all that is drawn.""",
    "dataset": """
Returns
-------
X : ndarray of shape (n_samples, n_features)
    Standard normal columns.
y : ndarray of shape (n_samples,)
    The target.
true_importance : ndarray of shape (n_features,)
    The total Sobol indices, for squared error.
function : function of X
    It gives y without its noise.

Raises
------
ValueError
    If an argument is out of range.

References
----------
Reyero Lobo, Neuvial and Thirion, arXiv:2501.17520.""",
    "paper": """
.. [1] A. Reyero Lobo, P. Neuvial and B. Thirion, "Conditional Feature Importance revisited:
   Double Robustness, Efficiency and Inference", arXiv:2501.17520.""",
    "hierarchies": """
.. [1] N. Meinshausen, "Hierarchical testing of variable importance", Biometrika, 2008.
.. [2] A. R. Lundborg, I. Kim, R. D. Shah and R. J. Samworth, "The projected covariance measure
   for assumption-lean variable significance testing", Annals of Statistics, 2024.""",
}


def documented(member: _Documented) -> _Documented:
    def entry(line: re.Match[str]) -> str:
        return textwrap.indent(_ENTRIES[line[2]].lstrip("\n"), line[1])

    # There are no docstrings under `python -OO`.
    if member.__doc__:
        member.__doc__ = re.sub(r"(?m)^( *)\{(\w+)\}$", entry, member.__doc__)
    return member
