//! The best cut of one histogram of gradients.

use multiversion::multiversion;

use super::gradients::Gradients;
use super::inputs::LIMIT;
use crate::bytes::{ByteSet, byte_set};

/// Sorting the levels before the cut gains about this much by chance for each (2/π in the limit).
const LEVEL_COST: f64 = 0.7;
/// The ridge on a leaf: the weight of one row.
pub const RIDGE: f64 = LIMIT;

/// Pack each row's slope above its weight in one integer, so that one addition sums both.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
pub fn packed(gradients: &Gradients) -> Vec<i64> {
    let mut sums = vec![0; gradients.slopes.len()];
    for (sum, (&slope, &weight)) in sums
        .iter_mut()
        .zip(gradients.slopes.iter().zip(&gradients.weights))
    {
        *sum = (i64::from(slope) << 32) + i64::from(weight);
    }
    sums
}

pub fn slope(sum: i64) -> f64 {
    f64::from((sum >> 32) as i32)
}

pub fn weight(sum: i64) -> f64 {
    f64::from(sum as i32)
}

pub struct Cut {
    pub goes_right: ByteSet,
    pub left_sum: i64,
    /// Chi-square, less what sorting levels gains by chance.
    pub gain: f64,
}

/// Find the best cut of one input's histogram, if it gains more than `bar`.
pub fn best_cut(histogram: &[i64], is_nominal: bool, dispersion: f64, bar: f64) -> Option<Cut> {
    if !is_nominal {
        return best_place(histogram, 0.0, dispersion, bar).map(|(place, left_sum, gain)| Cut {
            goes_right: byte_set(place + 1..histogram.len()),
            left_sum,
            gain,
        });
    }
    let mut levels: Vec<(f64, usize)> = histogram
        .iter()
        .map(|&sum| slope(sum) / (weight(sum) + RIDGE))
        .zip(0..)
        .collect();
    levels.sort_by(|a, b| a.0.total_cmp(&b.0));
    let sorted: Vec<i64> = levels.iter().map(|&(_, level)| histogram[level]).collect();
    let present = histogram.iter().filter(|&&sum| sum != 0).count();
    let chance = LEVEL_COST * present.saturating_sub(2) as f64;
    best_place(&sorted, chance, dispersion, bar).map(|(place, left_sum, gain)| Cut {
        goes_right: byte_set(levels[place + 1..].iter().map(|&(_, level)| level)),
        left_sum,
        gain,
    })
}

/// Find the best cut of ordered bins. Returns the last bin on its left, the sum up to it, and its
/// gain.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn best_place(
    histogram: &[i64],
    chance: f64,
    dispersion: f64,
    bar: f64,
) -> Option<(usize, i64, f64)> {
    let fit = |sum: i64| slope(sum) * slope(sum) / (weight(sum) + RIDGE);
    let total: i64 = histogram.iter().sum();
    // The bits of a positive number are in its order, and the maximum of integers is vectorised.
    let both = |left: i64| (fit(left) + fit(total - left)).to_bits();
    let (mut left, mut tops) = (0, [0; 8]);
    for sums in histogram.chunks(8) {
        let lefts: [i64; 8] = std::array::from_fn(|lane| {
            left += sums.get(lane).unwrap_or(&0);
            left
        });
        for (top, left) in tops.iter_mut().zip(lefts) {
            *top = both(left).max(*top);
        }
    }
    let top = tops.into_iter().fold(0, u64::max);
    let gain = (f64::from_bits(top) - fit(total)) / dispersion - chance;
    if gain > bar {
        let (place, left) = sums_up_to(histogram).find(|&(_, left)| both(left) == top)?;
        return Some((place, left, gain));
    }
    None
}

/// Give each bin with the sum up to it.
fn sums_up_to(histogram: &[i64]) -> impl Iterator<Item = (usize, i64)> {
    let sums = histogram.iter().scan(0, |left, sum| {
        *left += sum;
        Some(*left)
    });
    sums.enumerate()
}

/// Find the cut nearest to half of the weight. It is credited with no gain.
pub fn middle_cut(histogram: &[i64]) -> Cut {
    let total = weight(histogram.iter().sum());
    let imbalance = |&(_, left): &(usize, i64)| (2.0 * weight(left) - total).abs() as u64;
    let (place, left_sum) = sums_up_to(histogram)
        .min_by_key(imbalance)
        .unwrap_or_default();
    Cut {
        goes_right: byte_set(place + 1..histogram.len()),
        left_sum,
        gain: 0.0,
    }
}
