"""How a call shares the cores among Rust threads, joblib workers, BLAS and OpenMP."""

import os
import pickle
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, TypeVar

import joblib
import numpy as np
import sklearn
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController, threadpool_limits

from .. import _native
from .._types import Array
from .messages import check_choice, check_count, is_integer
from .progress import progress_bar

# Roughly a fifth of a second of dense linear algebra.
_LONG_OPERATIONS = 1e10
# BLAS's threads go on spinning after their work, and slow Rust's for longer than fewer would take.
_SHARED_OPERATIONS = 2e9
# numpy sends a matrix times its own transpose to a routine that crashes in some threaded OpenBLAS
# builds at about 20,000 columns. A copy of one side takes the general routine instead.
_MAX_SYMMETRIC = 8192
# Dask warns of a task over 10 MB.
_PIECE_BYTES = 2**23
_ENGINES = ("auto", "predict", "numpy")
_MAX_THREADS = 1024
_IMPORTING_PROCESS = os.getpid()
T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Settings:
    """The validated options that say how a call runs. None of them changes its numbers."""

    engine: str
    threads: int
    workers: int
    progress: bool | str

    @classmethod
    def checked(cls, engine: Any, n_threads: Any, n_jobs: Any, progress: Any) -> "Settings":
        threads = min(joblib.cpu_count(), _MAX_THREADS) if n_threads is None else n_threads
        if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
            raise ValueError(f"n_jobs must be a non-zero integer or None; got {n_jobs!r}.")
        if not isinstance(progress, bool):
            check_choice("progress", progress, ["auto"], also="True or False")
        return cls(
            check_choice("engine", engine, _ENGINES),
            check_count("n_threads", threads, _MAX_THREADS),
            joblib.effective_n_jobs(n_jobs),
            progress,
        )

    @property
    def allows_shortcuts(self) -> bool:
        return self.engine == "auto"

    def without_shortcuts(self) -> "Settings":
        return replace(self, engine="predict") if self.allows_shortcuts else self

    def within_job(self) -> "Settings":
        """Give each of several concurrent jobs its share of the threads, and no progress bar."""
        return Settings(
            self.engine, max(1, self.threads // self.workers), workers=1, progress=False
        )


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def serial_blas() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread, which saves time on small products.

    The limit is the whole process's, and two threads could lift theirs in the wrong order. So only
    the main thread sets one.
    """
    is_main = threading.current_thread() is threading.main_thread()
    return _blas().limit(limits=1) if is_main else nullcontext()


@contextmanager
def using_threads(threads: int) -> Iterator[None]:
    """Let the Rust core use this many threads, when it is called from this Python thread.

    In a forked child OpenMP is also held to one thread, since GNU's hangs there if the parent
    has used it.
    """
    previous, is_forked = _native.set_threads(threads), os.getpid() != _IMPORTING_PROCESS
    try:
        with threadpool_limits(1, user_api="openmp") if is_forked else nullcontext():
            yield
    finally:
        _native.set_threads(previous)


def interruptible(operations: float, function: Callable[..., R], *arguments: Any) -> R:
    """Call BLAS or LAPACK, which ignore Ctrl-C, on a helper thread if it will take long.

    After an interrupt the helper finishes in the background and its result is dropped.
    """
    if operations < _LONG_OPERATIONS:
        with serial_blas() if operations < _SHARED_OPERATIONS else nullcontext():
            return function(*arguments)
    future: Future[R] = Future()

    def work() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not future.done():
        wait([future], timeout=0.1)
    return future.result()


def product(left: Any, right: Any) -> Any:
    """Compute ``left @ right`` for dense matrices of any size, interruptibly."""
    if min(len(left), right.shape[1]) > _MAX_SYMMETRIC and np.may_share_memory(left, right):
        right = right.copy()
    return interruptible(2.0 * left.size * right.shape[1], left.__matmul__, right)


# In a worker process: the latest shipment, kept for the other tasks of its call.
_received: dict[str, "_Shipment"] = {}


class _Shipment:
    """What workers share. It is pickled once, memory-mapped, and unpickled once in each worker."""

    def __init__(self, shared: Any, token: str) -> None:
        self.shared, self.token = shared, token

    @cached_property
    def packed(self) -> Array:
        portable = joblib.wrap_non_picklable_objects([self.shared], keep_wrapper=False)
        return np.frombuffer(pickle.dumps(portable), dtype=np.uint8)

    def __reduce__(self) -> tuple[Any, ...]:
        return _receive, (self.token, self.packed)


def _receive(token: str, packed: Array) -> _Shipment:
    if (shipment := _received.get(token)) is None:
        shipment = _Shipment(pickle.loads(packed.data)[0], token)
        _received.clear()
        _received[token] = shipment
    return shipment


def _ship(shared: Any) -> Any:
    shipment = _Shipment(shared, uuid.uuid4().hex)
    client: Any = getattr(get_active_backend()[0], "client", None)
    if not type(client).__module__.startswith("distributed"):
        return shipment
    # Data that joblib scatters dies with the Dask worker that holds it. A task's result is
    # recomputed instead, and workers still fetch it only once.
    pieces = np.array_split(shipment.packed, -(-len(shipment.packed) // _PIECE_BYTES))
    sent = [client.submit(np.asarray, piece, pure=False) for piece in pieces]
    return client.submit(_assemble, shipment.token, *sent, pure=False)


def _assemble(token: str, *pieces: Array) -> _Shipment:
    return _receive(token, np.concatenate(pieces))


def _run(
    work: Callable[[Any, T], R], job: T, threads: int, config: dict[str, Any], shipment: _Shipment
) -> R:
    # Both settings are local to a thread, so a worker must be told them.
    with using_threads(threads), sklearn.config_context(**config):
        return work(shipment.shared, job)


def map_workers(
    work: Callable[[Any, T], R], shared: Any, jobs: Iterable[T], settings: Settings
) -> Iterator[R]:
    """Yield ``work(shared, job)`` for each job, in order. A worker is sent `shared` only once."""
    if settings.workers == 1:
        return (work(shared, job) for job in jobs)
    shipment, config, waiting = _ship(shared), sklearn.get_config(), iter(jobs)

    def tasks() -> Iterator[Any]:
        while True:
            # joblib may ask for the next job from a thread of its own.
            with using_threads(settings.threads):
                job = next(waiting, None)
            if job is None:
                return
            # The job travels inside the function, where joblib does not scatter it.
            yield joblib.delayed(partial(_run, work, job, settings.within_job().threads, config))(
                shipment
            )

    streams = get_active_backend()[0].supports_return_generator
    parallel = joblib.Parallel(
        settings.workers, batch_size=1, return_as="generator" if streams else "list"
    )
    return iter(parallel(tasks()))


def run_jobs(
    work: Callable[[Any, T], R],
    shared: Any,
    jobs: Sequence[T],
    settings: Settings,
    label: str,
    unit: str = "feature",
) -> list[R]:
    """Collect the results of `map_workers`, under a progress bar."""
    results = []
    with progress_bar(settings.progress, len(jobs), label, unit) as advance:
        for result in map_workers(work, shared, jobs, settings):
            results.append(result)
            advance(1)
    return results
