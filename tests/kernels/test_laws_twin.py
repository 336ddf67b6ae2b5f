"""The flexible sampler's kernel against its numpy twin: the same draws, to the last bit."""

import pickle

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sobol_cpi._records import DrawnAs, LawBlock, LawTraining, Lists, RegressionBatch

from tests.kernels.twins import NUMPY, RUST

# From a noisy copy of the previous column and a uniform number: the values, and how they are drawn.
COLUMNS = {
    "plain": lambda x, u: (x, DrawnAs.NUMBER),
    "skewed": lambda x, u: (np.exp(2 * x), DrawnAs.NUMBER),
    "steps": lambda x, u: (np.floor(2 * x) % 3 + 0.01 * u, DrawnAs.NUMBER),
    "huge": lambda x, u: (1e200 * x, DrawnAs.NUMBER),
    "gaps": lambda x, u: (np.where(x + u > 1.2, np.nan, x), DrawnAs.NUMBER),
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
    problem = LawTraining(
        values[:, train],
        drawn_as == DrawnAs.LABEL,
        own,
        Lists.of([sorted(set(everything) - set(feature)) for feature in features]),
        drawn_as[own.items],
        linear[:, train],
        rng.permutation(rows) % 3 if cross_fits else np.zeros(0, int),
    )
    keys = rng.integers(0, 2**64, len(features), dtype=np.uint64)
    strata = rng.integers(0, rng.integers(1, 4, (len(features), 1)), (len(features), rows))
    block = LawBlock(
        np.arange(len(features)), keys, strata, values[own.items, test], linear[:, test]
    )
    return problem, values[:, test], block


@settings(max_examples=70)
@given(
    st.integers(0, 999),
    st.lists(st.sampled_from(sorted(COLUMNS)), min_size=1, max_size=4),
    st.sampled_from([4, 45, 300, 1500]),
    st.booleans(),
)
def test_both_engines_draw_the_same(seed, kinds, rows, cross_fits):
    problem, values, block = posed(seed, kinds, rows, cross_fits)
    found, expected = (
        kernels.fit_laws(problem, int).bind(values, 2).plan(block) for kernels in (RUST, NUMPY)
    )
    assert_array_equal(found.donors.draw(3, 2, 2), expected.donors.draw(3, 2, 1))
    assert_allclose(found.explained, expected.explained, atol=1e-8)
    assert_allclose(
        found.statistic - found.freedom, expected.statistic - expected.freedom, atol=1e-6
    )
    assert_array_equal(found.tests, expected.tests)


@settings(max_examples=40)
@given(
    st.integers(0, 999),
    st.lists(st.sampled_from(sorted(COLUMNS)), min_size=1, max_size=4),
    st.sampled_from([4, 45, 300, 1500]),
    st.sampled_from([1, 0.7]),
)
def test_both_engines_regress_alike(seed, kinds, rows, labelled):
    table = posed(seed, kinds, rows, cross_fits=False)[0]
    noisy = np.sin(np.nan_to_num(table.values[0])) + np.random.default_rng(seed).normal(size=rows)
    targets = np.array([noisy, noisy > 0.5, noisy])[:, : int(labelled * rows)]
    inputs = Lists.of([range(len(kinds)), [0], []])
    problem = RegressionBatch(table.values, table.is_nominal, inputs, targets)
    assert_array_equal(RUST.regress(problem), NUMPY.regress(problem))


def test_a_very_long_table_is_fitted_more_closely_by_both_engines():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 2**18))
    truth = np.sin(3 * x[0]) * np.tanh(x[1])
    targets = truth + rng.normal(0, 0.5, (1, 2**18))
    long = RegressionBatch(x, np.zeros(2, bool), Lists.of([range(2)]), targets)
    fitted = RUST.regress(long)
    shorter = RUST.regress(long._replace(targets=targets[:, :-1]))
    assert np.var(fitted - truth) < 0.5 * np.var(shorter - truth)
    assert_array_equal(fitted, NUMPY.regress(long))


def test_a_regression_learns_a_curve_and_predicts_new_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 3000))
    truth = np.array([np.tanh(2 * x[0]), 1 / (1 + np.exp(-2 * x[1]))])
    targets = np.array([truth[0] + rng.normal(0, 0.5, 3000), rng.random(3000) < truth[1]])
    problem = RegressionBatch(x, np.zeros(3, bool), Lists.of([range(3)] * 2), targets[:, :2000])
    assert (np.std(RUST.regress(problem) - truth, axis=1) < [0.1, 0.05]).all()


def test_both_engines_draw_the_same_from_many_inputs_and_rows():
    problem, values, block = posed(0, ["steps", *sorted(COLUMNS)], 17_000, cross_fits=False)
    first = np.array([0])
    problem = problem._replace(
        columns=problem.columns.take(first),
        inputs=problem.inputs.take(first),
        drawn_as=problem.drawn_as[:1],
        linear=problem.linear[:1],
    )
    block = LawBlock(*(field[:1] for field in block))
    found, expected = (
        kernels.fit_laws(problem, int).bind(values, 2).plan(block) for kernels in (RUST, NUMPY)
    )
    assert_array_equal(found.donors.draw(0, 1, 2), expected.donors.draw(0, 1, 1))


def test_laws_and_plans_survive_pickling_and_any_batch_of_draws():
    problem, values, block = posed(0, ["gaps", "many labels", "steps"], 600, cross_fits=False)
    laws = RUST.fit_laws(problem, int)
    expected = laws.bind(values, 1).plan(block).donors.draw(0, 3, 1)
    donors = pickle.loads(pickle.dumps(laws)).bind(values, 1).plan(block).donors
    assert_array_equal(pickle.loads(pickle.dumps(donors)).draw(2, 1, 1), expected[:, 2:])
