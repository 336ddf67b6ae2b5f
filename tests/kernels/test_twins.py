"""No Rust kernel lacks a numpy twin."""

from sobol_cpi import _native

from tests.kernels.twins import KERNELS, NUMPY


def test_every_kernel_has_a_twin():
    assert {name for name in dir(_native) if name[0].islower()} == KERNELS - {
        "fit_laws",
        "route_trees",
    }
    assert all(hasattr(NUMPY, name) for name in KERNELS)
