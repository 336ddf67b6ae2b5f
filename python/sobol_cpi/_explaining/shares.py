"""Shapley effects: what each feature adds to those before it, averaged over all orderings.

The value of a subset is what the mean prediction given that subset gains over the best constant.
With few features, all subsets are valued. With more, orderings are sampled.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._runtime.parallel import Settings, serial_blas, using_threads
from .._runtime.progress import Advance, progress_bar
from .._runtime.seeds import derive
from .._types import Floats, Ints
from .players import Players
from .sample import Sample
from .subsets import SubsetLosses

_MAX_EXACT = 10
# Orderings are added in batches of this many until each share's standard error is below this, or
# until they are too many, or their predictions have this many cells.
_ORDERINGS, _ERROR, _MAX_ORDERINGS, _MAX_CELLS = 64, 0.002, 1024, 2**25
# This many orderings go through the surrogate's sketch.
_SKETCHED = 2048
# The control variate follows every combination of this many features, those that vary most.
_LEADING, _RIDGE = 6, 3.0
# The predictions that are made at once have about this many cells.
_BATCH_CELLS = 2**21


class Shares(NamedTuple):
    """Gains in loss on each test row, as features by rows. Their means are the estimates."""

    share: Floats
    alone: Floats
    # The error in each share's mean that comes from sampling the orderings.
    sampling_error: Floats
    # What the last feature adds to all the others.
    last_unique: Floats
    # For each feature, the others that take away most of what it tells alone.
    overlaps: Sequence[Sequence[int]]
    # The part of the predictions' variance that the surrogate misses, and a key that tells
    # its fit from others, on other rows or with another seed.
    missed: float
    surrogate: str

    def take(self, rows: Ints, factors: Floats) -> "Shares":
        """Select some rows, whose losses change by these `factors`."""
        return self._replace(
            share=self.share[:, rows] * factors,
            alone=self.alone[:, rows] * factors,
            sampling_error=self.sampling_error * factors.mean(),
            last_unique=self.last_unique[rows] * factors,
        )


def find_shares(sample: Sample, players: Players, seed: int, settings: Settings) -> Shares:
    losses, count = SubsetLosses(sample, players, settings), len(players.ranking)
    total, error = losses.of_constant(), np.zeros(count)
    share = np.zeros((count, len(total)))
    if not losses.folds:
        return Shares(share, share, error, share[0], [[]] * count, 0.0, "")

    # A model that is no better than a constant has no gain to share.
    if total @ losses.weights > 0:
        subsets = 2**count - 1 if count <= _MAX_EXACT else None
        with progress_bar(settings.progress, subsets, "Sharing", "subset") as advance:
            if subsets:
                share = _over_subsets(losses, total, count, advance)
            else:
                share, error = _over_orderings(losses, total, players.ranking, seed, advance)

    # Each feature by itself; all but the last; and all.
    single = np.eye(count, dtype=np.int64)
    places = np.vstack([1 - single, single[-1], np.zeros_like(single[0])])
    *alone, without_last, whole = (
        own[0] for _, batch in _scored(losses, places, 1) for own in batch
    )
    overlaps = [losses.overlaps(feature) for feature in range(count)]
    inputs = [sample.predicted.tobytes(), sample.test_predicted.tobytes(), str(seed).encode()]
    key = hashlib.sha256(b"".join(inputs)).hexdigest()[:16]
    gains_alone = total - np.array(alone)
    return Shares(share, gains_alone, error, without_last - whole, overlaps, losses.missed(), key)


def _scored(losses: SubsetLosses, places: Ints, steps: int) -> Iterator[tuple[Ints, Floats]]:
    """Yield a few orderings at a time, with their losses."""
    size = max(1, _BATCH_CELLS // (losses.cells * steps))
    for batch in np.split(places, range(size, len(places), size)):
        yield batch, losses.of_steps(batch, steps)


def _over_subsets(losses: SubsetLosses, total: Floats, count: int, advance: Advance) -> Floats:
    """Apply Shapley's formula to the losses of all subsets."""
    share = np.tile(total / count, (count, 1))
    # Each subset is an ordering of one step, at which the absent features never arrive.
    are_absent = np.arange(2**count - 1)[:, None] >> np.arange(count) & 1
    for is_absent, found in _scored(losses, are_absent, 1):
        others = count - is_absent.sum(axis=1, keepdims=True) - 1 + is_absent
        weights = (2 * is_absent - 1) / (count * special.comb(count - 1, others))
        share += weights.T @ found[:, 0]
        advance(len(found))
    return share


