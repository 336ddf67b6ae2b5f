//! The best cut of one histogram of gradients.

use super::bytes::{ByteSet, byte_set};
use super::gradients::Gradients;
use super::inputs::LIMIT;

/// Sorting the levels before the cut gains about this much by chance for each (2/π in the limit).
const LEVEL_COST: f64 = 0.7;
/// The ridge on a leaf: the weight of one row.
pub const RIDGE: f64 = LIMIT;

/// Pack each row's slope above its weight in one integer, so that one addition sums both.
pub fn packed(gradients: &Gradients) -> Vec<i64> {
    let pairs = gradients.slopes.iter().zip(&gradients.weights);
    pairs
        .map(|(&slope, &weight)| (i64::from(slope) << 32) + i64::from(weight))
        .collect()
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
fn best_place(
    histogram: &[i64],
    chance: f64,
    dispersion: f64,
    bar: f64,
) -> Option<(usize, i64, f64)> {
    let fit = |sum: i64| slope(sum) * slope(sum) / (weight(sum) + RIDGE);
    let (total, mut left) = (histogram.iter().sum::<i64>(), 0);
    let mut best = (0, 0, fit(total));
    for (place, &sum) in histogram.iter().enumerate() {
        left += sum;
        let both = fit(left) + fit(total - left);
        if both > best.2 {
            best = (place, left, both);
        }
    }
    let gain = (best.2 - fit(total)) / dispersion - chance;
    (gain > bar).then_some((best.0, best.1, gain))
}

/// Find the cut nearest to half of the weight. It is credited with no gain.
pub fn middle_cut(histogram: &[i64]) -> Cut {
    let lefts = histogram.iter().scan(0, |left, sum| {
        *left += sum;
        Some(*left)
    });
    let total = weight(histogram.iter().sum());
    let imbalance = |&(_, left): &(usize, i64)| (2.0 * weight(left) - total).abs() as u64;
    let (place, left_sum) = lefts.enumerate().min_by_key(imbalance).unwrap_or_default();
    Cut {
        goes_right: byte_set(place + 1..histogram.len()),
        left_sum,
        gain: 0.0,
    }
}
