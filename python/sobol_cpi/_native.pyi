from collections.abc import Mapping

from ._types import Array, Floats, Ints, Keys

_Rule = tuple[int, int, bool, float, float]

def permute_residuals(
    location: Array, residuals: Array, keys: Keys, first: int, count: int, *, threads: int = 1
) -> Floats: ...
def local_donors(strata: Ints, key: int, first: int, count: int, *, threads: int = 1) -> Ints: ...
def class_donors(
    cumulative: Array,
    pools: tuple[Ints, Ints, Ints],
    key: int,
    first: int,
    count: int,
    *,
    threads: int = 1,
) -> Ints: ...
def write_columns(
    buffer: Array, copies: Ints, columns: Ints, values: Array, *, threads: int = 1
) -> None: ...
def linear_scores(
    base: Array,
    coefficients: Array,
    values: Array,
    offsets: Ints,
    draws: Array,
    *,
    threads: int = 1,
) -> Floats: ...
def accumulate_losses(
    loss: str,
    baseline: tuple[Array, Array, Array],
    weights: Array,
    predictions: Array,
    first: int,
    totals: tuple[Floats, Floats, Floats],
    *,
    threads: int = 1,
) -> None: ...
def accumulate_linear(
    loss: str,
    baseline: tuple[Array, Array, Array],
    weights: Array,
    moves: tuple[Array, Keys, Array],
    count: int,
    totals: tuple[Floats, Floats, Floats],
    *,
    threads: int = 1,
) -> None: ...
def averaged_losses(
    loss: str, target: Array, predicted: Array, shifts: Array, count: int, *, threads: int = 1
) -> Floats: ...
def signed_ranks(differences: Array, *, threads: int = 1) -> Floats: ...
def draw_ranks(moments: Array, count: int, *, threads: int = 1) -> Floats: ...
def lasso_shared(
    gram: Array, targets: Ints, excluded: tuple[Ints, Ints], rule: _Rule, *, threads: int = 1
) -> list[Array]: ...
def lasso_screened(
    design: Array, targets: Ints, candidates: tuple[Ints, Ints], rule: _Rule, *, threads: int = 1
) -> list[Array]: ...
def strongest(scores: Array, count: int, *, threads: int = 1) -> Ints: ...
def quantile_bins(values: Array, bins: int, *, threads: int = 1) -> Array: ...
def chi_squares(codes: Array, probes: Array, partners: Ints, *, threads: int = 1) -> Floats: ...

class Trees:
    def __new__(
        cls, layout: Mapping[str, Array], values: Array, outputs: int, *, threads: int = 1
    ) -> Trees: ...
    def scores(self) -> Floats: ...
    def replaced_scores(
        self, base: Array, columns: Ints, offsets: Ints, draws: Array
    ) -> Floats: ...