def _over_orderings(
    losses: SubsetLosses, total: Floats, ranking: Ints, seed: int, advance: Advance
) -> tuple[Floats, Floats]:
    """Average the gains along sampled orderings. Returns the shares, and their sampling errors."""
    count = len(ranking)
    streams = (np.random.default_rng(derive(seed, name)) for name in ("orderings", "sketched"))
    points, many_points = (qmc.Sobol(count, seed=stream) for stream in streams)
    many = _orderings(many_points.random(_SKETCHED // 2), ranking)
    sketch_of_many, unit = losses.sketched_values(many), losses.unit

    share, scored, gains, sketches = np.zeros((count, len(total))), [], [], []
    while True:
        scored.append(_orderings(points.random(_ORDERINGS // 2), ranking))
        sketches.append(losses.sketched_values(scored[-1]))
        for batch, found in _scored(losses, scored[-1], count):
            for own, after in zip(batch, found, strict=True):
                steps = -np.diff(after, axis=0, prepend=total[None])
                share += steps[own]
                gains.append(steps @ losses.weights / unit)
            advance(batch.size)
        few = np.vstack(scored)
        correction, error = _control(
            few, np.array(gains), np.vstack(sketches), many, sketch_of_many
        )
        is_spent = (
            len(few) >= _MAX_ORDERINGS or few.size * len(total) * losses.n_outputs >= _MAX_CELLS
        )
        if is_spent or error.max() <= _ERROR:
            return share / len(few) + unit * correction[:, None], unit * error


def _orderings(points: Floats, ranking: Ints) -> Ints:
    """Take quasi-random `points` as times of arrival, and follow each ordering with its reverse.

    The first dimensions are the most even, so they go to the strongest features.
    """
    places = points.argsort(axis=1).argsort(axis=1)[:, np.argsort(ranking)]
    return np.stack([places, len(ranking) - 1 - places], axis=1).reshape(-1, len(ranking))


def _control(
    few: Ints, gains: Floats, sketch: Floats, many: Ints, sketch_of_many: Floats
) -> tuple[Floats, Floats]:
    """Correct for the luck of the `few` orderings, whose steps had these `gains`.

    The control variate is a regression of a subset's value on its sketch, with a line of its own
    for each combination of the leading features. Its shares are known well, from `many` orderings.
    Returns corrections, which add up to 0, and the standard errors that remain.
    """
    leading = np.argsort(-np.take_along_axis(gains, few, 1).std(axis=0), kind="stable")[:_LEADING]

    def combinations(places: Ints) -> Ints:
        bits = np.zeros_like(places)
        np.put_along_axis(bits, places[:, leading], 2 ** np.arange(_LEADING), axis=1)
        return bits.cumsum(axis=1)

    def by_feature(values: Floats, places: Ints) -> Floats:
        return np.take_along_axis(np.diff(values, axis=1, prepend=0), places, axis=1)

    is_own, value = combinations(few)[..., None] == np.arange(2**_LEADING), sketch[..., None]
    design = np.concatenate([value, value**2, is_own, is_own * value], axis=2)
    design = np.diff(design, axis=1, prepend=0).reshape(few.size, -1)
    ridge = np.diag(np.append([1e-9, 1e-9], np.full(2 * 2**_LEADING, _RIDGE)))
    fit = np.linalg.solve(design.T @ design + ridge, design.T @ gains.ravel())
    levels, slopes = fit[2:].reshape(2, -1)

    def control(places: Ints, values: Floats) -> Floats:
        own = combinations(places)
        return by_feature(levels[own] + (fit[0] + fit[1] * values + slopes[own]) * values, places)

    of_few, of_many = control(few, sketch), control(many, sketch_of_many)
    left = np.take_along_axis(gains, few, axis=1) - of_few
    # An ordering and its reverse are one observation.
    error = (left[::2] + left[1::2]).std(axis=0, ddof=1) / np.sqrt(2 * len(few))
    return of_many.mean(axis=0) - of_few.mean(axis=0), error


class SegmentShares(NamedTuple):
    """Finds the shares in any segment of the test rows, without the model."""

    whole: Shares
    # Only the columns that were learnt from, which `players` number anew.
    sample: Sample
    players: Players
    seed: int
    settings: Settings

    @classmethod
    def of(
        cls, whole: Shares, sample: Sample, players: Players, seed: int, settings: Settings
    ) -> "SegmentShares":
        sample = sample.for_segments(players.columns, sample.loss.for_result())
        players = players._replace(columns=np.arange(len(players.columns)))
        return cls(whole, sample, players, seed, replace(settings, progress=False))

    def take(self, rows: Ints) -> tuple[Shares, Sample | None]:
        """Give the shares on some rows, and the sample that they were learnt from if it is new.

        What a feature tells depends on how the columns go together. That is different in a segment
        that the columns can tell from the others, so there the surrogate is learnt again.
        """
        loss, factors = self.sample.loss.take(rows)
        with using_threads(self.settings.threads), serial_blas():
            if self.sample.are_typical(rows):
                return self.whole.take(rows, factors), None
            sample = self.sample.take(rows, loss)
            return find_shares(sample, self.players, self.seed, self.settings), sample
