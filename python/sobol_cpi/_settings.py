"""How a call runs, checked once and handed to every stage."""

from dataclasses import dataclass, replace
from typing import Any

import joblib

from ._kernels import ENGINES, Kernels
from ._runtime.options import check_choice, check_count, is_integer

_MAX_THREADS = 1024


@dataclass(frozen=True)
class Settings:
    kernels: Kernels
    workers: int
    progress: bool | str

    @classmethod
    def checked(cls, engine: Any, n_threads: Any, n_jobs: Any, progress: Any) -> "Settings":
        threads = min(joblib.cpu_count(), _MAX_THREADS) if n_threads is None else n_threads
        if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
            raise ValueError(f"n_jobs must be a non-zero integer or None; got {n_jobs!r}.")
        if not isinstance(progress, bool):
            check_choice("progress", progress, ["auto"], also="True or False")
        kernels = Kernels(
            check_choice("engine", engine, ENGINES), check_count("n_threads", threads, _MAX_THREADS)
        )
        return cls(kernels, joblib.effective_n_jobs(n_jobs), progress)

    def within_job(self) -> "Settings":
        """For one of several concurrent jobs. joblib caps BLAS in its workers, but not rayon."""
        threads = max(1, self.kernels.threads // self.workers)
        return Settings(replace(self.kernels, threads=threads), workers=1, progress=False)
