//! Sums and bounds of floats, in a fixed order that every instruction set can follow at full speed.

use std::ops::{AddAssign, Mul};

use multiversion::multiversion;

use crate::levels::{value_of, word};

/// The sums that stay in registers together.
const LANES: usize = 64;
/// The processor fetches ahead in only so many long vectors at once.
const STREAMS: usize = 8;

/// Add each vector times its factor to `totals`, one after another.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
pub fn add_multiples<T, V>(totals: &mut [T], terms: &[(T, &[V])])
where
    T: Copy + From<V> + AddAssign + Mul<Output = T>,
    V: Copy,
{
    let (whole, rest) = totals.as_chunks_mut::<LANES>();
    for terms in terms.chunks(STREAMS) {
        for (index, totals) in whole.iter_mut().enumerate() {
            let mut lanes = *totals;
            for &(factor, values) in terms {
                for (lane, &value) in lanes.iter_mut().zip(&values.as_chunks::<LANES>().0[index]) {
                    *lane += factor * T::from(value);
                }
            }
            *totals = lanes;
        }
    }
    for &(factor, values) in terms {
        for (total, &value) in rest.iter_mut().zip(&values[LANES * whole.len()..]) {
            *total += factor * T::from(value);
        }
    }
}

/// Take the inner product of two equally long vectors.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
pub fn inner(left: &[f64], right: &[f64]) -> f64 {
    let (left, right) = (left.as_chunks::<16>(), right.as_chunks::<16>());
    let mut lanes = [0.0; 16];
    for (a, b) in left.0.iter().zip(right.0) {
        (0..16).for_each(|lane| lanes[lane] += a[lane] * b[lane]);
    }
    let rest = left.1.iter().zip(right.1).map(|(a, b)| a * b);
    // Without `black_box`, the compiler would shuffle the lanes in every round to suit this sum.
    std::hint::black_box(lanes).into_iter().chain(rest).sum()
}

/// Give the least and the largest of the values that are not missing, or (∞, −∞) if all are.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
pub fn bounds_of(values: &[f64]) -> (f64, f64) {
    // Integers, unlike floats, have a minimum that is vectorised.
    let (mut low, mut high) = (word(f64::INFINITY), word(f64::NEG_INFINITY));
    for word in values.iter().map(|&value| word(value)) {
        low = low.min(word);
        // The word of a missing value, the largest, becomes 0.
        high = high.max(word.wrapping_add(1).saturating_sub(1));
    }
    (value_of(low), value_of(high))
}
