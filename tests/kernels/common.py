"""What the comparisons of the Rust kernels with their numpy versions share."""

import numpy as np
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sobol_cpi import _native, reference
from sobol_cpi._backend import NUMPY
from sobol_cpi._losses.accumulators import Totals
from sobol_cpi._losses.auc import Auc
from sobol_cpi._types import Lists, Vectors

from tests.kernels import naive

KERNELS = {name for name in dir(_native) if name[0].islower()} - {"set_threads", "threads"}
sizes = st.sampled_from([1, 2, 3, 17, 64, 301])
few = st.integers(1, 4)
words = st.integers(0, 2**64 - 1)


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


def in_numpy(name):
    return next(getattr(one, name) for one in (NUMPY, reference, naive) if hasattr(one, name))


def both(name, *arguments):
    return getattr(_native, name)(*arguments), in_numpy(name)(*arguments)


def assert_same_fields(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert_array_equal(found[name], values, err_msg=name)


def bound(kind, target, parameter=0.0, scales=None):
    """A loss with only the fields that the kernels read."""
    return kind(None, target, None, None, None, False, parameter, scales)


def bound_auc(target, predicted, weights, shares, scales, rounding):
    return Auc(
        None, target, predicted, None, weights, True, 0, scales, shares=shares, rounding=rounding
    )


def assert_close(found, expected):
    assert_allclose(found, expected, rtol=1e-9, atol=1e-12 * np.nanmax(np.abs(expected), initial=0))


def fresh_totals(features, rows, outputs):
    shapes = (features, rows, outputs), (features, rows), (features, 4, rows)
    return Totals(*(np.full(shape, np.nan) for shape in shapes))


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


def with_missing(source, *shape):
    values = source.floats(*shape)
    values[source.rng.random(shape) < 0.1] = np.nan
    return values
