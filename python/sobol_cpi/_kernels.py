"""The engine, chosen once as a set of kernels. No later stage asks which one runs."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from . import _native, reference

ENGINES = ("auto", "predict", "numpy")


@dataclass(frozen=True)
class Kernels:
    """Gives each kernel of `sobol_cpi.reference` by name, from Rust unless the engine is numpy."""

    engine: str
    threads: int

    @property
    def allows_shortcuts(self) -> bool:
        return self.engine == "auto"

    def __getattr__(self, name: str) -> Any:
        if name not in reference.__all__:
            raise AttributeError(name)
        if self.engine == "numpy":
            return getattr(reference, name)
        return partial(getattr(_native, name), threads=self.threads)
