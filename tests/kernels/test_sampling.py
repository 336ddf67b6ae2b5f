"""The kernels that fit samplers and draw from them, against their numpy versions."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sobol_cpi import _native
from sobol_cpi._sampling.regressions.lasso import LassoRule
from sobol_cpi._types import Lists, Vectors

from tests.kernels.common import (
    assert_close,
    assert_same_fields,
    both,
    few,
    in_numpy,
    sizes,
    sources,
    with_missing,
    words,
)


@given(sources, few, sizes, few)
def test_strongest(source, targets, width, count):
    scores = source.laid_out(source.floats(targets, width).clip(-1e30, 1e30).astype(np.float32))
    assert_array_equal(*both("strongest", scores, min(count, width)))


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


@given(st.integers(0, 999), st.lists(few, min_size=1, max_size=5), st.integers(0, 6))
def test_candidates_and_inputs(seed, widths, limit):
    rng = np.random.default_rng(seed)
    own = Lists.of([rng.permutation(12)[:width] for width in widths])
    neighbours, ring = rng.integers(12, size=(sum(widths), 4)), rng.integers(12, size=(12, 3))
    assert_same_fields(*both("lasso_candidates", neighbours, ring, limit, own))
    columns = Lists.of([rng.permutation(12)[: rng.integers(12)] for _ in widths])
    scores, limits = rng.normal(size=len(columns.items)).round() + 0.5, [limit] * len(widths)
    assert_same_fields(*both("best_inputs", columns, scores, own, limits))


@pytest.mark.parametrize("kind", ["normal", "lognormal", "rare"])
def test_sketches_differ_by_the_angle_between_their_columns(kind):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(12, 4000)).cumsum(axis=0) / np.sqrt(np.arange(1, 13))[:, None]
    values = {"normal": values, "lognormal": np.exp(values), "rare": values > 2.5}[kind]
    design = Vectors.of((values - values.mean(axis=1, keepdims=True)).astype(np.float32))
    bits = np.unpackbits(_native.sketch(design, 64).view(np.uint8), axis=1)
    angles = np.arccos(np.corrcoef(values)[0, 1:])
    assert_allclose(np.mean(bits[1:] != bits[0], axis=1), angles / np.pi, atol=0.03)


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
        _native.lasso_screened(source.vectors(design), targets, everything, rule),
        in_numpy("lasso_screened")(design, targets, everything, rule),
    ]
    solved = [list(one.values()) if isinstance(one, dict) else one for one in solved]
    fits = [
        [slopes[a:b] @ exact[columns[a:b]] for a, b in pairwise(offsets)]
        for offsets, columns, slopes, _, _ in solved
    ]
    for fit, solution in zip(fits[1:], solved[1:], strict=True):
        assert_allclose(fit, fits[0], atol=1e-7)
        assert_allclose(solution[-1], solved[0][-1], atol=1e-9)


@given(sources, st.sampled_from([3, 17, 301, 1400, 17_000]), st.integers(1, 5), st.booleans())
def test_out_of_fold(source, rows, count, has_rare_term):
    design, folds = source.rng.normal(size=(5, rows)), source.rng.permutation(rows) % count
    design[3] = np.arange(rows) == 0 if has_rare_term else design[2]
    supports = Lists.of([[1], [], [1, 2, 3, 4]])
    arguments = source.vectors(design), np.zeros(3, int), supports, folds
    assert_allclose(*both("out_of_fold", *arguments), rtol=1e-6, atol=1e-8)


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


@given(sources, few, sizes, few)
def test_snap(source, count, rows, known):
    found = np.ascontiguousarray(with_missing(source, 3, count, rows), dtype=float)
    expected, snapped, held = found.copy(), np.array([0, 2]), with_missing(source, 2, rows)
    lists = Lists.of(list(source.floats(2, known)), float)
    _native.snap(found, snapped, held, lists)
    in_numpy("snap")(expected, snapped, held, lists)
    assert_array_equal(found, expected)
