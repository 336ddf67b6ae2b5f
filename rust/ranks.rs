//! Sign and rank statistics of loss differences, with zeros dropped and ties given mid-ranks.

use std::iter::successors;

use multiversion::multiversion;

use crate::parallel::Executor;
use crate::thresholds::EXACT_LIMIT;
use crate::totals::MOMENTS;

/// Magnitudes this close in relative terms are tied, so rounding cannot break a tie.
const TIE: f64 = 1e-10;
/// Sorted rows are ranked about this many at a time, which stay in the cache.
const STRETCH: usize = 8192;

pub const SIGNED_RANK_FIELDS: usize = 5;
pub const DRAW_RANK_FIELDS: usize = 4;
pub const CLUSTERED_FIELDS: usize = 3;

#[inline(always)]
fn are_tied(low: &f64, high: &f64) -> bool {
    high - low <= TIE * high
}

/// Give twice the mid-rank, a whole number, of each of the `sorted` magnitudes. This many others
/// lie `below` them.
#[multiversion(targets("x86_64+avx2"))]
fn doubled_ranks(sorted: &[f64], below: usize) -> Vec<u64> {
    let mut ranks: Vec<u64> = (below..below + sorted.len())
        .map(|place| 2 * (place as u64 + 1))
        .collect();
    let neighbours = sorted.iter().zip(sorted.get(1..).unwrap_or_default());
    if neighbours.fold(false, |any, (low, high)| any | are_tied(low, high)) {
        let mut start = 0;
        for run in sorted.chunk_by(are_tied) {
            ranks[start..start + run.len()].fill((2 * (below + start) + run.len() + 1) as u64);
            start += run.len();
        }
    }
    ranks
}

/// Sort `keys`, and give `work` one stretch of them at a time, with their magnitudes and doubled
/// ranks. No tie spans two stretches, and the cuts do not depend on the threads.
#[inline(always)]
fn map_ranked<R: Send>(
    executor: &Executor,
    keys: &mut [u64],
    magnitude: impl Fn(&u64) -> f64 + Sync,
    work: impl Fn(&[u64], &[f64], &[u64]) -> R + Sync,
) -> Vec<R> {
    executor.sort(keys);
    let is_cut = |&end: &usize| !are_tied(&magnitude(&keys[end - 1]), &magnitude(&keys[end]));
    let after = |start: usize| {
        let end = (start + STRETCH..keys.len()).find(is_cut);
        (start < keys.len()).then(|| start..end.unwrap_or(keys.len()))
    };
    let stretches = successors(after(0), |last| after(last.end));
    executor.map_parts(keys.len(), stretches, |stretch| {
        let own = &keys[stretch.clone()];
        let sorted: Vec<f64> = own.iter().map(&magnitude).collect();
        work(own, &sorted, &doubled_ranks(&sorted, stretch.start))
    })
}

/// Compute the chance that the ranks with a positive sign sum to `observed` or more, if the signs
/// are fair and independent.
fn exact_tail(ranks: &[u64], observed: u64) -> f64 {
    let mut ways = vec![0.0; ranks.len() * (ranks.len() + 1) + 1];
    ways[0] = 1.0;
    let mut reach = 0;
    for &rank in ranks {
        for sum in (0..=reach).rev() {
            ways[sum + rank as usize] += ways[sum];
        }
        reach += rank as usize;
    }
    ways[observed as usize..].iter().sum::<f64>() / 2f64.powi(ranks.len() as i32)
}

/// Compute five sums for each feature: the non-zero count, the positive count, Σ sign·rank, Σ
/// rank², and the exact tail or NaN.
pub fn signed_ranks(executor: &Executor, differences: &[f64], rows: usize, out: &mut [f64]) {
    let jobs = differences
        .chunks(rows)
        .zip(out.chunks_mut(SIGNED_RANK_FIELDS));
    executor.each(jobs, |(differences, out)| {
        out.copy_from_slice(&signed_rank_sums(executor, differences))
    });
}

