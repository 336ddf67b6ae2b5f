"""The host process is respected, and left as it was."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import sklearn
from sklearn.linear_model import Ridge
from sobol_cpi import LOCO, SobolCPI, _native, cross_importance
from sobol_cpi._runtime import memory
from threadpoolctl import threadpool_info, threadpool_limits

from tests.helpers import linear_halves, run

X_train, y_train, X, y = linear_halves()
MODEL = Ridge().fit(X_train, y_train)


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


@pytest.mark.parametrize("main_is_first", [True, False])
def test_calls_that_overlap_leave_blas_as_it_was(main_is_first):
    """The first call to start ends while the second is under way."""
    started, ended = [threading.Event(), threading.Event()], threading.Event()

    def call(turn):
        def loss(truth, predicted):
            started[turn].set()
            assert (ended if turn else started[1]).wait(60)
            return (truth - predicted) ** 2

        assert not turn or started[0].wait(60)
        run(MODEL, X_train, X, y, loss=loss)
        ended.set()

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        before, other = blas_threads(), pool.submit(call, int(main_is_first))
        call(int(not main_is_first))
        other.result()
        assert blas_threads() == before


@pytest.mark.parametrize(("n_jobs", "expected"), [(1, {6}), (2, {6, 3})])
def test_workers_share_the_threads_and_a_call_restores_the_count(n_jobs, expected):
    seen = set()

    def model(X):
        seen.add(threads := _native.set_threads(1))
        _native.set_threads(threads)
        return X[:, 0] + 2 * X[:, 1]

    with joblib.parallel_config(backend="threading"):
        run(model, X_train, X, y, n_threads=6, n_jobs=n_jobs)
    assert seen == expected
    assert _native.set_threads(1) == 1


def test_concurrent_calls_leave_the_warning_filters_as_they_were():
    coded, before = np.c_[X, X[:, 0] > 0], list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(
            pool.map(lambda _: run(lambda X: X[:, 1], coded[:100], coded[100:], y[100:]), range(24))
        )
    assert warnings.filters == before


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_scikit_learn_s_configuration_reaches_workers(backend):
    class Checking(Ridge):
        def predict(self, X):
            assert sklearn.get_config()["working_memory"] == 0.5
            assert X.nbytes <= 2**20 / 16
            return super().predict(X)

    with sklearn.config_context(working_memory=0.5), joblib.parallel_config(backend):
        for method in (SobolCPI, LOCO):
            result = cross_importance(method(Checking(), n_jobs=2), X, y, cv=2)
            assert result.importance.argmax() == 1
        run(Checking().fit(X_train, y_train), X_train, X, y, n_jobs=2)


@pytest.mark.parametrize(
    ("membership", "files", "left"),
    [
        ("0::/pod/box", {"pod/box/memory.max": "max", "pod/memory.max": "9000"}, 9000 - 1024),
        ("0::/pod", {"pod/memory.max": "9000", "pod/memory.stat": "anon 5000\nfile 99"}, 4000),
        ("3:cpu:/a\n2:memory:/job", {"memory/job/memory.limit_in_bytes": "9000"}, 9000 - 1024),
        ("2:memory:/outside/view", {"memory/memory.limit_in_bytes": "9000"}, 9000 - 1024),
    ],
)
def test_the_limit_of_any_cgroup_above_the_process_counts(membership, files, left, monkeypatch):
    system = {f"/sys/fs/cgroup/{name}": text for name, text in files.items()}
    system |= {"/proc/self/cgroup": membership, "/proc/self/status": "RssAnon: 1 kB"}

    def read_text(path):
        if path.as_posix() not in system:
            raise FileNotFoundError(path)
        return system[path.as_posix()]

    with monkeypatch.context() as patch:
        patch.setattr(memory.Path, "read_text", read_text)
        found = memory.available_bytes()
    assert found == left
