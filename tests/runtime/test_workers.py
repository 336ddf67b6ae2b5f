"""Any backend, thread or process gives the serial answer."""

import multiprocessing
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sobol_cpi import LOCO, SobolCPI, cross_importance

from tests.helpers import assert_identical, linear_halves, run

pytestmark = pytest.mark.xdist_group("workers")

X_train, y_train, X, y = linear_halves(400, 20)
MODEL = KNeighborsRegressor(algorithm="kd_tree").fit(X_train, y_train)


def cluster():
    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=50,
    )


@pytest.fixture(scope="module")
def client():
    with cluster() as local, Client(local) as connected:
        yield connected


def everything(n_jobs):
    options = {"n_jobs": n_jobs, "random_state": 0}
    return [
        SobolCPI(MODEL, sampler=Ridge(), **options).fit(X_train).importance(X, y),
        SobolCPI(lambda X: X[:, 0] + 2 * X[:, 1], **options).fit(X_train).importance(X, y),
        LOCO(MODEL, **options).fit(X_train, y_train).importance(X, y),
        cross_importance(SobolCPI(Ridge(), **options), X, y, cv=3),
    ]


@pytest.mark.parametrize("backend", ["loky", "threading", "dask"])
def test_backends_give_identical_results(backend, client):
    serial = everything(None)
    with joblib.parallel_config(backend=backend):
        for found, expected in zip(
            everything(None if backend == "dask" else 2), serial, strict=True
        ):
            assert_identical(found, expected)


def logging_model(folder, fatal_call=None):
    """Writes down each process that unpickles or calls it. One worker may die on `fatal_call`."""

    class Logging:
        def __init__(self):
            self.parent, self.calls = os.getpid(), 0

        def __setstate__(self, state):
            vars(self).update(state)
            (folder / f"received-{os.getpid()}-{time.monotonic_ns()}").touch()

        def predict(self, X):
            if os.getpid() != self.parent:
                self.calls += 1
                (folder / f"called-{os.getpid()}").touch()
                time.sleep(0.1)
                if self.calls == fatal_call and not (folder / "killed").exists():
                    (folder / "killed").touch()
                    os.kill(os.getpid(), signal.SIGKILL)
            return X[:, 0] + 2 * X[:, 1]

    return Logging()


@pytest.mark.parametrize("backend", ["loky", "dask"])
def test_the_model_reaches_each_worker_once(backend, client, tmp_path):
    with joblib.parallel_config(backend=backend):
        run(logging_model(tmp_path), X_train, X, y, n_jobs=2)
    workers = [path.name.split("-")[1] for path in tmp_path.glob("called-*")]
    assert workers
    assert [len(list(tmp_path.glob(f"received-{worker}-*"))) for worker in workers] == [1] * len(
        workers
    )


@pytest.mark.parametrize("fatal_call", [1, 3])
def test_killing_a_dask_worker_changes_nothing(client, tmp_path, fatal_call):
    client.wait_for_workers(2)
    with joblib.parallel_config(backend="dask"):
        found = run(logging_model(tmp_path, fatal_call), X_train, X, y)
    assert (tmp_path / "killed").exists()
    assert_identical(found, run(logging_model(tmp_path), X_train, X, y))


@pytest.mark.parametrize("backend", ["sequential", "loky", "dask"])
def test_the_models_exception_arrives_intact_with_the_feature(backend, client):
    def fragile(Z):
        if not np.array_equal(Z[:200, 1], X[:, 1]):
            raise KeyError("mine")
        return Z[:, 0]

    with joblib.parallel_config(backend=backend), pytest.raises(KeyError, match="mine") as caught:
        run(fragile, X_train, X, y, features=[0, 1], n_jobs=2)
    assert caught.value.__notes__ == ["Raised while scoring feature 'x1'."]


@pytest.mark.parametrize(("engine", "sampler"), [("auto", "ridge"), ("predict", "auto")])
def test_eight_threads_on_one_object(engine, sampler):
    X_train, y_train, X, y = linear_halves(1200, 60)
    method = SobolCPI(
        Ridge().fit(X_train, y_train), engine=engine, sampler=sampler, random_state=0
    ).fit(X_train)
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda _: method.importance(X, y), range(16)))
    for result in results:
        assert_identical(result, method.importance(X, y))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("model", [Ridge(), HistGradientBoostingRegressor(max_iter=5)], ids=str)
def test_a_forked_child_finishes(model):
    X_train, y_train, X, y = linear_halves(2000, 30)
    expected = run(model.fit(X_train, y_train), X_train, X, y)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: assert_identical(run(model, X_train, X, y), expected), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0
