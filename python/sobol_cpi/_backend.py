"""The core loops, in Rust and in numpy. `engine="numpy"` runs on the latter.

Both have the same arguments and give the same numbers; `reference` describes each loop. Everything
else, such as the sampler's fit and the clustering, is the same code under either engine.
"""

from . import _native, reference
from .reference._losses import add_auc_changes
from .reference._ranks import clustered_draw_ranks, clustered_ranks


class RustBackend:
    # Draws, and the copies of the table that they are written into.
    permute_residuals = staticmethod(_native.permute_residuals)
    local_donors = staticmethod(_native.local_donors)
    write_columns = staticmethod(_native.write_columns)
    # Loss differences.
    accumulate_losses = staticmethod(_native.accumulate_losses)
    averaged_losses = staticmethod(_native.averaged_losses)
    add_auc_changes = staticmethod(_native.add_auc_changes)
    # Rank statistics.
    signed_ranks = staticmethod(_native.signed_ranks)
    draw_ranks = staticmethod(_native.draw_ranks)
    clustered_ranks = staticmethod(_native.clustered_ranks)
    clustered_draw_ranks = staticmethod(_native.clustered_draw_ranks)


class NumpyBackend:
    permute_residuals = staticmethod(reference.permute_residuals)
    local_donors = staticmethod(reference.local_donors)
    write_columns = staticmethod(reference.write_columns)
    accumulate_losses = staticmethod(reference.accumulate_losses)
    averaged_losses = staticmethod(reference.averaged_losses)
    add_auc_changes = staticmethod(add_auc_changes)
    signed_ranks = staticmethod(reference.signed_ranks)
    draw_ranks = staticmethod(reference.draw_ranks)
    clustered_ranks = staticmethod(clustered_ranks)
    clustered_draw_ranks = staticmethod(clustered_draw_ranks)


Backend = RustBackend | NumpyBackend
RUST, NUMPY = RustBackend(), NumpyBackend()
# By the `engine` option.
BACKENDS: dict[str, Backend] = {"auto": RUST, "predict": RUST, "numpy": NUMPY}
