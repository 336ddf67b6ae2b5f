"""Refusing a job that cannot fit, and sizing batches."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import sklearn

# Asking the system takes longer than a job this small, and every kernel makes sure of this much.
_NEGLIGIBLE = 2**26
_CGROUPS = Path("/sys/fs/cgroup")


def batch_bytes() -> int:
    """Give the size limit of a batch of model input: by default 128 MiB.

    It is an eighth of scikit-learn's `working_memory`.
    """
    return int(sklearn.get_config()["working_memory"] * 2**20 / 8)


def _field(path: str | Path, name: str) -> int:
    lines = Path(path).read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(name))


def _control_groups() -> Iterator[tuple[Path, str, str]]:
    """Yield the process's cgroup and each above it, since any of them may set a limit.

    Each comes as its folder, the file of its limit, and the field of its unreclaimable memory.
    """
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            if not controllers:
                yield _CGROUPS / group, "memory.max", "anon "
            elif "memory" in controllers.split(","):
                yield _CGROUPS / "memory" / group, "memory.limit_in_bytes", "total_rss "


def available_bytes() -> int | None:
    """Give the free memory under the tightest limit that the system reports, if it reports any."""
    limits, unknown = [], suppress(OSError, ValueError, AttributeError, StopIteration, ImportError)
    with unknown:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with unknown:
        limits.append(1024 * _field("/proc/meminfo", "MemAvailable"))
    with unknown:
        own = 1024 * _field("/proc/self/status", "RssAnon")
        for folder, limit_file, used_field in _control_groups():
            with unknown:
                limit = int((folder / limit_file).read_text())
                limits.append(limit - own)
                # Other processes of the group count against it too.
                limits.append(limit - _field(folder / "memory.stat", used_field))
    with unknown:
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(limit - 1024 * _field("/proc/self/status", "VmSize"))
    return min(limits, default=None)


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Raise `MemoryError` if `job` needs more bytes than are available."""
    if needed > _NEGLIGIBLE and (available := available_bytes()) is not None and needed > available:
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"is available. {remedy}"
        )
