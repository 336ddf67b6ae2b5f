"""The kernels that predict for replaced columns, against their numpy versions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sobol_cpi import _native, reference
from sobol_cpi._models.shortcuts.stages.network import Activation, HiddenLayer, activated
from sobol_cpi._types import Vectors

from tests.kernels.common import (
    assert_close,
    both,
    few,
    random_layout,
    sizes,
    sources,
    with_missing,
)


@given(sources, few, sizes, few, st.integers(0, 9))
def test_write_columns(source, copies, rows, width, writes):
    found, expected = np.zeros((2, copies, rows, width), source.dtype)
    where = source.rng.integers(0, copies, writes), source.rng.integers(0, width, writes)
    values = source.floats(writes, rows)
    _native.write_columns(found, *where, values)
    reference.write_columns(expected, *where, values)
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
    values = rng.integers(-1, 2, (columns, rows))
    draws = rng.integers(-1, 2, (columns, count, rows))
    inputs = rng.normal(0, 1 + 99 * (seed % 5 == 0), (rows, units))
    found, expected = both("hidden_moves", layer, inputs, values, np.cumsum([0, *widths]), draws)
    size = np.abs(activated(inputs, activation, layer.degree)).max() + np.abs(expected).max()
    assert_allclose(found, expected, rtol=0, atol=1e-12 * (1 + size))
    is_unchanged = (draws[: widths[0]] == values[: widths[0], None]).all(axis=0).T
    assert not found[0][is_unchanged].any()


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
    found = _native.Trees(layout, source.vectors(values.T), leaf_width + 1)
    expected = reference.Trees(layout, values, leaf_width + 1)
    assert_allclose(found.scores(), expected.scores(), atol=1e-12)
    block = expected.scores(), np.array([2, 3, 0, 2]), np.array([0, 1, 4]), draws
    assert_allclose(found.replaced_scores(*block), expected.replaced_scores(*block), atol=1e-12)


@given(
    sources,
    st.sampled_from([0, 1, 30, 63]),
    st.sampled_from([1, 300, 1100]),
    st.sampled_from([1, 13]),
    st.sampled_from([3, 400]),
)
def test_both_tree_kernels_give_the_same_bits(source, splits, rows, count, thresholds):
    """The kernel for large trees takes over when one of them joins, here with leaves of zero."""
    rng, nodes = source.rng, 2 * splits + 1
    small = random_layout(rng, splits, 5, 4, 2)
    # Each column is split either as a number or as a category.
    small["flags"] = np.where(small["column"] == 3, small["flags"] | 4, small["flags"] & 3)
    small["threshold"] = rng.integers(thresholds, size=5 * nodes) / (thresholds / 4) - 2
    extra = random_layout(rng, 64, 1, 4, 2)
    extra["leaf_values"][:] = 0
    for name in ("roots", "left", "right"):
        extra[name] += 5 * nodes
    extra["category_offsets"] = extra["category_offsets"][1:] + 10 * nodes
    large = {name: np.concatenate([small[name], extra[name]]) for name in small}

    cells = with_missing(source, 4, count + 1, rows)
    cells[3] = cells[3].round()
    one, other = (_native.Trees(own, Vectors.of(cells[:, 0]), 3) for own in (small, large))
    assert_array_equal(one.scores(), other.scores())
    assert_allclose(one.scores(), reference.Trees(small, cells[:, 0].T, 3).scores(), atol=1e-12)
    block = one.scores(), np.array([0, 3, 1, 2]), np.array([0, 1, 4]), cells[[0, 3, 1, 2], 1:]
    assert_array_equal(one.replaced_scores(*block), other.replaced_scores(*block))


@given(st.integers(0, 999), st.lists(few, min_size=1, max_size=3), st.integers(1, 9), sizes, few)
def test_distinct_rows(seed, widths, count, rows, outputs):
    rng, offsets = np.random.default_rng(seed), np.cumsum([0, *widths])
    cells = rng.choice([0.0, -0.0, 1.0, np.nan], (sum(widths), count + 1, rows))
    distinct = _native.DistinctRows(cells[:, 0], offsets, cells[:, 1:])

    def key(feature, draw, row):
        own = cells[offsets[feature] : offsets[feature + 1], draw + 1, row]
        return feature, row, *np.nan_to_num(own, nan=2).tolist()

    shape = len(widths), count, rows
    keys = [key(*where) for where in zip(*np.unravel_index(distinct.draws(), shape), strict=True)]
    changed = {key(f, d, r) for f, d, r in np.ndindex(shape) if key(f, d, r) != key(f, -1, r)}
    assert sorted(keys) == sorted(changed)
    assert distinct.new_rows() == len(changed)

    found, base = rng.normal(size=(len(keys), outputs)), rng.normal(size=(rows, outputs))
    by_key = dict(zip(keys, found, strict=True))
    expected = [by_key.get(key(*where), base[where[2]]) for where in np.ndindex(shape)]
    assert_array_equal(distinct.scatter(found, base).reshape(-1, outputs), expected)
    with pytest.raises(ValueError, match="a row for each distinct row"):
        distinct.scatter(np.vstack([found, base]), base)
