"""Jobs through joblib, with what they share sent to each worker once."""

import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Any, TypeVar

import joblib
import numpy as np
import sklearn
from joblib.parallel import get_active_backend

from .._types import Array

T = TypeVar("T")
R = TypeVar("R")

# In a worker process: the latest shipment, kept for the other tasks of its call.
_received: dict[str, "_Shipment"] = {}
# Dask warns of a task over 10 MB.
_PIECE_BYTES = 2**23


class _Shipment:
    """Pickles once, into an array that joblib memory-maps, and unpickles once in each worker."""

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


def _run(work: Callable[[Any, T], R], job: T, config: dict[str, Any], shipment: _Shipment) -> R:
    # scikit-learn's configuration is local to a thread.
    with sklearn.config_context(**config):
        return work(shipment.shared, job)


def map_workers(
    work: Callable[[Any, T], R], shared: Any, jobs: Iterable[T], workers: int
) -> Iterator[R]:
    """``work(shared, job)`` for each job, in order."""
    if workers == 1:
        return (work(shared, job) for job in jobs)
    shipment, config = _ship(shared), sklearn.get_config()
    # The job travels inside the function, where joblib does not scatter it.
    tasks = (joblib.delayed(partial(_run, work, job, config))(shipment) for job in jobs)
    streams = get_active_backend()[0].supports_return_generator
    parallel = joblib.Parallel(workers, batch_size=1, return_as="generator" if streams else "list")
    return iter(parallel(tasks))
