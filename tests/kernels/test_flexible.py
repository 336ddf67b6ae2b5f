"""The flexible sampler's kernel against known distributions, and the rules that any draw obeys."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import special, stats
from sobol_cpi import _native
from sobol_cpi._inference.regressions import RegressionBatch
from sobol_cpi._runtime.parallel import using_threads
from sobol_cpi._sampling.flexible import DrawnAs, FlexibleBlock, FlexibleTraining
from sobol_cpi._types import Lists, Vectors

# From a noisy copy of the previous column and a uniform number: the values, and how they are drawn.
COLUMNS = {
    "plain": lambda x, u: (x, DrawnAs.NUMBER),
    "skewed": lambda x, u: (np.exp(2 * x), DrawnAs.NUMBER),
    "steps": lambda x, u: (np.floor(2 * x) % 3 + 0.01 * u, DrawnAs.NUMBER),
    "huge": lambda x, u: (1e200 * x, DrawnAs.NUMBER),
    "missing": lambda x, u: (np.where(x + u > 1.2, np.nan, x), DrawnAs.NUMBER),
    "mostly zero": lambda x, u: (np.maximum(x, 0), DrawnAs.NUMBER),
    "linear": lambda x, u: (np.round(9 * x), DrawnAs.LINEAR_NUMBER),
    "constant": lambda x, u: (0 * x, DrawnAs.NUMBER),
    "few values": lambda x, u: (np.round(x), DrawnAs.LEVEL),
    "binary": lambda x, u: (1.0 * (np.abs(x) > 0.5), DrawnAs.LABEL),
    "many labels": lambda x, u: (np.abs(np.round(70 * x)) * 7 % 300, DrawnAs.LABEL),
}


def posed(seed, kinds, rows, cross_fits):
    """A problem with each column as a feature and the first two as a group, and its test rows."""
    rng = np.random.default_rng(seed)
    latent = rng.normal(0, 0.6, (len(kinds), 2 * rows)).cumsum(axis=0)
    made = [COLUMNS[kind](x, rng.random(2 * rows)) for kind, x in zip(kinds, latent, strict=True)]
    values, drawn_as = map(np.array, zip(*made, strict=True))
    everything = list(range(len(kinds)))
    features = [[j] for j in everything] + [everything[:2]]
    own = Lists.of(features)
    linear = np.nan_to_num(values * rng.random(values.shape))[own.items]
    train, test = slice(rows), slice(rows) if cross_fits else slice(rows, None)
    problem = FlexibleTraining(
        Vectors.of(values[:, train]),
        drawn_as == DrawnAs.LABEL,
        own,
        Lists.of([sorted(set(everything) - set(feature)) for feature in features]),
        np.ones(len(features)),
        drawn_as[own.items],
        linear[:, train],
        rng.permutation(rows) % 3 if cross_fits else np.zeros(0, int),
    )
    keys = rng.integers(0, 2**64, len(features), dtype=np.uint64)
    strata = rng.integers(0, rng.integers(1, 4, (len(features), 1)), (len(features), rows))
    block = FlexibleBlock(
        np.arange(len(features)),
        keys,
        strata,
        rng.uniform(1, 3, len(features)),
        values[own.items, test],
        linear[:, test],
    )
    return problem, Vectors.of(values[:, test]), block


def planned(problem, values, block):
    return _native.Distributions(problem).bind(values).plan(block)


@settings(max_examples=70)
@given(
    st.integers(0, 999),
    st.lists(st.sampled_from(sorted(COLUMNS)), min_size=1, max_size=4),
    st.sampled_from([4, 45, 300, 1500]),
    st.booleans(),
)
def test_draws_are_possible_values_whatever_the_threads(seed, kinds, rows, cross_fits):
    problem, values, block = posed(seed, kinds, rows, cross_fits)
    draws = planned(problem, values, block).donors.draw(3, 2)
    with using_threads(1):
        assert_array_equal(planned(problem, values, block).donors.draw(3, 2), draws)

    strata = block.strata[problem.columns.item_lists]
    for drawn, own, way, labels in zip(draws, block.values, problem.drawn_as, strata, strict=True):
        if way < DrawnAs.NUMBER:
            # A label is lent by a row of the same stratum.
            for label in np.unique(labels):
                assert np.isin(drawn[:, labels == label], own[labels == label]).all()
        else:
            assert np.isnan(own).any() or not np.isnan(drawn).any()
            assert not ((drawn < np.fmin.reduce(own)) | (drawn > np.fmax.reduce(own))).any()


def drawn_given(x, column, way, count):
    """Learn `column` from x on the first half of the rows, and draw it on the second."""
    train, test = np.split(np.array([column, x]), 2, axis=1)
    own, none = Lists.of([[0]]), np.zeros((1, train.shape[1]))
    is_nominal = np.array([way == DrawnAs.LABEL, False])
    problem = FlexibleTraining(
        Vectors.of(train),
        is_nominal,
        own,
        Lists.of([[1]]),
        np.ones(1),
        np.array([way]),
        none,
        own.items[:0],
    )
    block = FlexibleBlock(
        own.items, np.ones(1, np.uint64), none.astype(int), np.ones(1), test[:1], none
    )
    return planned(problem, Vectors.of(test), block).donors.draw(0, count)[0], test[1]


# From x and standard normal noise to a column, and from x and a draw back to that noise.
KNOWN = {
    "curve": (lambda x, e: np.sin(2 * x) + 0.5 * e, lambda x, v: (v - np.sin(2 * x)) / 0.5),
    "changing spread": (lambda x, e: np.exp(x / 2) * e, lambda x, v: v / np.exp(x / 2)),
    "log-normal": (lambda x, e: np.exp(x + 0.6 * e), lambda x, v: (np.log(v) - x) / 0.6),
}


@pytest.mark.parametrize(("make", "undo"), KNOWN.values(), ids=KNOWN)
def test_numbers_follow_their_true_distribution_all_along_x(make, undo):
    x, noise = np.random.default_rng(0).normal(size=(2, 24_000))
    draws, x = drawn_given(x, make(x, noise), DrawnAs.NUMBER, 3)
    noise, fifths = undo(x, draws), np.searchsorted(np.quantile(x, [0.2, 0.4, 0.6, 0.8]), x)
    for fifth in range(5):
        assert stats.kstest(noise[:, fifths == fifth].ravel(), "norm").statistic < 0.06


@pytest.mark.parametrize("event", ["label", "missing value", "point mass"])
def test_classes_are_drawn_with_their_true_probabilities(event):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 16_000))
    occurs = rng.random(len(x)) < special.expit(x**2 - 1)
    value = {"label": 1.0, "missing value": np.nan, "point mass": 0.0}[event]
    way = DrawnAs.LABEL if event == "label" else DrawnAs.NUMBER
    draws, x = drawn_given(x, np.where(occurs, value, 0 if event == "label" else noise), way, 500)
    shares = np.isclose(draws, value, equal_nan=True).mean(axis=0)
    truth = special.expit(x**2 - 1)
    # Far better than the one probability that ignores x.
    assert np.mean((shares - truth) ** 2) < 0.1 * truth.var()


def regressions(x, targets):
    table, inputs = (
        _native.RegressionTable(x, np.zeros(len(x), bool)),
        [range(len(x))] * len(targets),
    )
    return RegressionBatch(table, x[:0], Lists.of(inputs), targets, np.ones(len(targets)))


def test_a_very_long_table_is_fitted_more_closely():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 2**18))
    truth = np.sin(3 * x[0]) * np.tanh(x[1])
    targets = truth + rng.normal(0, 0.5, (1, 2**18))
    long = regressions(x, targets)
    fitted = _native.regress(long)
    shorter = _native.regress(long._replace(targets=targets[:, :-1]))
    assert np.var(fitted - truth) < 0.5 * np.var(shorter - truth)


def test_a_regression_learns_a_curve_and_predicts_new_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 3000))
    truth = np.array([np.tanh(2 * x[0]), 1 / (1 + np.exp(-2 * x[1]))])
    targets = np.array([truth[0] + rng.normal(0, 0.5, 3000), rng.random(3000) < truth[1]])
    problem = regressions(x, targets[:, :2000])
    assert (np.std(_native.regress(problem) - truth, axis=1) < [0.1, 0.05]).all()


def test_fits_and_plans_survive_pickling_and_any_batch_of_draws():
    problem, values, block = posed(0, ["missing", "many labels", "steps"], 600, cross_fits=False)
    fits = _native.Distributions(problem)
    expected = fits.bind(values).plan(block).donors.draw(0, 3)
    donors = pickle.loads(pickle.dumps(fits)).bind(values).plan(block).donors
    assert_array_equal(pickle.loads(pickle.dumps(donors)).draw(2, 1), expected[:, 2:])
