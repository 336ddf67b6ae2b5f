//! Sign and rank statistics of loss differences, with zeros dropped and ties given mid-ranks.

use multiversion::multiversion;

use crate::parallel::Executor;
use crate::totals::MOMENTS;

/// Up to this many non-zero differences, the signed-rank tail is computed exactly.
const EXACT_LIMIT: usize = 50;
/// Magnitudes this close in relative terms are tied, so rounding cannot break a tie.
const TIE: f64 = 1e-10;

pub const SIGNED_RANK_FIELDS: usize = 5;
pub const DRAW_RANK_FIELDS: usize = 4;
pub const CLUSTERED_FIELDS: usize = 3;

/// Twice the mid-rank of each of the `sorted` magnitudes, which is a whole number.
#[inline(always)]
fn doubled_ranks(sorted: &[f64]) -> Vec<u64> {
    let tied = |low: &f64, high: &f64| high - low <= TIE * high;
    let mut ranks: Vec<u64> = (1..sorted.len() as u64 + 1).map(|rank| 2 * rank).collect();
    let neighbours = sorted.iter().zip(sorted.get(1..).unwrap_or_default());
    if neighbours.fold(false, |any, (low, high)| any | tied(low, high)) {
        let mut below = 0;
        for run in sorted.chunk_by(tied) {
            ranks[below..below + run.len()].fill((2 * below + run.len() + 1) as u64);
            below += run.len();
        }
    }
    ranks
}

/// P(the ranks with a positive sign sum to `observed` or more) under fair independent signs.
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

/// Per feature: non-zero count, positive count, Σ sign·rank, Σ rank², exact tail (or NaN).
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
    executor.sort(&mut keys);
    let magnitudes: Vec<f64> = keys.iter().map(|key| f64::from_bits(key >> 1)).collect();
    let ranks = doubled_ranks(&magnitudes);
    let (mut positive, mut above) = (0, 0);
    for (key, &rank) in keys.iter().zip(&ranks) {
        positive += !key & 1;
        above += (!key & 1) * rank;
    }
    let count = keys.len() as f64;
    let signed = above as f64 - count * (count + 1.0) / 2.0;
    let squares = ranks
        .iter()
        .map(|&rank| u128::from(rank) * u128::from(rank))
        .sum::<u128>();
    let tail = if keys.len() <= EXACT_LIMIT {
        exact_tail(&ranks, above)
    } else {
        f64::NAN
    };
    [count, positive as f64, signed, squares as f64 / 4.0, tail]
}

/// Per feature, over the rows whose `draws + 1` losses vary: their count, Σ w·u, Σ w² and
/// Σ w³·skewness(u), where u is the standardised lead of the original loss over the mean and w is
/// the rank of the row's standard deviation.
pub fn draw_ranks(executor: &Executor, moments: &[f64], rows: usize, draws: u64, out: &mut [f64]) {
    let jobs = moments
        .chunks(MOMENTS * rows)
        .zip(out.chunks_mut(DRAW_RANK_FIELDS));
    let share = 1.0 / (draws as f64 + 1.0);
    executor.each(jobs, |(moments, out)| {
        out.copy_from_slice(&draw_rank_sums(executor, moments, share))
    });
}

#[multiversion(targets("x86_64+avx2+bmi2"))]
fn draw_rank_sums(executor: &Executor, moments: &[f64], share: f64) -> [f64; DRAW_RANK_FIELDS] {
    // The original loss is one more point, at a difference of zero.
    let rows = moments.len() / MOMENTS;
    let [sums, squares, cubes] = [1, 2, 3].map(|order| &moments[order * rows..][..rows]);
    let spread = |(sum, square): (&f64, &f64)| {
        (square * share - (sum * share) * (sum * share))
            .max(0.0)
            .sqrt()
    };
    let spreads: Vec<f64> = sums.iter().zip(squares).map(spread).collect();
    // A spread's last bits are noise, so they give way to its row and one word holds both.
    let low = u64::MAX >> (rows as u64).leading_zeros();
    let mut keys: Vec<u64> = (0..)
        .zip(&spreads)
        .map(|(row, spread)| spread.to_bits() & !low | row)
        .collect();
    keys.retain(|&key| key > low);
    executor.sort(&mut keys);
    let sorted: Vec<f64> = keys
        .iter()
        .map(|key| spreads[(key & low) as usize])
        .collect();
    let mut totals = [keys.len() as f64, 0.0, 0.0, 0.0];
    for ((key, spread), doubled) in keys.iter().zip(&sorted).zip(doubled_ranks(&sorted)) {
        let (row, rank, inverse) = (
            (key & low) as usize,
            doubled as i64 as f64 / 2.0,
            1.0 / spread,
        );
        let u = sums[row] * share * inverse;
        let skewness = u * u * u + 3.0 * u - cubes[row] * share * inverse * inverse * inverse;
        totals[1] += rank * u;
        totals[2] += rank * rank;
        totals[3] += rank * rank * rank * skewness;
    }
    totals
}

/// For rows in dependent groups: a row scores its lead times the rank of its size, and the scores
/// are summed by group. Gives the number of groups with a score, and the sum of their sums and of
/// the squares of those.
pub fn clustered_ranks(leads: &[f64], sizes: &[f64], groups: &[usize]) -> [f64; CLUSTERED_FIELDS] {
    let mut sorted: Vec<(f64, usize)> = sizes
        .iter()
        .copied()
        .zip(0..)
        .filter(|pair| pair.0 > 0.0)
        .collect();
    sorted.sort_unstable_by_key(|&(size, row)| (size.to_bits(), row));
    let ranks = doubled_ranks(&sorted.iter().map(|pair| pair.0).collect::<Vec<_>>());
    let mut sums = vec![None; groups.len()];
    for (&(_, row), doubled) in sorted
        .iter()
        .zip(ranks)
        .filter(|(pair, _)| leads[pair.1] != 0.0)
    {
        *sums[groups[row]].get_or_insert(0.0) += leads[row] * doubled as f64 / 2.0;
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
