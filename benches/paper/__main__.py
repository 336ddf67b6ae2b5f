from .. import paper
from ..common import main
from . import convergence, corrections, double_robustness, n_cal_and_rho, real_data, relevance

if __name__ == "__main__":
    main(
        paper.__doc__,
        {
            "double-robustness": double_robustness.run,
            "convergence": convergence.run,
            "n-cal-and-rho": n_cal_and_rho.run,
            "corrections": corrections.run,
            "corrections-precise": corrections.run_precise,
            "relevance": relevance.run,
            "real-data": real_data.run,
        },
    )
