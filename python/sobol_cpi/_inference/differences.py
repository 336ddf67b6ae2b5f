"""The loss difference of each feature on each row, their means, and the errors of those means."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._data.levels import taken_levels, taken_times
from .._runtime.memory import require_memory
from .._types import Bools, Floats, Ints
from .serial import Series

# A block with less than this share of non-zero values is stored as a sparse matrix.
_SPARSE_SHARE = 0.2
_RESAMPLES = 1000
# Values are read this many at a time, which stay in the cache.
_CHUNK_CELLS = 2**17
# The bootstrap's resamples are drawn again for each run of features, so its runs are long.
_RESAMPLED_CELLS = 2**25


def compact(values: Floats) -> Any:
    """Store features by rows as a sparse matrix if most are zero, as in a wide or sparse table."""
    is_nonzero = values != 0
    if np.count_nonzero(is_nonzero) >= _SPARSE_SHARE * values.size:
        return values
    cells, rows = np.flatnonzero(is_nonzero), values.shape[1]
    offsets = np.searchsorted(cells, rows * np.arange(len(values) + 1))
    return sparse.csr_array((values.take(cells), cells % rows, offsets), values.shape)


@dataclass
class LossDifferences:
    """A matrix of features by rows, with the weights, the groups and the times of those rows."""

    n_features: int
    # Each block has the indices of some features, and their values as `compact` stores them.
    # A feature that is in no block has a difference of zero on every row.
    blocks: Sequence[tuple[Ints, Any]]
    weights: Floats
    groups: Ints | None = None
    time: Ints | None = None
    # For LOCO-W, the half that each row is in. Each half is a sample of its own, so their
    # variances add.
    halves: Ints | None = None

    @classmethod
    def of(
        cls, values: Floats, weights: Floats, groups: Ints | None, time: Ints | None = None
    ) -> "LossDifferences":
        """Wrap a dense matrix of features by rows."""
        return cls(len(values), [(np.arange(len(values)), compact(values))], weights, groups, time)

    def with_features(self, features: Ints, values: Floats) -> "LossDifferences":
        """Replace the values of some features."""
        blocks = []
        for own, block in self.blocks:
            kept = np.flatnonzero(~np.isin(own, features))
            blocks.append((own, block) if len(kept) == len(own) else (own[kept], block[kept]))
        return replace(self, blocks=[*blocks, (features, compact(values))])

    def on_rows(self, rows: Ints, factors: Floats | None = None) -> "LossDifferences":
        """Select some rows, and multiply the values of each by any factor."""
        blocks = [(features, block[:, rows]) for features, block in self.blocks]
        if factors is not None and (factors != 1).any():
            scaling = sparse.diags_array(factors, format="csr")
            blocks = [(features, block @ scaling) for features, block in blocks]
        groups, time = taken_levels(self.groups, rows), taken_times(self.time, rows)
        halves = None if self.halves is None else self.halves[rows]
        return LossDifferences(self.n_features, blocks, self.weights[rows], groups, time, halves)

    def with_values(self, values: Floats) -> "LossDifferences":
        """Wrap other values of the same rows, as features by rows."""
        return replace(self, n_features=len(values), blocks=[(np.arange(len(values)), values)])

    def take(self, features: Ints) -> Floats:
        """Give the values of some features as a dense matrix."""
        values = np.zeros((len(features), len(self.weights)))
        (holders, places) = self._index[:, features]
        for holder in np.unique(holders[holders >= 0]).tolist():
            values[holders == holder] = _dense(self.blocks[holder][1][places[holders == holder]])
        return values

    @cached_property
    def dense(self) -> Floats:
        """The whole matrix."""
        require_memory(
            8.0 * self.n_features * len(self.weights),
            f"loss_differences, {len(self.weights):,} rows by {self.n_features:,} features,",
            "Score only the features that you need it for, with features=.",
        )
        return self.take(np.arange(self.n_features))

    @cached_property
    def is_changed(self) -> Bools:
        """Whether each feature changes the loss of any row."""
        is_changed = np.zeros(self.n_features, dtype=bool)
        for features, block in self.blocks:
            is_changed[features] = (
                np.diff(block.indptr) if sparse.issparse(block) else block.any(axis=1)
            )
        return is_changed

    @cached_property
    def mean(self) -> Floats:
        """The weighted mean of each feature, which is its importance."""
        means, shares = np.zeros(self.n_features), self.weights / self.weights.sum()
        for features, values in self.chunks():
            means[features] = np.einsum("fr,r->f", values, shares)
        return means

    @property
    def effective_rows(self) -> float:
        """Kish's effective number of rows."""
        return float(self.weights.sum() ** 2 / np.sum(self.weights**2))

    @cached_property
    def effective_size(self) -> float:
        """Kish's effective number of independent rows, or of groups."""
        weights = self.weights if self.groups is None else np.bincount(self.groups, self.weights)
        return float(weights.sum() ** 2 / np.sum(weights**2))

    @property
    def freedom(self) -> Floats | float | None:
        """The degrees of freedom under groups or time, which are often few, or else None."""
        of_groups = None
        if self.groups is not None:
            of_groups = max(np.count_nonzero(np.bincount(self.groups, self.weights)) - 1.0, 1.0)
        return of_groups if self.time is None else np.minimum(self._serial[1], of_groups or np.inf)

    @cached_property
    def std_error(self) -> Floats:
        """The standard error of each mean."""
        errors = np.zeros(self.n_features)
        for stratum in self._strata():
            for features, values in self.chunks():
                influence = stratum.influence(values)
                count = influence.shape[1]
                own = _norms(influence) * np.sqrt(count / max(count - 1, 1))
                errors[features] = np.hypot(errors[features], own)
        errors = errors if self.time is None else np.maximum(errors, self._serial[0])
        return errors if self.effective_size > 1 else np.full(len(errors), np.nan)

    @cached_property
    def skewness(self) -> Floats:
        """The skewness of each mean under groups, which are often few, or else 0."""
        skewness = np.zeros(self.n_features)
        if self.groups is None:
            return skewness
        strata = self._strata()
        for features, values in self.chunks():
            influence = np.hstack([stratum.influence(values) for stratum in strata])
            sizes = _norms(influence)[:, None] + np.finfo(float).tiny
            skewness[features] = np.sum((influence / sizes) ** 3, axis=1)
        return skewness

    def correlations(self, other: Floats) -> Floats:
        """Correlate the error of each mean with that of the mean of `other`, a value a row."""
        strata, found = self._strata(), np.zeros(self.n_features)

        def directions(values: Floats) -> Floats:
            influence = np.hstack([stratum.influence(values) for stratum in strata])
            return influence / (_norms(influence)[:, None] + np.finfo(float).tiny)

        theirs = directions(other[None])[0]
        for features, values in self.chunks():
            found[features] = np.einsum("fr,r->f", directions(values), theirs)
        return found.clip(-1, 1)

    @cached_property
    def _serial(self) -> tuple[Floats, Floats]:
        """The standard error of each mean over time, and its degrees of freedom."""
        assert self.time is not None
        series = Series(self.time, self.groups)
        errors, freedom = np.zeros(self.n_features), np.full(self.n_features, len(self.time) - 1.0)
        for features, values in self.chunks():
            influence = np.zeros(values.shape)
            for stratum in self._strata():
                influence[:, stratum.rows] = stratum._replace(members=None).influence(values)
            sizes = _norms(influence) + np.finfo(float).tiny
            variances, freedom[features] = series.variance_of_sum(influence / sizes[:, None])
            errors[features] = _norms(influence) * np.sqrt(variances)
        return errors, freedom

    def bootstrap_error(self, seed: int) -> Floats:
        """Give the standard deviation of each mean over resamples of the rows, or of the groups."""
        errors, changed = np.zeros(self.n_features), np.flatnonzero(self.is_changed)
        step = max(1, _RESAMPLED_CELLS // max(len(self.weights), _RESAMPLES))
        for start in range(0, len(changed), step):
            features = changed[start : start + step]
            errors[features] = self._bootstrap(self.take(features), seed)
        # Resampling cannot see serial dependence.
        return errors if self.time is None else np.maximum(errors, self._serial[0])

    def _bootstrap(self, values: Floats, seed: int) -> Floats:
        shifts = np.zeros((len(values), _RESAMPLES))
        for half, stratum in enumerate(self._strata()):
            influence = stratum.influence(values)
            rng, count = np.random.default_rng([seed, half]), influence.shape[1]
            step = max(1, 16 * _CHUNK_CELLS // count)
            for start in range(0, _RESAMPLES, step):
                size = min(step, _RESAMPLES - start)
                counts = rng.multinomial(count, np.full(count, 1 / count), size).astype(float)
                shifts[:, start : start + size] += influence @ counts.T
        return _norms(shifts - shifts.mean(axis=1, keepdims=True)) / np.sqrt(_RESAMPLES - 1)

    @cached_property
    def _index(self) -> Ints:
        """For each feature, the block that holds it (or -1) and its row in that block."""
        index = np.full((2, self.n_features), -1)
        for number, (features, _) in enumerate(self.blocks):
            index[0, features], index[1, features] = number, np.arange(len(features))
        return index

    def chunks(self) -> Iterator[tuple[Ints, Floats]]:
        """Yield the stored features, a few at a time, with their dense values."""
        step = max(1, _CHUNK_CELLS // len(self.weights))
        for features, block in self.blocks:
            for start in range(0, len(features), step):
                yield features[start : start + step], _dense(block[start : start + step])

    def _strata(self) -> list["_Stratum"]:
        is_counted = self.weights > 0
        if self.halves is None:
            return [self._stratum(slice(None) if is_counted.all() else np.flatnonzero(is_counted))]
        halves = np.unique(self.halves[is_counted])
        return [
            self._stratum(np.flatnonzero(is_counted & (self.halves == half))) for half in halves
        ]

    def _stratum(self, rows: Ints | slice) -> "_Stratum":
        shares = self.weights[rows] / self.weights.sum()
        if self.groups is None:
            return _Stratum(rows, shares, None)
        groups = np.unique(self.groups[rows], return_inverse=True)[1]
        members = sparse.csr_array((np.ones(len(groups)), (np.arange(len(groups)), groups)))
        return _Stratum(rows, shares, members)


class _Stratum(NamedTuple):
    """Rows that were sampled together."""

    rows: Ints | slice
    # Each row's share of the whole weight.
    shares: Floats
    # Which group each row is in, as rows by groups.
    members: sparse.csr_array | None

    def influence(self, values: Floats) -> Floats:
        """Give what each row, or each group, adds to the error of each feature's mean."""
        values, shares = values[:, self.rows], self.shares
        influence = values - np.einsum("fr,r->f", values, shares / shares.sum())[:, None]
        influence *= shares
        return influence if self.members is None else influence @ self.members


def _dense(block: Any) -> Floats:
    return block.toarray() if sparse.issparse(block) else block


def _norms(values: Floats) -> Floats:
    """Give the Euclidean norm of each row, without overflow at any scale."""
    sizes = np.maximum(values.max(axis=1), -values.min(axis=1)) + np.finfo(float).tiny
    scaled = values / sizes[:, None]
    return sizes * np.sqrt(np.einsum("fr,fr->f", scaled, scaled))
