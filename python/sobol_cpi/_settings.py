"""How a call runs, checked once and handed to every stage."""

from dataclasses import dataclass
from typing import Any

import joblib

from ._kernels.api import Kernels
from ._kernels.rust import RustKernels
from ._kernels.twins import NumpyKernels
from ._runtime.options import check_choice, check_count, is_integer

_ENGINES = ("auto", "predict", "numpy")
_MAX_THREADS = 1024


@dataclass(frozen=True)
class Settings:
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
    def kernels(self) -> Kernels:
        return NumpyKernels() if self.engine == "numpy" else RustKernels(self.threads)

    @property
    def allows_shortcuts(self) -> bool:
        return self.engine == "auto"

    def within_job(self) -> "Settings":
        """For one of several concurrent jobs. joblib caps BLAS in its workers, but not rayon."""
        return Settings(
            self.engine, max(1, self.threads // self.workers), workers=1, progress=False
        )
