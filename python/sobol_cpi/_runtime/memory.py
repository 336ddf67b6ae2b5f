"""Refusing a job that cannot fit, and sizing batches."""

import os
from contextlib import suppress
from pathlib import Path

import sklearn

# Asking the system takes longer than a job this small.
_NEGLIGIBLE = 2**26


def batch_bytes() -> int:
    """The most that one batch of model input may take: 128 MiB unless scikit-learn's
    `working_memory` is changed."""
    return int(sklearn.get_config()["working_memory"] * 2**20 / 8)


def _field(path: str, name: str) -> int:
    lines = Path(path).read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(name))


def available_bytes() -> int | None:
    """The tightest limit that the system reports, if it reports any."""
    limits, unknown = [], suppress(OSError, ValueError, AttributeError, StopIteration, ImportError)
    with unknown:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with unknown:
        limits.append(1024 * _field("/proc/meminfo", "MemAvailable"))
    for container_limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with unknown:
            limit = int(Path("/sys/fs/cgroup", container_limit).read_text())
            limits.append(limit - 1024 * _field("/proc/self/status", "RssAnon"))
    with unknown:
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(limit - 1024 * _field("/proc/self/status", "VmSize"))
    return min(limits, default=None)


def require_memory(needed: float, job: str, remedy: str) -> None:
    if needed > _NEGLIGIBLE and (available := available_bytes()) is not None and needed > available:
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"is available. {remedy}"
        )
