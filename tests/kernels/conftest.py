import pytest
from sobol_cpi._runtime.parallel import using_threads


@pytest.fixture(autouse=True, scope="module")
def two_threads():
    with using_threads(2):
        yield
