"""`compare`: its false alarms, its power, what it refuses, and what it shows."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import colors, pyplot
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sobol_cpi import (
    CPI,
    LOCO,
    PFI,
    SobolCPI,
    compare,
    conditional_importance,
    explain,
    hierarchical_importance,
    plot_comparison,
)

NAMES = ["price", "size", "age", "noise"]


def table(seed, slopes=(2, 1, 0.5, 0), rows=2000):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(rows, 4)), columns=NAMES)
    return X, X.to_numpy() @ slopes + rng.normal(size=rows)


X_train, y_train = table(0)
model = LinearRegression().fit(X_train, y_train)


def scored(X, y, estimator=model, **options):
    return conditional_importance(
        estimator, X, y, **{"X_train": X_train, "random_state": 0} | options
    )


@pytest.fixture(scope="module")
def months():
    return {"July": scored(*table(1)), "October": scored(*table(2, (1, 1, 0.5, 0)))}


@pytest.mark.parametrize("method", [SobolCPI, CPI, PFI, LOCO, explain])
def test_an_effect_that_halves_is_found(method):
    def run(X, y):
        if method is explain:
            return explain(model, X, y, X_train=X_train, random_state=0)
        return method(model, random_state=0).fit(X_train, y_train).importance(X, y)

    change = compare({"July": run(*table(1)), "October": run(*table(2, (2, 0.5, 0.5, 0)))})
    assert "size" in change.select(fwer=0.01)
    assert "noise" not in change.select(fwer=0.01)
    assert change.to_dict()["loss_pvalue"] < 1e-4


@pytest.mark.parametrize("paired", [False, True])
def test_the_unit_of_y_raises_no_alarm(paired):
    X, y = table(1)
    cents = scored(X, 100 * y + 7, lambda X: 100 * model.predict(X) + 7)
    change = compare({"euros": scored(X, y), "cents": cents}, paired=paired)
    assert min(*change.pvalue, change.to_dict()["loss_pvalue"]) > 0.99


def test_one_wild_y_raises_no_alarm(months):
    """It shrinks every normalized importance, and its standard error with it."""
    X, y = table(3)
    y[0] = 200
    wild = scored(X, y)
    assert wild.normalized[0] < months["July"].normalized[0] / 3
    assert compare({"July": months["July"], "August": wild}).pvalue.min() > 0.1


@pytest.fixture(scope="module")
def heavy_tailed():
    """Each feature is mostly near 0, so a few rows hold most of its importance."""
    rng = np.random.default_rng(4)
    X = rng.normal(size=(3000, 12)) * np.exp(rng.normal(size=(3000, 12)) - 1)
    y = X.sum(axis=1) + rng.normal(size=3000)
    return PFI(lambda X: X.sum(axis=1), random_state=0).fit(-X).importance(X, y)


@pytest.mark.parametrize("shares", [[0.5] * 2, [0.1, 0.9], [0.03, 0.97], [1 / 12] * 12])
def test_random_segments_seldom_differ(heavy_tailed, shares):
    rng = np.random.default_rng(5)
    labels = (rng.choice(len(shares), 3000, p=shares) for _ in range(100))
    alarms = np.array([compare(heavy_tailed.split(own)).pvalue <= 0.05 for own in labels])
    assert alarms.mean() <= 0.06
    assert alarms.mean(axis=0).max() <= 0.1


def test_groups_are_the_units():
    X, y = table(6, rows=150)
    rng, copies = np.random.default_rng(6), np.arange(150).repeat(10)
    method, rates = PFI(model, random_state=0).fit(X_train), []
    for groups in (copies, None):
        result = method.importance(X.iloc[copies], y[copies], groups=groups)
        pvalues = [
            compare(result.split(rng.integers(2, size=150)[copies])).pvalue for _ in range(80)
        ]
        rates.append(np.mean(np.array(pvalues) <= 0.05))
    assert rates[0] < 0.07 < 0.3 < rates[1]


def test_pairing_finds_a_small_change():
    X, y = table(7)
    slopes = model.coef_ * [1, 0.7, 1, 1]
    models = {"old": scored(X, y), "new": scored(X, y, lambda X: X.to_numpy() @ slopes)}
    assert compare(models, paired=True).select(fdr=0.01) == ["size"]
    assert compare(models, paired=True).pvalue[1] < compare(models).pvalue[1] ** 3
    assert compare(models, paired=True).to_dict()["loss_pvalue"] < 1e-4


def test_two_equally_good_models_seldom_differ():
    """Each errs in its own way, by a coin that is not scored."""

    def erring(sign):
        return lambda X: X[:, 1:].sum(axis=1) * (1 + 0.5 * sign * np.sign(X[:, 0]))

    pvalues = []
    for seed in range(40):
        X = np.random.default_rng(seed).normal(size=(300, 7))
        methods = [PFI(erring(sign), features=range(1, 7), random_state=0) for sign in (1, -1)]
        results = [method.fit(-X).importance(X, X[:, 1:].sum(axis=1)) for method in methods]
        pvalues.append(compare(dict(enumerate(results)), paired=True).pvalue)
    assert 0.02 < np.mean(np.array(pvalues) <= 0.05) < 0.09


def test_explanations_without_y_are_paired_by_their_table():
    X, _ = table(8)
    old, new = (
        explain(one, X, X_train=X_train, random_state=0)
        for one in (model, lambda X: model.predict(X) + X["noise"])
    )
    change = compare({"old": old, "new": new}, paired=True)
    assert change.pvalue[3] < 1e-6
    assert "accuracy is not known" in str(change)
    with pytest.raises(ValueError, match="differ in X"):
        compare({"old": old, "new": explain(model, table(9)[0], X_train=X_train)}, paired=True)


def test_features_are_matched_by_name_and_the_unshared_are_listed(months):
    X, y = table(2)
    X = X.rename(columns={"age": "year"}).iloc[:, ::-1]
    other = conditional_importance(LinearRegression().fit(X, y), X, y, random_state=0)
    change = compare({"old": months["July"], "new": other})
    assert change.feature_names == [*NAMES, "year"]
    assert np.isnan(change.pvalue).tolist() == [False, False, True, False, True]
    assert change.select(fdr=0.05) == []
    assert change.to_dict()["missing"] == {"old": ["year"], "new": ["age"]}
    assert "Not in new: age" in str(change)
    assert_allclose(change.to_frame().loc["price", "new"], other.normalized[-1])


def test_rows_of_explanations_are_matched_by_their_columns():
    X, y = table(1)
    sets = {"old": {"some": ["price", "size"]}, "new": {"some": ["price", "age"]}}
    reports = {k: explain(model, X, y, features=own | {"n": ["noise"]}) for k, own in sets.items()}
    change = compare(reports)
    tested = [n for n, p in zip(change.feature_names, change.pvalue, strict=True) if p == p]
    assert tested == ["n"]
    assert "some (new)" in change.feature_names


def test_a_small_segment_says_so(months):
    segments = months["July"].split(np.digitize(np.arange(2000), [20, 1000]))
    with pytest.warns(UserWarning, match="Not tested: 0. Reason: too small to test"):
        change = compare(segments)
    assert_allclose(change.pvalue, compare({1: segments[1], 2: segments[2]}).pvalue)
    assert list(change.to_dict()["untested"]) == ["0"]
    with pytest.warns(UserWarning, match="too small"):
        change = compare({0: segments[0], 1: segments[1]})
    assert np.isnan(change.pvalue).all()
    assert "No feature could be tested" in str(change)
    change.plot()

    few_groups = scored(*table(1), groups=np.arange(2000) // 250).split(np.arange(2000) < 500)
    with pytest.warns(UserWarning, match="Not tested: True.*too small.*groups"):
        compare(few_groups)


def test_segments_with_nothing_to_explain_are_left_out():
    X, y = table(1)
    classifier = LogisticRegression().fit(X_train, y_train > 0)
    with pytest.warns(UserWarning, match="nothing to explain"):
        compare(scored(X, y > 0, classifier).split(np.digitize(y, [-1, 1])))
    with pytest.warns(UserWarning, match="no gain|no better than a constant"):
        reports = {"good": explain(model, X, y), "bad": explain(model, X, -y)}
    with pytest.warns(UserWarning, match="'bad'. Reason: no shares"):
        change = compare(reports)
    assert change.to_dict()["loss_pvalue"] < 1e-4
    assert change.to_frame()["bad"].isna().all()


def test_a_change_in_how_the_columns_relate_is_marked(months):
    X, _ = table(2)
    X["size"] = 0.8 * X["age"] + 0.6 * X["size"]
    y = model.predict(X) + np.random.default_rng(0).normal(size=2000)
    change = compare({"July": months["July"], "October": scored(X, y, X_train=None)})
    assert next(line for line in str(change).splitlines() if line.startswith("size")).endswith("*?")


def test_samplers_that_learnt_from_unequally_many_rows_are_warned_of():
    small, large = (scored(*table(1, rows=rows), X_train=None) for rows in (200, 2000))
    with pytest.warns(UserWarning, match="200 in one and 2,000 in another"):
        compare({"small": small, "large": large})
    compare(large.split(np.arange(2000) < 200))


def test_the_chance_in_a_fit_is_no_difference():
    """Two samplers, or two surrogates, differ by more than their rows can show."""
    X, y = table(1)
    one, other = (scored(X, y, random_state=seed) for seed in (0, 1))
    assert "one random_state" in str(compare({0: one, 1: other}, paired=True))
    assert "one random_state" not in str(compare({0: one, 1: one}, paired=True))

    def curved(X):
        return np.sin(3 * X["price"] * X["size"]) + X["age"]

    report, again = (explain(curved, table(seed)[0], X_train=X_train) for seed in (1, 2))
    assert (compare({0: report, 1: again}).to_frame()["0 std_error"] > report.share_std_error).all()
    segments = report.split(np.arange(2000) % 2)
    assert_allclose(compare(segments).to_frame()["0 std_error"], segments[0].share_std_error)


def test_results_that_cannot_be_compared(months):
    (X, y), july = table(1), months["July"]
    few_draws = {n: scored(X, y, loss="absolute_error", n_cal=n) for n in (2, 10)}
    for results, message in [
        ([july, july], "dict of two or more"),
        ({"a": july}, "dict of two or more"),
        (july.to_dict(), "dict of two or more"),
        ({1: july, "1": july}, "differ as text"),
        ({"a": july, "b": json.dumps(july.to_dict())}, "json.loads"),
        ({"a": july, "b": few_draws[10]}, "different losses, squared error and absolute error"),
        ({"a": july, "b": PFI(model).fit(X_train).importance(X, y)}, "different methods"),
        ({"a": july, "b": explain(model, X, y)}, "different methods"),
        ({"a": july, "b": hierarchical_importance(model, X, y)}, "is a hierarchy"),
        ({"a": july, "b": scored(X, y, features={"all": NAMES})}, "No two of the results share"),
        ({"a": explain(model, X), "b": explain(model, X, y)}, "explain both without y"),
        (few_draws, "Use one n_cal"),
    ]:
        with pytest.raises(ValueError, match=message):
            compare(results)
    renamed = scored(X, y, loss="neg_mean_squared_error", n_cal=20)
    assert compare({"a": july, "b": renamed}).select(fdr=0.05) == []


def test_results_that_cannot_be_paired(months):
    (X, y), july = table(1), months["July"]
    for other, message in [
        ({"b": months["October"]}, "differ in y"),
        ({"b": scored(X[::-1], y[::-1])}, "same order"),
        ({"b": scored(X[:900], y[:900])}, "differ in y"),
        ({"b": scored(X, y, sample_weight=1 + (y > 0))}, "differ in sample_weight"),
        ({"b": scored(X, y, groups=np.arange(2000) // 2)}, "differ in groups"),
        ({"b": july.to_dict()}, "keeps no rows"),
        ({"b": july, "c": july}, "for two results"),
    ]:
        with pytest.raises(ValueError, match=message):
            compare({"a": july} | other, paired=True)
    with pytest.raises(ValueError, match="paired must be True or False"):
        compare(months, paired="yes")


def test_tables_and_text(months):
    change, (july, october) = compare(months), months.values()
    frame = change.to_frame()
    assert list(frame) == [
        "July",
        "October",
        "July std_error",
        "October std_error",
        "change",
        "pvalue",
    ]
    assert_allclose(frame["change"], october.normalized - july.normalized)
    stored = json.loads(json.dumps(change.to_dict(), allow_nan=False))
    assert stored["baseline_loss"] == {"July": july.baseline_loss, "October": october.baseline_loss}
    assert stored == pickle.loads(pickle.dumps(change)).to_dict()
    assert str(change).splitlines()[2].startswith("price")
    assert f"{october.baseline_loss:.4g} in October" in str(change)
    assert "A constant guess's loss ranges from" in str(change)
    assert "&lt;b&gt;" in compare({"<b>": july, "x": october})._repr_html_()
    with pytest.raises(ValueError, match="read-only"):
        change.pvalue[0] = 1
    with pytest.raises(AttributeError):
        change.pvalue = 1


@pytest.mark.parametrize("count", [2, 4, 12, 60])
def test_in_the_plots_the_features_that_differ_stand_out(count):
    X, y = table(10, rows=12_000)
    periods = np.arange(12_000) * count // 12_000
    # Two columns trade their effects, so the others keep their parts of the variance.
    is_late = periods >= count / 2
    y = y + is_late * (X["size"] - X["price"])
    change = compare(scored(X, y).split(periods))
    assert sorted(change.select(fdr=0.05)) == ["price", "size"]
    assert ("lowest" in str(change)) == (count > 6)
    ax = pyplot.subplots()[1]
    assert change.plot(ax) is ax.figure
    styles = {text.get_text(): text.get_weight() for text in ax.get_yticklabels()}
    assert styles == {"price": "bold", "size": "bold", "age": "normal", "noise": "normal"}
    ax.figure.canvas.draw()
    saturation = colors.rgb_to_hsv(ax.collections[-1].get_edgecolor()[:, :3])[:, 1]
    if count > 2:
        faces = ax.collections[0].get_facecolor()[:, :3]
        saturation = colors.rgb_to_hsv(faces)[:, 1].reshape(4, count).max(axis=1)
    assert saturation[:2].min() > 0.2 > 0.05 > saturation[2:].max()


def test_plot_comparison_on_the_normalized_scale(months):
    ax = plot_comparison(months, normalized=True).axes[0]
    drawn = ax.collections[1].get_offsets()[:, 0]
    assert_allclose(drawn, np.sort(months["July"].normalized)[::-1])
    assert "constant's loss" in ax.get_xlabel()
