//! Sign and rank statistics of loss differences, with zeros dropped and ties given mid-ranks.

use crate::losses::MOMENTS;
use crate::parallel::Gate;

/// Up to this many non-zero differences, the signed-rank tail is computed exactly.
const EXACT_LIMIT: usize = 50;
/// Magnitudes this close in relative terms are tied, so rounding cannot break a tie.
const TIE: f64 = 1e-10;

pub const SIGNED_RANK_FIELDS: usize = 5;
pub const DRAW_RANK_FIELDS: usize = 5;

/// Call `visit(item, mid-rank)` for items sorted by `magnitude`.
fn visit_ranks<T>(sorted: &[T], magnitude: impl Fn(&T) -> f64, mut visit: impl FnMut(&T, f64)) {
    let mut below = 0;
    for tied in sorted.chunk_by(|a, b| magnitude(b) - magnitude(a) <= TIE * magnitude(b)) {
        let rank = below as f64 + (tied.len() + 1) as f64 / 2.0;
        tied.iter().for_each(|item| visit(item, rank));
        below += tied.len();
    }
}

/// P(the ranks with a positive sign sum to `observed` or more) under fair independent signs.
fn exact_tail(ranks: &[f64], observed: f64) -> f64 {
    // Mid-ranks are multiples of one half, so doubled they index an array.
    let mut ways = vec![0.0; ranks.len() * (ranks.len() + 1) + 1];
    ways[0] = 1.0;
    let mut reach = 0;
    for rank in ranks {
        let step = (2.0 * rank) as usize;
        for sum in (0..=reach).rev() {
            ways[sum + step] += ways[sum];
        }
        reach += step;
    }
    ways[(2.0 * observed) as usize..].iter().sum::<f64>() / 2f64.powi(ranks.len() as i32)
}

/// Per feature: non-zero count, positive count, Σ sign·rank, Σ rank², exact tail (or NaN).
pub fn signed_ranks(gate: &Gate, differences: &[f64], units: usize, out: &mut [f64]) {
    let jobs = differences
        .chunks(units)
        .zip(out.chunks_mut(SIGNED_RANK_FIELDS));
    gate.each(jobs, |(differences, out)| {
        // With the sign rotated into the lowest bit, integer order is the order of magnitudes.
        let mut keys = Vec::with_capacity(units);
        keys.extend(
            differences
                .iter()
                .filter(|d| **d != 0.0)
                .map(|d| d.to_bits().rotate_left(1)),
        );
        keys.sort_unstable();
        let exact = keys.len() <= EXACT_LIMIT;
        let (mut positive, mut signed, mut squares, mut ranks) = (0.0, 0.0, 0.0, Vec::new());
        visit_ranks(
            &keys,
            |key| f64::from_bits(key >> 1),
            |key, rank| {
                let is_positive = f64::from(1 - (key & 1) as u8);
                positive += is_positive;
                signed += (2.0 * is_positive - 1.0) * rank;
                squares += rank * rank;
                if exact {
                    ranks.push(rank);
                }
            },
        );
        let count = keys.len() as f64;
        let above = (signed + count * (count + 1.0) / 2.0) / 2.0;
        let tail = if exact {
            exact_tail(&ranks, above)
        } else {
            f64::NAN
        };
        out.copy_from_slice(&[count, positive, signed, squares, tail]);
    });
}

/// Per feature, over the units whose `draws + 1` losses vary: their count, Σ w·u, Σ w²,
/// Σ w³·skewness(u) and Σ (w·u)², where u is the standardised lead of the original loss over
/// the mean and w is the rank of the unit's standard deviation.
pub fn draw_ranks(gate: &Gate, moments: &[f64], units: usize, draws: u64, out: &mut [f64]) {
    let jobs = moments
        .chunks(MOMENTS * units)
        .zip(out.chunks_mut(DRAW_RANK_FIELDS));
    let share = 1.0 / (draws as f64 + 1.0);
    gate.each(jobs, |(moments, out)| {
        // The original loss is the extra point, at a difference of zero.
        let power = |order: usize, unit: usize| moments[order * units + unit] * share;
        let mut spreads = Vec::with_capacity(units);
        for unit in 0..units {
            let variance = power(2, unit) - power(1, unit) * power(1, unit);
            if variance > 0.0 {
                spreads.push((variance.sqrt().to_bits(), unit));
            }
        }
        spreads.sort_unstable_by_key(|spread| spread.0);
        let mut sums = [spreads.len() as f64, 0.0, 0.0, 0.0, 0.0];
        visit_ranks(
            &spreads,
            |spread| f64::from_bits(spread.0),
            |&(spread, unit), rank| {
                let inverse = 1.0 / f64::from_bits(spread);
                let u = power(1, unit) * inverse;
                let skewness = u * u * u + 3.0 * u - power(3, unit) * inverse * inverse * inverse;
                sums[1] += rank * u;
                sums[2] += rank * rank;
                sums[3] += rank * rank * rank * skewness;
                sums[4] += rank * u * rank * u;
            },
        );
        out.copy_from_slice(&sums);
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_are_dropped_and_ties_share_a_rank() {
        let mut out = [0.0; 5];
        signed_ranks(&Gate::default(), &[0.0, 1.0, -1.0, 2.0, -0.0], 5, &mut out);
        assert_eq!(out, [3.0, 2.0, 3.0, 13.5, 0.375]);
    }

    #[test]
    fn exact_tail_matches_enumeration() {
        let ranks = [1.0, 2.5, 2.5, 4.0, 5.0];
        let sum = |signs: u32| {
            (0..5)
                .filter(|i| signs >> i & 1 == 1)
                .map(|i| ranks[i])
                .sum::<f64>()
        };
        let count = (0..32).filter(|&signs| sum(signs) >= 9.0).count();
        assert_eq!(exact_tail(&ranks, 9.0), count as f64 / 32.0);
    }
}