#[multiversion(targets("x86_64+avx2+bmi2"))]
fn signed_rank_sums(executor: &Executor, differences: &[f64]) -> [f64; SIGNED_RANK_FIELDS] {
    // With the sign rotated into the lowest bit, integer order is the order of magnitudes.
    let mut keys: Vec<u64> = differences
        .iter()
        .map(|d| d.to_bits().rotate_left(1))
        .collect();
    keys.retain(|&key| key > 1);
    let magnitude = |key: &u64| f64::from_bits(key >> 1);
    let parts = map_ranked(executor, &mut keys, magnitude, |keys, _, ranks| {
        let (mut positive, mut above) = (0, 0);
        for (key, &rank) in keys.iter().zip(ranks) {
            positive += !key & 1;
            above += (!key & 1) * rank;
        }
        let squares = ranks.iter().map(|&rank| u128::from(rank).pow(2));
        (positive, above, squares.sum::<u128>())
    });
    let (positive, above, squares) = parts.into_iter().fold((0, 0, 0), |total, part| {
        (total.0 + part.0, total.1 + part.1, total.2 + part.2)
    });
    let count = keys.len() as f64;
    let signed = above as f64 - count * (count + 1.0) / 2.0;
    let tail = if keys.len() <= EXACT_LIMIT {
        let sorted: Vec<f64> = keys.iter().map(magnitude).collect();
        exact_tail(&doubled_ranks(&sorted, 0), above)
    } else {
        f64::NAN
    };
    [count, positive as f64, signed, squares as f64 / 4.0, tail]
}

/// Compute the sums of the rank test for each feature, over the rows whose `draws + 1` losses vary:
/// their count, Σ w·u, Σ w² and Σ w³·skewness(u). Here u is how many standard deviations the
/// original loss lies below the mean, and w is the rank of that standard deviation.
pub fn draw_ranks(executor: &Executor, moments: &[f64], rows: usize, draws: u64, out: &mut [f64]) {
    let jobs = moments
        .chunks(MOMENTS * rows)
        .zip(out.chunks_mut(DRAW_RANK_FIELDS));
    let share = 1.0 / (draws as f64 + 1.0);
    executor.each(jobs, |(moments, out)| {
        out.copy_from_slice(&draw_rank_sums(executor, moments, share))
    });
}

/// Compute the standard deviation of a row's losses, from the sums of their differences and of
/// their squares. `share` is one over the number of losses.
#[inline(always)]
fn spread_of(sum: f64, square: f64, share: f64) -> f64 {
    (square * share - (sum * share) * (sum * share))
        .max(0.0)
        .sqrt()
}

/// Compute the sums of `clustered_ranks` for the rank test of one feature. Each row's direction and
/// size are the u and the standard deviation of `draw_ranks`.
pub fn clustered_draw_ranks(
    moments: &[f64],
    draws: u64,
    groups: &[usize],
) -> [f64; CLUSTERED_FIELDS] {
    let (rows, share) = (groups.len(), 1.0 / (draws as f64 + 1.0));
    let [sums, squares] = [1, 2].map(|order| &moments[order * rows..][..rows]);
    let standardised = |(&sum, &square): (&f64, &f64)| match spread_of(sum, square, share) {
        spread if spread > 0.0 => (sum * share * (1.0 / spread), spread),
        _ => (0.0, 0.0),
    };
    let (directions, spreads): (Vec<f64>, Vec<f64>) =
        sums.iter().zip(squares).map(standardised).unzip();
    clustered_ranks(&directions, &spreads, groups)
}

