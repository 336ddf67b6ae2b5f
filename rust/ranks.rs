//! Sign and rank statistics of loss differences, with zeros dropped and ties given mid-ranks.

use multiversion::multiversion;

use crate::parallel::Gate;
use crate::sorting::sort_by_bits;
use crate::totals::MOMENTS;

/// Up to this many non-zero differences, the signed-rank tail is computed exactly.
const EXACT_LIMIT: usize = 50;
/// Magnitudes this close in relative terms are tied, so rounding cannot break a tie.
const TIE: f64 = 1e-10;

pub const SIGNED_RANK_FIELDS: usize = 5;
pub const DRAW_RANK_FIELDS: usize = 4;

/// Call `visit(item, mid-rank)` for items sorted by `magnitude`.
fn visit_ranks<T>(sorted: &[T], magnitude: impl Fn(&T) -> f64, mut visit: impl FnMut(&T, f64)) {
    let (mut start, mut rank) = (0, 0.0);
    for (place, item) in sorted.iter().enumerate() {
        rank += 1.0;
        let tied = |next: &T| magnitude(next) - magnitude(item) <= TIE * magnitude(next);
        if sorted.get(place + 1).is_some_and(tied) {
            continue;
        }
        if start == place {
            visit(item, rank);
        } else {
            let middle = rank - (place - start) as f64 / 2.0;
            sorted[start..=place]
                .iter()
                .for_each(|item| visit(item, middle));
        }
        start = place + 1;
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
pub fn signed_ranks(gate: &Gate, differences: &[f64], rows: usize, out: &mut [f64]) {
    let jobs = differences
        .chunks(rows)
        .zip(out.chunks_mut(SIGNED_RANK_FIELDS));
    gate.each(jobs, |(differences, out)| {
        // With the sign rotated into the lowest bit, integer order is the order of magnitudes.
        let (mut keys, mut kept) = (vec![0; rows], 0);
        for difference in differences {
            keys[kept] = difference.to_bits().rotate_left(1);
            kept += usize::from(*difference != 0.0);
        }
        keys.truncate(kept);
        sort_by_bits(&mut keys, |key| *key);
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

/// Per feature, over the rows whose `draws + 1` losses vary: their count, Σ w·u, Σ w² and
/// Σ w³·skewness(u), where u is the standardised lead of the original loss over
/// the mean and w is the rank of the row's standard deviation.
pub fn draw_ranks(gate: &Gate, moments: &[f64], rows: usize, draws: u64, out: &mut [f64]) {
    let jobs = moments
        .chunks(MOMENTS * rows)
        .zip(out.chunks_mut(DRAW_RANK_FIELDS));
    let share = 1.0 / (draws as f64 + 1.0);
    gate.each(jobs, |(moments, out)| {
        let [spreads, leads, skews] = standardised(moments, rows, share);
        // A spread's last bits are noise, so they give way to its row and one word holds both.
        let low = u64::MAX >> (rows as u64).leading_zeros();
        let mut keys = vec![0; rows];
        let mut kept = 0;
        for (row, spread) in spreads.iter().enumerate() {
            keys[kept] = spread.to_bits() & !low | row as u64;
            kept += usize::from(*spread > 0.0);
        }
        keys.truncate(kept);
        sort_by_bits(&mut keys, |key| *key);
        let mut sums = [kept as f64, 0.0, 0.0, 0.0];
        visit_ranks(
            &keys,
            |key| spreads[(key & low) as usize],
            |key, rank| {
                let row = (key & low) as usize;
                sums[1] += rank * leads[row];
                sums[2] += rank * rank;
                sums[3] += rank * rank * rank * skews[row];
            },
        );
        out.copy_from_slice(&sums);
    });
}

/// Each row's standard deviation, u and skewness of u. The original loss is one more point, at
/// a difference of zero.
#[multiversion(targets("x86_64+avx2"))]
fn standardised(moments: &[f64], rows: usize, share: f64) -> [Vec<f64>; 3] {
    let [mut spreads, mut leads, mut skews] =
        [2, 1, 3].map(|order| moments[order * rows..][..rows].to_vec());
    for ((spread, lead), skew) in spreads.iter_mut().zip(&mut leads).zip(&mut skews) {
        let mean = *lead * share;
        *spread = (*spread * share - mean * mean).max(0.0).sqrt();
        let inverse = 1.0 / *spread;
        let u = mean * inverse;
        (*lead, *skew) = (
            u,
            u * u * u + 3.0 * u - *skew * share * inverse * inverse * inverse,
        );
    }
    [spreads, leads, skews]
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
