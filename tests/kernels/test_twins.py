"""Each Rust kernel against its numpy twin."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sobol_cpi import _native
from sobol_cpi._kernels.api import Kernels
from sobol_cpi._kernels.rust import RustKernels
from sobol_cpi._kernels.twins import NumpyKernels
from sobol_cpi._records import (
    Activation,
    Compared,
    DesignTerms,
    HiddenLayer,
    LassoRule,
    LinearMoves,
    Lists,
    RankLoss,
    RowLoss,
    Totals,
    Vectors,
)
from sobol_cpi.reference._hidden import activated

RUST, NUMPY = RustKernels(threads=2), NumpyKernels()
KERNELS = {name for name in vars(Kernels) if not name.startswith("_")} - {"threads"}

sizes = st.sampled_from([1, 2, 3, 17, 64, 301])
few = st.integers(1, 4)
words = st.integers(0, 2**64 - 1)
OF_NUMBERS = [RowLoss("squared_error"), RowLoss("absolute_error"), RowLoss("pinball", 0.8)]
OF_AMOUNTS = [RowLoss("squared_log_error"), *(RowLoss("tweedie", p) for p in (-1, 1, 1.5, 2, 3))]
OF_CLASSES = [RowLoss("brier"), RowLoss("log_loss", 1e-7), RowLoss("zero_one")]


class Source:
    """Arrays of one awkward kind of value, one dtype and one memory order."""

    def __init__(self, seed, values, dtype, order):
        self.rng = np.random.default_rng(seed)
        self.values = values
        self.dtype = dtype
        self.order = order

    def __repr__(self):
        return f"Source({self.values}, {self.dtype.__name__}, {self.order})"

    def floats(self, *shape):
        normal, extreme = self.rng.normal(size=shape), 1e12 if self.dtype is np.float32 else 1e40
        made = {
            "normal": normal,
            "ties": normal.round(),
            "zeros": 0 * normal,
            "constant": 0 * normal + 3,
            "huge": normal * extreme,
            "tiny": normal / extreme,
        }
        return self.laid_out(made[self.values].astype(self.dtype))

    def laid_out(self, array):
        if self.order == "strided":
            return np.repeat(array[..., ::-1], 2, axis=-1)[..., ::-2]
        return np.asarray(array, order=self.order)

    def vectors(self, values):
        """The same values, with some of the vectors sparse about their first value."""
        is_dense = self.rng.random(len(values)) < self.rng.choice([0, 0.5, 1])
        rest = np.where(is_dense, 0, values[:, 0])
        places, rows = np.nonzero((values != rest[:, None]) & ~is_dense[:, None])
        return Vectors(
            self.laid_out(values[is_dense]),
            np.where(is_dense, np.cumsum(is_dense) - 1, -1),
            Lists.gathered(places, rows, len(values)),
            values[places, rows],
            rest,
        )

    def keys(self, count):
        return self.rng.integers(0, 2**64, count, dtype=np.uint64)


sources = st.builds(
    Source,
    st.integers(0, 2**32),
    st.sampled_from(["normal", "ties", "zeros", "constant", "huge", "tiny"]),
    st.sampled_from([np.float64, np.float32]),
    st.sampled_from(["C", "F", "strided"]),
)


def both(name, *arguments):
    return getattr(RUST, name)(*arguments), getattr(NUMPY, name)(*arguments)


def assert_close(found, expected):
    assert_allclose(found, expected, rtol=1e-9, atol=1e-12 * np.nanmax(np.abs(expected), initial=0))


def test_every_kernel_has_a_twin():
    assert {name for name in dir(_native) if name[0].islower()} == KERNELS - {
        "fit_laws",
        "route_trees",
    }
    assert all(hasattr(NUMPY, name) for name in KERNELS)


@given(sources, few, sizes, st.integers(0, 9999), st.sampled_from([1, 3, 40]))
def test_permute_residuals(source, columns, rows, first, count):
    location, residuals = source.floats(columns, rows), source.floats(columns, rows)
    assert_array_equal(
        *both("permute_residuals", location, residuals, source.keys(columns), first, count)
    )


def test_permutations_are_uniform_and_independent():
    rows = np.arange(4.0)[None]
    draws = _native.permute_residuals(0 * rows, rows, np.array([5], np.uint64), 0, 48_000)[0]
    orders = np.unique(draws, axis=0, return_inverse=True)[1].ravel()
    assert np.abs(np.bincount(orders) - 2000).max() < 180
    assert np.mean(orders[1:] == orders[:-1]) == pytest.approx(1 / 24, abs=0.004)


@given(sources, sizes, few, words, few)
def test_local_donors(source, rows, labels, key, count):
    strata = source.laid_out(source.rng.integers(0, min(labels, rows), rows))
    found, expected = both("local_donors", strata, key, 2, count)
    assert_array_equal(found, expected)
    assert (strata[found] == strata).all()
    assert (np.sort(found) == np.arange(rows)).all()


@given(sources, few, sizes, few, st.integers(0, 9))
def test_write_columns(source, copies, rows, width, writes):
    found, expected = np.zeros((2, copies, rows, width), source.dtype)
    where = source.rng.integers(0, copies, writes), source.rng.integers(0, width, writes)
    values = source.floats(writes, rows)
    RUST.write_columns(found, *where, values)
    NUMPY.write_columns(expected, *where, values)
    assert_array_equal(found, expected)


@given(sources, st.lists(few, min_size=1, max_size=3), few, sizes, few)
def test_linear_scores(source, widths, count, rows, outputs):
    offsets, columns = np.cumsum([0, *widths]), sum(widths)
    parts = (
        source.floats(rows, outputs),
        source.floats(columns, outputs),
        source.floats(columns, rows),
    )
    assert_close(*both("linear_scores", *parts, offsets, source.floats(columns, count, rows)))


@pytest.mark.parametrize("activation", Activation)
@settings(max_examples=25)
@given(
    st.integers(0, 999),
    st.lists(few, min_size=1, max_size=3),
    few,
    sizes,
    st.sampled_from([1, 9, 300]),
)
def test_hidden_moves(activation, seed, widths, count, rows, units):
    rng, columns = np.random.default_rng(seed), sum(widths)
    slopes, weights = rng.normal(size=(columns, units)), rng.normal(size=(1 + seed % 3, units))
    layer = HiddenLayer(slopes, weights, activation, seed % 6, -0.2 * (seed % 2))
    values, draws = (
        rng.integers(-1, 2, (columns, rows)),
        rng.integers(-1, 2, (columns, count, rows)),
    )
    inputs = rng.normal(0, 1 + 99 * (seed % 5 == 0), (rows, units))
    found, expected = both("hidden_moves", layer, inputs, values, np.cumsum([0, *widths]), draws)
    size = np.abs(activated(inputs, activation, layer.degree)).max() + np.abs(expected).max()
    assert_allclose(found, expected, rtol=0, atol=1e-12 * (1 + size))
    is_unchanged = (draws[: widths[0]] == values[: widths[0], None]).all(axis=0).T
    assert not found[0][is_unchanged].any()


def scoring_inputs(source, loss, features, count, rows, outputs):
    shapes = (rows, outputs), (rows, outputs), (features, count, rows, outputs)
    if loss in OF_NUMBERS:
        return [source.floats(*shape) for shape in shapes]
    if loss in OF_AMOUNTS:
        return [source.rng.uniform(0.1, 5, shape) for shape in shapes]
    outputs += 1
    if source.values == "normal":
        shares = source.rng.dirichlet(np.ones(outputs), (features * count + 1, rows))
    else:
        shares = (
            source.rng.multinomial(4, np.ones(outputs) / outputs, (features * count + 1, rows)) / 4
        )
    shares = source.laid_out(shares.astype(source.dtype))
    target = np.eye(outputs)[source.rng.integers(0, outputs, rows)]
    return target, shares[0], shares[1:].reshape(features, count, rows, outputs)


def fresh_totals(features, rows, outputs):
    return Totals(*(np.nan * part for part in Totals.zeros(features, rows, outputs)))


@given(sources, few, few, sizes, few, st.sampled_from([0, 1e-14, 0.05]))
def test_the_auc(source, features, count, rows, outputs, rounding):
    target, old, new = scoring_inputs(source, OF_CLASSES[0], features, count, rows, outputs)
    shares = source.rng.random(outputs + 1) * np.ptp(target, axis=0)
    scales, weights = source.rng.random(old.shape), source.rng.random(rows)
    loss = RankLoss(old.astype(float), weights, shares, scales, rounding)
    found, expected = np.ones((2, features, rows))
    RUST.add_auc_changes(loss, target, new, found)
    NUMPY.add_auc_changes(loss, target, new.astype(float), expected)
    assert_close(found, expected)
    assert_same_totals(source, loss, target, old, new)


@pytest.mark.parametrize("loss", [*OF_NUMBERS, *OF_AMOUNTS, *OF_CLASSES], ids=str)
@given(sources, few, few, sizes, few, st.booleans())
def test_losses(loss, source, features, count, rows, outputs, is_scaled):
    target, old, new = scoring_inputs(source, loss, features, count, rows, outputs)
    loss = loss._replace(scales=source.rng.random(old.shape) if is_scaled else None)
    assert_same_totals(source, loss, target, old, new)


def assert_same_totals(source, loss, target, old, new):
    features, count, rows, _ = new.shape
    baseline = Compared(target, old, 0.1 * np.abs(old.astype(float)))
    weights = source.rng.random(rows)
    found, expected = (fresh_totals(features, *old.shape) for _ in range(2))
    NUMPY.accumulate_losses(loss, baseline, weights, new, 0, expected)
    for draw in range(count):
        _native.accumulate_losses(loss, baseline, weights, new[:, [draw]], draw, found, threads=2)
    for part in range(2):
        assert_close(found[part], expected[part])
    for order in range(4):
        assert_close(found[2][:, order], expected[2][:, order])
    assert_close(*both("averaged_losses", loss, target, old, expected[0], count))
    assert_allclose(*both("draw_ranks", expected[2], count), rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize("loss", [*OF_NUMBERS[:2], OF_CLASSES[0], "scaled", "auc"], ids=str)
def test_losses_of_many_runs_of_rows(loss):
    source, rows = Source(0, "normal", np.float64, "C"), 40_000
    plain = OF_CLASSES[0] if isinstance(loss, str) else loss
    target, old, new = scoring_inputs(source, plain, 2, 3, rows, 1)
    scales = source.rng.random(old.shape)
    if loss == "scaled":
        loss = plain._replace(scales=scales)
    elif loss == "auc":
        loss = RankLoss(old, source.rng.random(rows), np.array([0.3, 0.7]), scales, 0.0)
    assert_same_totals(source, loss, target, old, new)


@given(sources, st.sampled_from(OF_NUMBERS), few, few, st.sampled_from([1, 3, 64, 4100]))
def test_accumulate_linear(source, loss, features, count, rows):
    baseline = Compared(source.floats(rows, 1), source.floats(rows, 1), np.zeros((rows, 1)))
    moves = LinearMoves(
        source.floats(features, rows), source.keys(features), source.rng.normal(size=features)
    )
    found, expected = (fresh_totals(features, rows, 1) for _ in range(2))
    _native.accumulate_linear(loss, baseline, np.ones(rows), moves, count, found, threads=2)
    NUMPY.accumulate_linear(loss, baseline, np.ones(rows), moves, count, expected)
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs)


@given(sources, few, st.sampled_from([1, 2, 9, 50, 51, 300, 3000, 40_000]))
def test_signed_ranks(source, features, rows):
    assert_close(*both("signed_ranks", source.floats(features, rows)))


@given(sources, few, sizes, few)
def test_strongest(source, targets, width, count):
    scores = source.laid_out(source.floats(targets, width).clip(-1e30, 1e30).astype(np.float32))
    assert_array_equal(*both("strongest", scores, min(count, width)))


@given(sources, few, sizes, st.integers(1, 8))
def test_bins_and_chi_squares(source, targets, rows, bins):
    codes, expected = both("quantile_bins", source.floats(targets, rows), bins)
    assert_array_equal(codes, expected)
    partners = source.rng.integers(0, targets, (targets, 3))
    assert_allclose(*both("chi_squares", source.laid_out(codes), codes, partners), atol=1e-9)


@given(
    sources,
    st.sampled_from([1, 2, 9, 40]),
    st.sampled_from([8, 30, 200]),
    st.booleans(),
    st.booleans(),
)
def test_lasso(source, width, rows, refit, duplicated):
    design = source.rng.normal(size=(width, rows)).cumsum(axis=0).astype(np.float32)
    design[-1] = design[0] if duplicated else design[-1]
    exact = design.astype(float)
    targets, rule = np.arange(width), LassoRule(rows, rows // 2 - 1, refit, 0.01, 0.0)
    nothing = Lists.of([[]] * width)
    everything = Lists.of([targets] * width)
    solved = [
        *both("lasso_shared", source.laid_out(exact @ exact.T / rows), targets, nothing, rule),
        *both("lasso_screened", source.vectors(design), targets, everything, rule),
    ]
    fits = [
        [slopes[a:b] @ exact[columns[a:b]] for a, b in pairwise(offsets)]
        for offsets, columns, slopes, _, _ in solved
    ]
    for fit, solution in zip(fits[1:], solved[1:], strict=True):
        assert_allclose(fit, fits[0], atol=1e-7)
        assert_allclose(solution.errors, solved[0].errors, atol=1e-9)


def random_layout(rng, splits, trees, width, leaf_width):
    """Heaps: node i has children 2i + 1 and 2i + 2."""
    size = 2 * splits + 1
    local, roots = np.tile(np.arange(size), trees), size * np.arange(trees)
    left = np.repeat(roots, size) + 2 * local + 1
    return {
        "roots": roots,
        "tree_outputs": rng.integers(0, 2, trees),
        "column": np.where(local < splits, rng.integers(0, width, len(local)), -1),
        "threshold": rng.integers(-1, 2, len(local)).astype(float),
        "left": left,
        "right": left + 1,
        "flags": rng.integers(0, 8, len(local), dtype=np.uint8),
        "leaf_values": rng.normal(size=(len(local), leaf_width)),
        "category_offsets": 2 * np.arange(len(local) + 1),
        "categories": np.sort(rng.integers(-2, 3, (len(local), 2))).ravel().astype(float),
    }


@given(
    sources,
    st.integers(0, 20),
    few,
    st.sampled_from([1, 17, 1100]),
    st.sampled_from([1, 3, 70]),
    few,
)
def test_trees(source, splits, trees, rows, count, leaf_width):
    layout = random_layout(source.rng, splits, trees, 4, leaf_width)
    values, draws = source.floats(rows, 4), source.floats(4, count, rows)
    if count == 3:
        # Whole numbers from 0 up, as the codes of categories are.
        values, draws = np.abs(values).round(), np.abs(draws).round()
    values[source.rng.random(values.shape) < 0.1] = draws[0, 0, 0] = np.nan
    found, expected = both("route_trees", layout, source.vectors(values.T), leaf_width + 1)
    assert_allclose(found.scores(), expected.scores(), atol=1e-12)
    block = expected.scores(), np.array([2, 3, 0, 2]), np.array([0, 1, 4]), draws
    assert_allclose(found.replaced_scores(*block), expected.replaced_scores(*block), atol=1e-12)


@given(sources, few, sizes, few)
def test_clustered_ranks(source, features, rows, size):
    leads = source.floats(features, rows).clip(-9, 9)
    magnitudes = np.abs(source.floats(features, rows))
    groups = source.rng.permutation(rows) // size
    for found, expected in zip(*both("clustered_ranks", leads, magnitudes, groups), strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-9 * np.abs(leads).max() * rows**2)


def with_gaps(source, *shape):
    values = source.floats(*shape)
    values[source.rng.random(shape) < 0.1] = np.nan
    return values


@given(sources, st.sampled_from([1, 3, 19]), sizes)
def test_summaries_and_standard_scores(source, columns, rows):
    values = with_gaps(source, columns, rows)
    found, expected = both("summarise", values)
    assert_array_equal(found, expected)
    exact = np.ma.masked_invalid(values.astype(float))
    assert_array_equal(found.low, exact.min(axis=1).filled(np.nan))
    assert_close(found.mean, exact.mean(axis=1).filled(0))
    assert_close(found.deviation, (exact.std(axis=1) * np.sqrt(1 - found.gaps / rows)).filled(0))
    chosen = source.rng.integers(columns, size=11)
    levels, scales = values[chosen, 0].astype(float), source.rng.uniform(1, 2, 11)
    terms = DesignTerms(chosen, np.arange(11) % 2 == 0, levels, found.mean[chosen], scales)
    assert_array_equal(*both("standardise", values, terms))


@given(sources, st.integers(1, 20), sizes, st.booleans())
def test_packed_columns(source, columns, rows, is_single):
    ours, twin = both("pack", source.laid_out(with_gaps(source, columns, rows)), is_single)
    assert ours.flags.c_contiguous
    assert_array_equal(ours, twin, strict=True)


@given(sources, few, sizes, st.integers(0, 5))
def test_hashes_of_rows(source, columns, rows, count):
    values, chosen = with_gaps(source, columns, rows), source.rng.integers(columns, size=count)
    assert_array_equal(*both("hash_rows", source.laid_out(values), chosen))


@given(
    sources, st.sampled_from([1, 9, 700]), st.sampled_from([1, 301, 1100]), st.sampled_from([8, 16])
)
def test_sketches(source, width, rows, words):
    design = source.vectors(source.floats(width, rows).clip(-1e30, 1e30).astype(np.float32))
    sketches, expected = both("sketch", design, words)
    assert_array_equal(sketches, expected)
    targets, is_hidden = source.rng.integers(width, size=40), source.rng.random(width) < 0.2
    found, expected = both("most_alike", sketches, targets, is_hidden, min(width, 5))
    assert_array_equal(found, expected)
    assert_close(*both("listed_products", design, targets, found))


@pytest.mark.parametrize("law", ["normal", "lognormal", "rare"])
def test_sketches_differ_by_the_angle_between_their_columns(law):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(12, 4000)).cumsum(axis=0) / np.sqrt(np.arange(1, 13))[:, None]
    values = {"normal": values, "lognormal": np.exp(values), "rare": values > 2.5}[law]
    design = Vectors.of((values - values.mean(axis=1, keepdims=True)).astype(np.float32))
    bits = np.unpackbits(RUST.sketch(design, 64).view(np.uint8), axis=1)
    angles = np.arccos(np.corrcoef(values)[0, 1:])
    assert_allclose(np.mean(bits[1:] != bits[0], axis=1), angles / np.pi, atol=0.03)


@given(sources, few, sizes)
def test_levels_and_their_codes(source, columns, rows):
    values = with_gaps(source, columns, rows)
    found, expected = both("count_levels", values)
    for ours, theirs in zip(found, expected, strict=True):
        assert_array_equal(ours, theirs)
    listed = Lists(found.offsets, found.values).where(source.rng.random(len(found.values)) < 0.7)
    codes, expected = both("level_codes", values, listed)
    assert_array_equal(codes, expected)
    is_listed = codes[0] >= 0
    assert_array_equal(listed.get(0)[codes[0, is_listed].astype(int)], values[0, is_listed])


@given(sources, few, sizes, few)
def test_snap(source, count, rows, known):
    found = np.ascontiguousarray(with_gaps(source, 3, count, rows), dtype=float)
    expected, slots, held = found.copy(), np.array([0, 2]), with_gaps(source, 2, rows)
    lists = Lists.of(list(source.floats(2, known)), float)
    RUST.snap(found, slots, held, lists)
    NUMPY.snap(expected, slots, held, lists)
    assert_array_equal(found, expected)


@given(sources, st.sampled_from([3, 17, 301, 1400, 17_000]), st.integers(1, 5), st.booleans())
def test_out_of_fold(source, rows, count, has_rare_term):
    design, folds = source.rng.normal(size=(5, rows)), source.rng.permutation(rows) % count
    design[3] = np.arange(rows) == 0 if has_rare_term else design[2]
    supports = Lists.of([[1], [], [1, 2, 3, 4]])
    arguments = source.vectors(design), np.zeros(3, int), supports, folds
    assert_allclose(*both("out_of_fold", *arguments), rtol=1e-6, atol=1e-8)


@given(sources, st.sampled_from([5, 90, 700]), st.sampled_from([0, 0.002, 0.05]), st.integers(0, 4))
def test_find_lookups(source, rows, noise, paired):
    a, b, c = source.rng.integers(0, [[3], [7], [40]], (3, rows))
    table = source.rng.normal(size=(7, 40))
    columns = [
        a,
        b,
        c,
        table[0, c],
        table[a, b],
        np.where(c > 2, 0, np.nan),
        a * (b > 4),
        source.rng.random(rows),
    ]
    values = np.where(source.rng.random((8, rows)) < noise, 99.0, columns)
    found, expected = both("find_lookups", source.laid_out(values), np.array([0, 1, 2, 6]), paired)
    assert_array_equal(found, expected)
    if rows == 700 and not noise:
        assert {(3, 2, -1), (5, 2, -1)} <= set(zip(*found, strict=True))
        assert ((4, 0, 1) in zip(*found, strict=True)) == (paired >= 2)
