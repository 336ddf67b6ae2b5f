from .. import speed
from ..common import main
from . import kernels, real, rivals, scaling

if __name__ == "__main__":
    main(
        speed.__doc__,
        {
            "real": real.study,
            "kernels": kernels.run,
            "engines": rivals.engines,
            "shortcuts": rivals.shortcuts,
            "no-shortcut": rivals.no_shortcut,
            "skewed": rivals.skewed,
            "lasso": rivals.lasso,
            "overhead": scaling.overhead,
            "growth": scaling.growth,
            "wide": scaling.wide,
            "workers": scaling.workers,
        },
    )
