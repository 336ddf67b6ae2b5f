"""Interrupts, memory and the progress bar."""

import signal
import subprocess
import sys
import time
import tracemalloc
from contextlib import contextmanager

import numpy as np
import psutil
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sobol_cpi import SobolCPI, _native
from sobol_cpi._losses.accumulators import LinearMoves, LossBaseline
from sobol_cpi._losses.loss import SquaredError
from sobol_cpi._runtime import memory, parallel, progress

from tests.helpers import assert_identical, linear_halves, run
from tests.kernels.common import bound, fresh_totals
from tests.kernels.test_flexible import posed

X_train, y_train, X, y = linear_halves()
MODEL = Ridge().fit(X_train, y_train)


def interrupted(call):
    """Send Ctrl-C's exception soon after `call` starts."""
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.3)
    with pytest.raises(KeyboardInterrupt):
        call()


@contextmanager
def previous_alarm_handler():
    handler = signal.getsignal(signal.SIGALRM)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)


needs_alarm = pytest.mark.skipif(sys.platform == "win32", reason="needs SIGALRM")


@needs_alarm
def test_an_interrupt_stops_a_kernel_before_it_finishes():
    rows, column = 1000, np.ones((1000, 1))
    totals, baseline = fresh_totals(1, rows, 1), LossBaseline(column, column, column)
    moves = LinearMoves(np.arange(1.0 * rows)[None], np.ones(1, np.uint64), np.ones(1))
    # Years of work: the test can only end if Rust gives up.
    with previous_alarm_handler():
        interrupted(
            lambda: _native.accumulate_linear(
                bound(SquaredError, column), baseline, column[:, 0], moves, 10**13, totals
            )
        )


@needs_alarm
def test_an_interrupt_does_not_wait_for_linear_algebra():
    finished = []

    def deaf():
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
        time.sleep(20)
        finished.append(True)

    with previous_alarm_handler():
        interrupted(lambda: parallel.interruptible(1e12, deaf))
    assert not finished


@needs_alarm
def test_the_object_is_usable_after_an_interrupt():
    X_train, y_train, X, y = linear_halves(8000, 30)
    method = SobolCPI(
        RandomForestRegressor(5).fit(X_train[:999], y_train[:999]), random_state=0
    ).fit(X_train)
    expected = method.importance(X, y)
    with previous_alarm_handler():
        interrupted(lambda: method.set_params(n_cal=10_000).importance(X, y))
    assert_identical(method.set_params(n_cal=10).importance(X, y), expected)


def test_a_job_beyond_memory_is_refused_before_it_starts(monkeypatch):
    with pytest.raises(MemoryError, match=r"needs about 16,000\.0 GB.*sample of the rows"):
        SobolCPI(lambda X: X[:, 0]).fit(np.broadcast_to(1.0, (10**9, 1000)))
    groups = {f"g{i}": [i % 6] for i in range(30_000)}
    method = SobolCPI(MODEL, features=groups, sampler="lasso").fit(X_train)
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**7)
    with pytest.raises(MemoryError, match=r"Scoring 30,000 features on 200 rows.*features="):
        method.importance(X, y)


UNDER_A_LIMIT = """
import resource, numpy as np, pandas as pd, psutil
from sobol_cpi import conditional_importance

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.integers([50, 8], size=(200_000, 2)), columns=["a", "b"])
X = X.astype({"a": "category"})
model = lambda X: X["a"].cat.codes % 2 + X["b"]
y = model(X).to_numpy() + rng.normal(size=len(X))
conditional_importance(model, X[:500], y[:500], n_threads=1)
for megabytes in 10, 30, 70, 100, 150, 220, 300, 2000:
    limit = psutil.Process().memory_info().vms + megabytes * 2**20
    resource.setrlimit(resource.RLIMIT_AS, (limit, resource.RLIM_INFINITY))
    try:
        conditional_importance(model, X[4000:], y[4000:], X_train=X[:4000], n_cal=1, n_threads=1)
    except MemoryError:
        print("refused")
    else:
        print("done")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_running_out_of_memory_never_aborts_the_interpreter():
    done = subprocess.run([sys.executable, "-c", UNDER_A_LIMIT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("refused") and done.stdout.endswith("done\n")


@pytest.mark.parametrize("engine", ["auto", "predict"])
def test_memory_does_not_grow_with_n_cal(engine):
    X_train, y_train, X, y = linear_halves(4000, 3)
    model, peaks = RandomForestRegressor(1, max_depth=2).fit(X_train, y_train), []
    for n_cal in (600, 3000):
        tracemalloc.start()
        run(model, X_train, X, y, n_cal=n_cal, engine=engine, features=[1])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] <= 1.1 * peaks[0]


def test_memory_is_flat_over_repeated_calls():
    X_train, y_train, X, y = linear_halves(1000, 12)
    method = SobolCPI(RandomForestRegressor(2).fit(X_train, y_train), n_threads=2).fit(X_train)
    sizes = []
    for calls in (50, 1000):
        for _ in range(calls):
            method.importance(X, y)
        sizes.append(psutil.Process().memory_info().rss)
    assert sizes[1] - sizes[0] < 10e6


@pytest.mark.parametrize(
    ("setting", "watched", "delay", "shown"),
    [
        (True, False, 2, True),
        (False, True, 0, False),
        ("auto", False, 0, False),
        ("auto", True, 60, False),
        ("auto", True, 0, True),
    ],
)
def test_the_progress_bar(setting, watched, delay, shown, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_is_watched", lambda: watched)
    monkeypatch.setattr(progress, "_AUTO_DELAY_SECONDS", delay)
    run(MODEL, X_train, X, y, progress=setting)
    assert ("Scoring" in capsys.readouterr().err) == shown


def test_the_bar_names_each_stage_of_the_sampler_and_only_moves_on(monkeypatch):
    seen = []

    class Bar(progress.tqdm):
        def update(self, n=1):
            super().update(n)
            seen.append((self.desc, self.postfix, self.n / self.total))

    monkeypatch.setattr(progress, "tqdm", Bar)
    SobolCPI(MODEL, random_state=0, progress=True).fit(np.exp(X_train))
    stages, shares = zip(*[one[1:] for one in seen if one[0] == "Fitting the sampler"], strict=True)
    assert [*dict.fromkeys(stages)] == [
        "columns",
        "neighbours",
        "lasso",
        "ridge",
        "checks",
        "distributions",
    ]
    assert list(shares) == sorted(shares) and shares[-1] == 1


def test_a_long_fit_reports_its_progress_and_stops_if_the_report_fails():
    problem, reports = posed(0, ["many labels"] * 12, 30_000, cross_fits=True)[0], []

    def advance(done):
        reports.append(done)
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        _native.Distributions(problem, advance)
    assert 0 < sum(reports) < len(problem.columns.sizes)
