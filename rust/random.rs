//! Random streams keyed by feature and draw.
//!
//! The generator is SFC64, which numpy has too, so the reference gets the same bits from numpy.

use rand_core::{Rng, SeedableRng};
use rand_sfc::Sfc64;

/// Scramble a key by SplitMix64, so that keys which differ in one bit give unrelated states.
#[inline(always)]
pub fn mix(value: u64) -> u64 {
    let z = value.wrapping_add(0x9E37_79B9_7F4A_7C15);
    let z = (z ^ (z >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let z = (z ^ (z >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    z ^ (z >> 31)
}

pub struct Stream(Sfc64);

impl Stream {
    pub fn new(key: u64, draw: u64) -> Self {
        let first = mix(key ^ mix(draw));
        let words = [first, mix(first), mix(mix(first) ^ key)].map(u64::to_le_bytes);
        Self(Sfc64::from_seed(std::array::from_fn(|at| {
            words[at / 8][at % 8]
        })))
    }

    #[inline(always)]
    pub fn uniform(&mut self) -> f64 {
        (self.0.next_u64() >> 11) as i64 as f64 / (1u64 << 53) as f64
    }

    /// Fill `out` with `items` in random order (inside-out Fisher-Yates), for under 2^32 items.
    ///
    /// A partner is 32 bits scaled to its range. Rejection would double the time to remove a
    /// bias of at most len / 2^32, which no test relies on: it does not depend on the data.
    pub fn shuffle<T: Copy>(mut self, items: &[T], out: &mut [T]) {
        let out = &mut out[..items.len()];
        let mut place = |position: usize, bits: u64| {
            let partner = ((bits * (position as u64 + 1)) >> 32) as usize;
            out[position] = out[partner];
            out[partner] = items[position];
        };
        for pair in 0..items.len() / 2 {
            let bits = self.0.next_u64();
            place(2 * pair, bits & 0xFFFF_FFFF);
            place(2 * pair + 1, bits >> 32);
        }
        if items.len() % 2 == 1 {
            place(items.len() - 1, self.0.next_u64() & 0xFFFF_FFFF);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_order_of_three_items_is_equally_likely() {
        let mut counts = std::collections::HashMap::new();
        for draw in 0..60_000 {
            let mut items = [0; 3];
            Stream::new(7, draw).shuffle(&[0, 1, 2], &mut items);
            *counts.entry(items).or_insert(0i32) += 1;
        }
        assert_eq!(counts.len(), 6);
        assert!(counts.values().all(|count| (count - 10_000).abs() < 400));
    }
}
