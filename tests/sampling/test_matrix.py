"""The design matrix, part dense and part sparse, against its plain form."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sobol_cpi import SobolCPI
from sobol_cpi._data.containers import open_table
from sobol_cpi._data.schema import infer_kinds
from sobol_cpi._sampling import design
from sobol_cpi._sampling.fit import Encoded


def awkward(seed, rows=900):
    rng = np.random.default_rng(seed)

    def mostly(usual, others):
        return np.where(rng.random(rows) < 0.97, usual, others)

    frame = {
        "number": rng.normal(size=rows),
        "zeros": mostly(0, rng.lognormal(size=rows)),
        "sevens": mostly(7, rng.integers(0, 4, rows)),
        "few missing": mostly(rng.normal(size=rows), np.nan),
        "many missing": mostly(np.nan, rng.normal(size=rows)),
        "one label": mostly("usual", rng.integers(200, size=rows).astype(str)),
        "rare labels": mostly(rng.integers(90, size=rows).astype(str).astype(object), None),
        "common labels": rng.choice(["a", "b", "c"], rows, p=[0.6, 0.38, 0.02]),
        "incomplete counts": mostly(rng.poisson(5, rows), np.nan),
    }
    return open_table(pd.DataFrame(frame), "X").columns


def encoded(rows):
    train = awkward(0)
    return Encoded.of(train, infer_kinds(train)).design.encode(rows)


@pytest.mark.parametrize("seed", [0, 1])
def test_sparse_columns_hold_what_dense_ones_would(seed, monkeypatch):
    matrix = encoded(awkward(seed))
    monkeypatch.setattr(design, "_SPARSE_SHARE", 1.0)
    plain = encoded(awkward(seed))
    assert plain.is_dense and 0 < len(matrix.dense_columns) < 6
    assert np.array_equal(matrix.whole(), plain.whole())
    assert_allclose(matrix.magnitudes().products(), plain.magnitudes().products(), atol=1e-4)


def test_a_sparse_column_stores_few_rows():
    vectors = encoded(awkward(0)).vectors
    assert 0 < vectors.stored_rows.sizes.max() < 0.05 * vectors.rows


@pytest.mark.parametrize("step", [1, 7, 1000])
def test_thinning_keeps_the_same_rows_of_dense_and_sparse_positions(step):
    matrix = encoded(awkward(1))
    assert np.array_equal(matrix.vectors.thinned(step).expanded(), matrix.whole()[:, ::step])


def test_the_magnitudes_of_a_long_table_are_those_of_evenly_spaced_rows():
    matrix = encoded(awkward(1, rows=70_000))
    sizes = np.abs(matrix.whole()[:, ::2]).clip(max=3)
    varied = np.flatnonzero(np.ptp(sizes, axis=1) > 0)
    found = matrix.magnitudes().products()[np.ix_(varied, varied)]
    assert_allclose(found, np.corrcoef(sizes[varied]), atol=1e-4)


def test_products_equal_those_of_the_plain_matrix():
    matrix, rng = encoded(awkward(1)), np.random.default_rng(0)
    plain, targets = matrix.whole(), rng.permutation(matrix.width)[:70]
    assert_allclose(matrix.products(), plain @ plain.T, atol=1e-9)
    assert_allclose(
        matrix.products(np.append(targets, 0)), plain[[*targets, 0]] @ plain.T, atol=1e-9
    )
    assert np.array_equal(matrix.restricted(np.sort(targets)).whole(), plain[np.sort(targets)])
    slopes = rng.normal(size=(4, matrix.width)) * (rng.random((4, matrix.width)) < 0.3)
    for given in (slopes, sparse.csr_array(slopes)):
        assert_allclose(matrix.times(given), slopes @ plain, atol=1e-11)


def test_the_sampler_s_memory_does_not_grow_with_the_levels():
    rng, peaks = np.random.default_rng(0), []
    for levels in (40, 400):
        X = pd.DataFrame(
            {
                "x": rng.normal(size=40_000),
                "label": pd.Categorical(rng.integers(levels, size=40_000)),
            }
        )
        tracemalloc.start()
        SobolCPI(lambda X: X["x"], features=["x"], random_state=0).fit(X)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0] < 8 * 400 * 40_000 / 4
