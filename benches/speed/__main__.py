from .. import speed
from ..common import main
from . import (
    explaining,
    hierarchy,
    kernels,
    losses,
    pipelines,
    pruning,
    real,
    rivals,
    scaling,
    sizes,
    sketches,
)

if __name__ == "__main__":
    main(
        speed.__doc__,
        {
            "real": real.study,
            "functions": real.functions,
            "explain": explaining.study,
            "explain-rows": explaining.rows,
            "pruning": pruning.study,
            "kernels": kernels.run,
            "engines": rivals.engines,
            "shortcuts": rivals.shortcuts,
            "pipelines": pipelines.study,
            "ames": pipelines.ames,
            "hierarchy": hierarchy.study,
            "losses": losses.study,
            "skewed": rivals.skewed,
            "lasso": rivals.lasso,
            "overhead": scaling.overhead,
            "growth": scaling.growth,
            "wide": scaling.wide,
            "sizes": sizes.study,
            "threads": sizes.threads,
            "rows": sizes.rows,
            "interrupts": sizes.interrupts,
            "sketches": sketches.study,
            "workers": scaling.workers,
        },
    )
