"""Sharing the cores among Python threads, BLAS and OpenMP."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController, threadpool_limits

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


def serial_blas() -> AbstractContextManager[Any]:
    """BLAS's thread count is the whole process's. Limits set by two threads could be lifted in the
    wrong order, so only the main thread sets one: it saves time, and nothing depends on it."""
    is_main = threading.current_thread() is threading.main_thread()
    return _blas().limit(limits=1) if is_main else nullcontext()


def fork_safe_openmp() -> AbstractContextManager[Any]:
    """GNU OpenMP hangs in a forked child if the parent used it, unless it runs on one thread."""
    forked = os.getpid() != _IMPORTING_PROCESS
    return threadpool_limits(1, user_api="openmp") if forked else nullcontext()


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
