"""Small seeded runs that reach every sampler family, route, loss, test, hierarchy and fold.

They use only the public interface. Models are plain functions, closed-form fits or have their
weights set by hand, so that a new release of another library does not move the numbers.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse, special
from sklearn.compose import make_column_transformer
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, RidgeClassifier
from sklearn.metrics import mean_pinball_loss, mean_tweedie_deviance
from sklearn.model_selection import RepeatedKFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeRegressor
from sobol_cpi import (
    CPI,
    LOCO,
    PFI,
    Comparison,
    Explanation,
    HierarchicalCPI,
    HierarchyResult,
    SobolCPI,
    SobolPruner,
    SobolSelector,
    compare,
    conditional_importance,
    cross_importance,
    datasets,
    explain,
    hierarchical_importance,
)

from tests.helpers import halves

# From the name of each case to a function that gives its result.
CASES = {}


def case(name, function, *arguments, **options):
    CASES[name] = partial(function, *arguments, **options)


def gaussian(rows=400, columns=5):
    X = datasets.make_linear(rows, columns, random_state=0).X
    return X, X[:, 0] + 0.5 * X[:, 1] + np.random.default_rng(0).normal(0, 1, rows)


def mixed(rows=1200):
    """Every kind of column, with look-ups, an exact sum and a full one-hot set."""
    rng = np.random.default_rng(1)
    x, z, noise = rng.normal(size=(3, rows))
    shop, side = rng.integers(12, size=rows), rng.random(rows) < 0.5
    X = pd.DataFrame(
        {
            "x": x,
            "z": z.astype(np.float32),
            "curve": x**2 + 0.5 * noise,
            "spread": np.exp(0.5 * z) * rng.normal(size=rows),
            "colour": np.array(list("rgb"))[np.digitize(x + rng.normal(size=rows), [-0.6, 0.6])],
            "postcode": pd.Categorical(np.round(12 * z + 3 * rng.normal(size=rows))),
            "count": rng.poisson(np.exp(2.5 + 0.3 * x)),
            "stars": np.digitize(z + rng.normal(size=rows), [-1, 0, 1]),
            "missing": np.where(rng.random(rows) < 0.2, np.nan, x + rng.normal(size=rows)),
            "rare": np.where(rng.random(rows) < 0.97, 0, rng.lognormal(size=rows)),
            "shop": pd.Categorical(shop),
            "rent": np.sin(shop) + (np.arange(rows) % 400 == 399),
            "left": side,
            "right": ~side,
            "constant": 1.0,
        }
    )
    return X, of_mixed(X) + rng.normal(0, 2, rows)


def of_mixed(X):
    numbers = X.drop(columns="colour").astype(float).fillna(0.5).to_numpy()
    return np.sin(numbers).sum(axis=1) + (X["colour"] == "g").to_numpy()


def of_array(X):
    X = X.toarray() if sparse.issparse(X) else X
    return np.tanh(np.nan_to_num(X[:, :6])).sum(axis=1)


def fitted(model):
    return model.fit if hasattr(model, "fit") else lambda X, y: model


def one_call(data, model, call=conditional_importance, has_training_rows=True, **options):
    X_train, y_train, X, y = halves(*data())
    X_train, model = X_train if has_training_rows else None, fitted(model)(X_train, y_train)
    return call(model, X, y, X_train=X_train, random_state=0, **options)


def two_steps(method, data, model, rows=None, **options):
    X_train, y_train, X, y = halves(*data())
    scorer = method(model, random_state=0, **options).fit(X_train, y_train)
    return scorer.importance(X, y, **rows or {})


def crossed(method, data, model, folds=None, **options):
    return cross_importance(method(model, random_state=0, **options), *data(), **folds or {})


# Samplers.


class Shrinking:
    def fit(self, X):
        self.means = X.mean(axis=0)

    def sample(self, X, columns, rng):
        return self.means[columns] + rng.normal(0, 0.8, (len(X), len(columns)))


def factors(rows, columns):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(rows, 3)) @ rng.normal(size=(3, columns))
    X += 2 * rng.normal(size=X.shape)
    return X, of_array(X) + rng.normal(size=rows)


def skewed(rows):
    X, y = gaussian(rows)
    return np.exp(X), y


def new_missing_values():
    X, y = gaussian()
    X[200::9, 1] = np.nan
    return X, y


def word_counts():
    rng = np.random.default_rng(3)
    X = sparse.csr_array(rng.poisson(0.6 / np.arange(1, 41) ** 0.8, (800, 40)).astype(float))
    return X, of_array(X) + rng.normal(0, 0.5, 800)


SAMPLERS = {name: name for name in ("auto", "ridge", "lasso", "gaussian")}
SAMPLERS |= {"regressor": LinearRegression(), "own": Shrinking()}
for way, known in {"trained": True, "cross-fitted": False}.items():
    run = partial(one_call, has_training_rows=known)
    for name, sampler in SAMPLERS.items():
        case(f"sampler {name}, {way}", run, gaussian, of_array, sampler=sampler)
    for name in ("auto", "ridge"):
        case(f"mixed table, {name}, {way}", run, mixed, of_mixed, sampler=name)
    case(f"skewed and short, {way}", run, partial(skewed, 500), of_array)
    case(f"sparse table, {way}", run, word_counts, of_array, features=range(0, 40, 3))
case("missing values in the test rows alone", one_call, new_missing_values, of_array)
for columns in (80, 4200, 8300):
    wide = partial(factors, 240, columns)
    case(f"{columns} columns", one_call, wide, of_array, features=range(6), n_cal=2)
case(
    "4200 columns, lasso",
    one_call,
    partial(factors, 240, 4200),
    of_array,
    features=[0, 1],
    sampler="lasso",
)

# Routes.


def network(X, y):
    model = MLPRegressor(hidden_layer_sizes=(6, 4)).partial_fit(X, y)
    rng = np.random.default_rng(4)
    model.coefs_ = [rng.normal(0, 0.5, layer.shape) for layer in model.coefs_]
    model.intercepts_ = [rng.normal(size=layer.shape) for layer in model.intercepts_]
    return model


def logistic(X, y):
    model = LogisticRegression().fit(X, y)
    model.coef_ = np.outer(1 + np.arange(len(model.coef_)), [0.9, 0.5, 0.1, -0.1, 0.05])
    model.intercept_ = np.zeros(len(model.coef_))
    return model


class Built:
    def __init__(self, build):
        self.fit = build


def encoded_ridge():
    encoder = make_column_transformer(
        (OneHotEncoder(), ["colour", "shop"]),
        (StandardScaler(), ["x", "curve", "count"]),
        sparse_threshold=0,
    )
    return make_pipeline(encoder, Ridge())


for name, model in {
    "linear": Ridge(),
    "trees": DecisionTreeRegressor(max_depth=4, min_samples_leaf=8, random_state=0),
    "kernel": KernelRidge(kernel="rbf"),
    "network": Built(network),
    "columns": make_pipeline(StandardScaler(), KNeighborsRegressor()),
}.items():
    case(f"route {name}", one_call, gaussian, model)
case("route linear, behind an encoder", one_call, mixed, encoded_ridge())
case("route linear, sparse", one_call, word_counts, Ridge(solver="lsqr", tol=1e-14), n_cal=2)
for engine in ("predict", "numpy"):
    case(f"engine {engine}", one_call, mixed, encoded_ridge(), engine=engine, n_cal=3)

# Losses.


def amounts():
    X, y = gaussian()
    return X, np.exp(y / 2)


def classes(*cuts):
    X, y = gaussian()
    return X, np.digitize(y, cuts)


def two_outputs():
    X, y = gaussian()
    return X, np.column_stack([y, X[:, 2] - y])


def expected_amount(X):
    return np.exp(0.5 * X[:, 0] + 0.25 * X[:, 1] + 0.05 * X[:, 3])


OF_AMOUNTS = {
    "squared": "squared_error",
    "absolute": "absolute_error",
    "r2": "r2",
    "relative": "neg_mean_absolute_percentage_error",
    "squared log": "neg_mean_squared_log_error",
    "Poisson": "neg_mean_poisson_deviance",
    "gamma": "neg_mean_gamma_deviance",
    "Tweedie": partial(mean_tweedie_deviance, power=1.5),
    "pinball": partial(mean_pinball_loss, alpha=0.8),
    "own": lambda y, predicted: np.log1p((y - predicted) ** 2),
}
OF_CLASSES = ["brier", "log_loss", "zero_one", "accuracy", "balanced_accuracy"]
WITH_A_GROUP = {"x0": [0], "x3": [3], "pair": [1, 2]}
for method in (SobolCPI, CPI):
    run, title = partial(two_steps, method, features=WITH_A_GROUP), method.__name__
    case(f"{title}, amounts", run, amounts, expected_amount, loss=OF_AMOUNTS)
    for cuts, aucs in [((0,), ["roc_auc"]), ((-1, 1), ["roc_auc_ovr", "roc_auc_ovr_weighted"])]:
        data = partial(classes, *cuts)
        model = logistic(*data())
        case(f"{title}, {len(cuts) + 1} classes", run, data, model, loss=OF_CLASSES + aucs)
case(
    "labels and scores",
    one_call,
    partial(classes, 0),
    RidgeClassifier(),
    loss=["accuracy", "roc_auc", "zero_one"],
)
case(
    "probability of one class",
    one_call,
    partial(classes, 0),
    lambda X: special.expit(X[:, 0]),
    loss="log_loss",
)
case("two outputs", one_call, two_outputs, Ridge(), features=WITH_A_GROUP)

# Weights, groups of rows and groups of columns.


def drifting():
    X, y = gaussian(1200)
    X[600:, 2] += X[600:, 0]
    return X, y


def stores():
    X, y = gaussian(1200)
    store = np.arange(1200) * 7 % 150
    X[:, 2], X[:, 3] = store, np.sin(store) + 0.5 * X[:, 3]
    return X, y + np.sin(store)


WEIGHTS = {"sample_weight": np.arange(200) % 4}
GROUPS = {"groups": np.arange(200) % 40}
for name, rows in {"weights": WEIGHTS, "groups": GROUPS, "both": WEIGHTS | GROUPS}.items():
    case(f"rows with {name}", two_steps, SobolCPI, gaussian, Ridge(), rows, features=WITH_A_GROUP)
case(
    "rows with both, cross-fitted",
    one_call,
    gaussian,
    Ridge(),
    has_training_rows=False,
    **WEIGHTS | GROUPS,
)
TIME = {"time": np.arange(200) // 2}
case("rows with time", two_steps, SobolCPI, gaussian, Ridge(), TIME, features=WITH_A_GROUP)
case("rows with time and groups", two_steps, SobolCPI, gaussian, Ridge(), TIME | GROUPS)
case("folds, forward", crossed, SobolCPI, partial(gaussian, 200), Ridge(), TIME | {"cv": 2})
case("drift", one_call, drifting, of_array)
case("stores", one_call, stores, of_array, feature_types={2: "categorical"})
case("few rows", one_call, partial(gaussian, 50), Ridge())
MIXED_GROUPS = {"numbers": ["x", "curve"], "both": ["colour", "missing"], "set": ["left", "right"]}
for name in ("auto", "lasso"):
    case(
        f"groups of columns, {name}",
        two_steps,
        SobolCPI,
        mixed,
        of_mixed,
        features=MIXED_GROUPS | {"keys": ["shop", "rent"]},
        sampler=name,
    )

# The other methods, and folds.

case("PFI", two_steps, PFI, mixed, of_mixed, n_repeats=3)
case("LOCO", two_steps, LOCO, gaussian, Ridge(), loss=["r2", "absolute_error"])
case("LOCO, groups", two_steps, LOCO, gaussian, Ridge(), WEIGHTS | GROUPS)
case("LOCO, split", two_steps, LOCO, gaussian, Ridge(), GROUPS, split=True)
case("LOCO, one column", two_steps, LOCO, gaussian, Ridge(), features={"all": range(5)})
for method in (SobolCPI, CPI, PFI, LOCO):
    case(f"folds, {method.__name__}", crossed, method, gaussian, Ridge(), features=WITH_A_GROUP)
case("folds, LOCO, split", crossed, LOCO, gaussian, Ridge(), split=True)
case(
    "folds, classes",
    crossed,
    SobolCPI,
    partial(classes, 0),
    RidgeClassifier(),
    loss=["roc_auc", "balanced_accuracy"],
)
case(
    "folds, weights and groups",
    crossed,
    SobolCPI,
    partial(gaussian, 200),
    Ridge(),
    {"cv": 3, "sample_weight": WEIGHTS["sample_weight"]} | GROUPS,
    loss=OF_AMOUNTS["own"],
)
case(
    "folds, repeated",
    crossed,
    SobolCPI,
    gaussian,
    Ridge(),
    {"cv": RepeatedKFold(n_splits=2, n_repeats=2, random_state=0)},
    features=WITH_A_GROUP,
)
case("selector", lambda: SobolSelector(Ridge(), random_state=0).fit(*gaussian()).result_)

# Hierarchies.

CHAIN = [[0, 1, 1, 2], [2, 3, 2, 2], [4, 6, 3, 3], [5, 7, 4, 5]]
run = partial(one_call, call=hierarchical_importance)
case("hierarchy", run, partial(gaussian, 1000, 12), Ridge())
case("hierarchy, no training rows", run, mixed, of_mixed, has_training_rows=False)
case("hierarchy, with y_train", two_steps, HierarchicalCPI, mixed, encoded_ridge())
case("hierarchy, own linkage", run, gaussian, of_array, linkage=CHAIN, test="z", sampler="ridge")
case("hierarchy, groups", two_steps, HierarchicalCPI, gaussian, Ridge(), GROUPS, test="wilcoxon")
case("hierarchy, folds", crossed, HierarchicalCPI, partial(gaussian, 600, 8), Ridge(), {"cv": 3})

# Explanations.

run = partial(one_call, call=explain)
case("explain, all subsets", run, gaussian, of_array)
case("explain, orderings", run, partial(gaussian, 1000, 12), Ridge(), loss="absolute_error")
case("explain, no training rows", run, mixed, of_mixed, has_training_rows=False)

# Pruning.

case("pruner", lambda: SobolPruner(Ridge(), cv=3, random_state=0).fit(*gaussian(600, 12)))
case("pruner, mixed", lambda: SobolPruner(encoded_ridge(), cv=2, random_state=0).fit(*mixed()))


# Comparisons.


def compared(call, **by_row):
    X, y = gaussian(1000, 12)
    result = call(Ridge().fit(X[:400], y[:400]), X[400:], y[400:], random_state=0, **by_row)
    return compare(result.split(np.digitize(X[400:, 0], [-0.5, 0.5])))


case("segments", compared, conditional_importance, groups=np.arange(600) // 3)
case("segments of an explanation", compared, explain)


def numbers_of(name):
    """Run a case, and return its numbers as plain lists by name."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = CASES[name]()
        if isinstance(result, SobolPruner):
            return result.path_ | {"support": result.support_.tolist()}
        if isinstance(result, Comparison):
            return {str(key): column.tolist() for key, column in result.to_frame().items()}
        if isinstance(result, HierarchyResult):
            stored = result.to_dict()
            kept = "members", "importance", "std_error", "ci_low", "pvalue", "linkage"
            return {key: stored[key] for key in kept} | _how(result.diagnostics, "groups")
        found = _how(result.diagnostics, "features")
        if isinstance(result, Explanation):
            stored = result.to_dict()
            kept = "members", "direction", "share", "share_std_error", "alone", "unique", "pvalue"
            curve = {"curve": stored["effects"][0]["high"]}
            return found | {key: stored[key] for key in kept} | curve
        for loss, own in result.by_loss.items():
            found |= {f"{loss}: {key}": values for key, values in _estimates(own).items()}
        return found


def _how(diagnostics, key):
    entries = diagnostics[key] if key == "groups" else diagnostics[key].values()
    fields = "sampler", "doubtful", "explained"
    return {"route": [diagnostics["route"]]} | {f: [one[f] for one in entries] for f in fields}


def _estimates(result):
    found = {key: getattr(result, key) for key in ("importance", "std_error", "normalized")}
    found["ci_low"] = result.confidence_interval()[0]
    for test in ("wilcoxon", "sign", "rank", "z"):
        try:
            found[test] = result.test(test)
        except ValueError:
            # The method does not offer this test.
            continue
    if "z" in found:
        found["bootstrap"] = result.test("z", variance="bootstrap", correction="none")
    return {key: values.tolist() for key, values in found.items()}
