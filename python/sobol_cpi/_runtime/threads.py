"""Sharing the cores among Python threads, BLAS and OpenMP."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController, threadpool_limits

T = TypeVar("T")
R = TypeVar("R")

# Roughly a fifth of a second of dense linear algebra.
_LONG_OPERATIONS = 1e10
# numpy sends a matrix times its own transpose to a routine that crashes in some threaded OpenBLAS
# builds at about 20,000 columns. A copy of one side takes the general routine instead.
_MAX_SYMMETRIC = 8192
_IMPORTING_PROCESS = os.getpid()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """BLAS's thread count is global, so overlapping users share a limit that the last lifts."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_blas().limit(limits=1))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.close()


serial_blas = _SerialBlas()


def fork_safe_openmp() -> AbstractContextManager[Any]:
    """GNU OpenMP hangs in a forked child if the parent used it, unless it runs on one thread."""
    forked = os.getpid() != _IMPORTING_PROCESS
    return threadpool_limits(1, user_api="openmp") if forked else nullcontext()


def map_threads(work: Callable[[T], R], jobs: Iterable[T], threads: int) -> Iterator[R]:
    """Many small numpy jobs, in order. BLAS runs serially, so `threads` cannot change a bit."""
    with serial_blas():
        pool = ThreadPoolExecutor(threads)
        try:
            yield from pool.map(work, jobs)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def interruptible(operations: float, function: Callable[..., R], *arguments: Any) -> R:
    """Call BLAS or LAPACK, which ignore Ctrl-C, on a helper thread if it will take long.

    After an interrupt the helper finishes in the background and its result is dropped.
    """
    if operations < _LONG_OPERATIONS:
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
    """``left @ right`` for dense matrices of any size."""
    if min(len(left), right.shape[1]) > _MAX_SYMMETRIC and np.may_share_memory(left, right):
        right = right.copy()
    return interruptible(2.0 * left.size * right.shape[1], left.__matmul__, right)
