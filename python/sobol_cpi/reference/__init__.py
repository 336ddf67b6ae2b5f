"""The paper's algorithm on one page, and plain numpy forms of the Rust core's loops.

The tests hold Rust to these, and ``engine="numpy"`` runs those of the draws, the losses and the
ranks. Unlike the Rust kernels, they do not validate their input.
"""

from ._association import chi_squares, quantile_bins, strongest
from ._draws import class_donors, local_donors, permute_residuals, write_columns
from ._lasso import lasso_screened, lasso_shared
from ._losses import accumulate_linear, accumulate_losses, averaged_losses
from ._models import Trees, linear_scores
from ._paper import conditional_importance
from ._ranks import draw_ranks, signed_ranks

__all__ = [
    "Trees",
    "accumulate_linear",
    "accumulate_losses",
    "averaged_losses",
    "chi_squares",
    "class_donors",
    "conditional_importance",
    "draw_ranks",
    "lasso_screened",
    "lasso_shared",
    "linear_scores",
    "local_donors",
    "permute_residuals",
    "quantile_bins",
    "signed_ranks",
    "strongest",
    "write_columns",
]