#[multiversion(targets("x86_64+avx2+bmi2"))]
fn draw_rank_sums(executor: &Executor, moments: &[f64], share: f64) -> [f64; DRAW_RANK_FIELDS] {
    // The original loss is one more point, at a difference of zero.
    let rows = moments.len() / MOMENTS;
    let [sums, squares, cubes] = [1, 2, 3].map(|order| &moments[order * rows..][..rows]);
    let low = u64::MAX >> (rows as u64).leading_zeros();
    let (mut spreads, mut keys) = (vec![0.0; rows], vec![0; rows]);
    let runs = spreads.chunks_mut(STRETCH).zip(keys.chunks_mut(STRETCH));
    executor.map_parts(
        rows,
        (0..).step_by(STRETCH).zip(runs),
        |(first, (spreads, keys))| {
            let moments = sums[first..].iter().zip(&squares[first..]);
            for (spread, (sum, square)) in spreads.iter_mut().zip(moments) {
                *spread = spread_of(*sum, *square, share);
            }
            // A spread's last bits are noise, so they give way to its row and one word holds both.
            for (place, (key, spread)) in keys.iter_mut().zip(spreads).enumerate() {
                *key = spread.to_bits() & !low | (first + place) as u64;
            }
        },
    );
    keys.retain(|&key| key > low);
    let magnitude = |key: &u64| spreads[(key & low) as usize];
    let parts = map_ranked(executor, &mut keys, magnitude, |keys, spreads, ranks| {
        let mut totals = [keys.len() as f64, 0.0, 0.0, 0.0];
        for ((key, spread), &doubled) in keys.iter().zip(spreads).zip(ranks) {
            let (row, inverse) = ((key & low) as usize, 1.0 / spread);
            let (rank, u) = (doubled as i64 as f64 / 2.0, sums[row] * share * inverse);
            let skewness = u * u * u + 3.0 * u - cubes[row] * share * inverse * inverse * inverse;
            totals[1] += rank * u;
            totals[2] += rank * rank;
            totals[3] += rank * rank * rank * skewness;
        }
        totals
    });
    std::array::from_fn(|field| parts.iter().fold(0.0, |total, part| total + part[field]))
}

/// Sum the rows' scores by group, where a row scores its direction times the rank of its size.
/// Returns the number of groups with a score, the sum of their sums, and the sum of the squares of
/// those.
pub fn clustered_ranks(
    directions: &[f64],
    sizes: &[f64],
    groups: &[usize],
) -> [f64; CLUSTERED_FIELDS] {
    let mut sorted: Vec<(f64, usize)> = sizes
        .iter()
        .copied()
        .zip(0..)
        .filter(|pair| pair.0 > 0.0)
        .collect();
    sorted.sort_unstable_by_key(|&(size, row)| (size.to_bits(), row));
    let ranks = doubled_ranks(&sorted.iter().map(|pair| pair.0).collect::<Vec<_>>(), 0);
    let mut sums = vec![None; groups.len()];
    for (&(_, row), doubled) in sorted
        .iter()
        .zip(ranks)
        .filter(|(pair, _)| directions[pair.1] != 0.0)
    {
        *sums[groups[row]].get_or_insert(0.0) += directions[row] * doubled as f64 / 2.0;
    }
    let add = |[count, total, squares]: [f64; 3], sum: f64| {
        [count + 1.0, total + sum, squares + sum * sum]
    };
    sums.into_iter().flatten().fold([0.0; 3], add)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_are_dropped_and_ties_share_a_rank() {
        let mut out = [0.0; 5];
        signed_ranks(
            &Executor::default(),
            &[0.0, 1.0, -1.0, 2.0, -0.0],
            5,
            &mut out,
        );
        assert_eq!(out, [3.0, 2.0, 3.0, 13.5, 0.375]);
    }

    #[test]
    fn a_tie_longer_than_a_stretch_shares_one_rank() {
        let (tied, mut out) = (2 * STRETCH, [0.0; 5]);
        let differences = [vec![-1.0], vec![2.0; tied], vec![-3.0]].concat();
        signed_ranks(&Executor::default(), &differences, tied + 2, &mut out);
        let (tied, rank) = (tied as f64, (tied as f64 + 3.0) / 2.0);
        let squares = 1.0 + tied * rank * rank + (tied + 2.0) * (tied + 2.0);
        assert_eq!(out[2..4], [tied * rank - 1.0 - (tied + 2.0), squares]);
    }

    #[test]
    fn exact_tail_matches_enumeration() {
        let ranks = [2, 5, 5, 8, 10];
        let sum = |signs: u32| {
            (0..5)
                .filter(|i| signs >> i & 1 == 1)
                .map(|i| ranks[i])
                .sum::<u64>()
        };
        let count = (0..32).filter(|&signs| sum(signs) >= 18).count();
        assert_eq!(exact_tail(&ranks, 18), count as f64 / 32.0);
    }
}
