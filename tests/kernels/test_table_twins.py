"""The kernels that read a table, against their numpy twins."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sobol_cpi._records import (
    DesignTerms,
    Lists,
)

from tests.kernels.twins import assert_close, both, few, sizes, sources, with_gaps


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
