"""The kernels that read a table, against their numpy versions."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sobol_cpi import _native
from sobol_cpi._data.columns import DesignTerms, Summaries, differ
from sobol_cpi._types import Lists, Vectors

from tests.kernels import naive
from tests.kernels.common import (
    assert_close,
    assert_same_fields,
    both,
    few,
    in_numpy,
    sizes,
    sources,
    with_missing,
)


@given(sources, st.sampled_from([1, 3, 19]), sizes)
def test_summaries_and_standard_scores(source, columns, rows):
    values = with_missing(source, columns, rows)
    assert_same_fields(*both("summarise", values))
    found = Summaries(**_native.summarise(values))
    exact = np.ma.masked_invalid(values.astype(float))
    assert_array_equal(found.low, exact.min(axis=1).filled(np.nan))
    assert_close(found.mean, exact.mean(axis=1).filled(0))
    assert_close(found.deviation, (exact.std(axis=1) * np.sqrt(1 - found.missing / rows)).filled(0))
    chosen = source.rng.integers(columns, size=11)
    levels, scales = values[chosen, 0].astype(float), source.rng.uniform(1, 2, 11)
    terms = DesignTerms(chosen, np.arange(11) % 2 == 0, levels, found.mean[chosen], scales)
    assert_array_equal(*both("standardise", values, terms))


@given(sources, few, sizes)
def test_sparse_standard_scores_are_the_dense_ones(source, columns, rows):
    values = with_missing(source, columns, rows).astype(float)
    usual, levels = values[:, 0], _native.count_levels(Vectors.of(values))
    # Each column as a number, and an indicator of each of its levels.
    owners = np.append(np.arange(columns), Lists(levels["offsets"], levels["values"]).item_lists)
    marked, scales = np.append(usual, levels["values"]), source.rng.uniform(1, 2, (2, len(owners)))
    terms = DesignTerms(owners, np.arange(len(owners)) >= columns, marked, *scales)
    cells = np.nonzero(differ(values, usual[:, None]))
    found = _native.standardise_sparse(Lists.gathered(*cells, columns), values[cells], usual, terms)
    stored, places = Lists(found["offsets"], found["rows"]), np.full(len(owners), -1)
    vectors = Vectors(np.zeros((0, rows)), places, stored, found["scores"], found["rest"])
    assert_array_equal(vectors.expanded(), in_numpy("standardise")(values, terms))


@given(sources, st.integers(1, 20), sizes, st.booleans())
def test_packed_columns(source, columns, rows, is_single):
    found, expected = both("pack", source.laid_out(with_missing(source, columns, rows)), is_single)
    assert found.flags.c_contiguous
    assert_array_equal(found, expected, strict=True)


@given(sources, few, sizes, st.integers(0, 5))
def test_hashes_of_rows(source, columns, rows, count):
    values, chosen = with_missing(source, columns, rows), source.rng.integers(columns, size=count)
    assert_array_equal(*both("hash_rows", source.laid_out(values), chosen))


def dense_and_sparse(values):
    """The same columns stored whole, and without the cells that are like their first."""
    values = values.astype(float)
    cells, places = np.nonzero(differ(values, values[:, :1])), np.full(len(values), -1)
    stored = Lists.gathered(*cells, len(values))
    return Vectors.of(values), Vectors(values[:0], places, stored, values[cells], values[:, 0])


@given(sources, few, sizes)
def test_levels_and_their_codes(source, columns, rows):
    values = with_missing(source, columns, rows)
    for vectors in dense_and_sparse(values):
        found = _native.count_levels(vectors)
        assert_same_fields(found, naive.count_levels(values))
    listed = Lists(found["offsets"], found["values"])
    listed = listed.where(source.rng.random(len(listed.items)) < 0.7)
    expected = np.where(listed.sizes[:, None] > 0, naive.level_codes(values, listed), values)
    for vectors in dense_and_sparse(values):
        coded = vectors._replace(**_native.level_codes(vectors, listed))
        assert_array_equal(coded.expanded(), expected)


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
    keys, groups = np.array([0, 1, 2, 6]), np.arange(rows) // source.rng.choice([1, 4])
    expected = naive.find_lookups(values, keys, paired, groups)
    for vectors in dense_and_sparse(values):
        found = _native.find_lookups(vectors, keys, paired, groups)
        assert_same_fields(found, expected)
    found = [found[name] for name in ("columns", "keys", "second_keys")]
    if rows == 700 and not noise:
        assert {(3, 2, -1), (5, 2, -1)} <= set(zip(*found, strict=True))
        assert ((4, 0, 1) in zip(*found, strict=True)) == (paired >= 2)


@given(sources, sizes)
def test_level_numbers(source, rows):
    values = with_missing(source, rows)
    assert_array_equal(_native.level_numbers(values), np.unique(values, return_inverse=True)[1])


@given(sources, few, sizes, st.sampled_from([1, 3, 40]))
def test_clustering_sums(source, count, rows, levels):
    values = source.floats(count, rows)
    codes = source.rng.integers(min(levels, rows), size=rows)
    indicators, squares = np.eye(levels)[codes], values.astype(float) ** 2
    scatter = squares @ indicators
    terms = (values @ indicators) ** 2, scatter, scatter**2, squares**2
    for found, own in zip(_native.clustering_sums(values, codes).T, terms, strict=True):
        assert_close(found, own.sum(axis=1))


@given(sources, st.integers(1, 12), sizes, few)
def test_combined_vectors(source, columns, rows, count):
    values = source.floats(columns, rows).astype(float)
    slopes = source.rng.normal(size=(count, columns)) * (source.rng.random((count, columns)) < 0.8)
    targets, terms = np.nonzero(slopes)
    found = _native.combine_vectors(
        source.vectors(values), Lists.gathered(targets, terms, count), slopes[targets, terms]
    )
    assert_close(found, slopes @ values)


@given(sources, sizes, st.integers(1, 3), st.sampled_from([1, 3, 40]))
def test_remove_level_effects(source, rows, categories, levels):
    codes = source.rng.integers(min(levels, rows), size=(categories, rows))
    values = source.rng.normal(size=(2, rows))
    indicators = np.hstack([np.eye(levels)[own] for own in codes])
    expected = values - (indicators @ np.linalg.lstsq(indicators, values.T, rcond=None)[0]).T
    _native.remove_level_effects(values, codes)
    assert np.abs(values - expected).max() < 5e-3
