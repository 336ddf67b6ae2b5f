//! Random streams keyed by feature and draw.
//!
//! They match numpy's `RandomState(PCG64)` bit for bit, whose output numpy has frozen, so the
//! reference can call numpy's own `permutation` and `random_sample`.

use rand_core::RngCore;
use rand_pcg::Pcg64;

/// SplitMix64: keys that differ in one bit give unrelated states.
fn mix(value: u64) -> u64 {
    let z = value.wrapping_add(0x9E37_79B9_7F4A_7C15);
    let z = (z ^ (z >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let z = (z ^ (z >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    z ^ (z >> 31)
}

pub struct Stream(Pcg64);

impl Stream {
    pub fn new(key: u64, draw: u64) -> Self {
        let high = mix(key ^ mix(draw));
        let state = (u128::from(high) << 64) | u128::from(mix(high));
        Self(Pcg64::new(state, u128::from(key)))
    }

    pub fn uniform(&mut self) -> f64 {
        (self.0.next_u64() >> 11) as f64 / (1u64 << 53) as f64
    }

    /// Fisher-Yates with masked rejection, for fewer than 2^32 items.
    pub fn shuffle<T: Copy>(mut self, items: &mut [T]) {
        // A rejection is a coin flip to the branch predictor. So all partners are drawn first,
        // with a rejected one simply overwritten by the next.
        let mut partners = vec![0u32; items.len()];
        let mut last = items.len().saturating_sub(1);
        let mut spare = None;
        while last > 0 {
            let mask = u32::MAX >> (last as u32).leading_zeros();
            let floor = (mask / 2) as usize;
            let mut offer = |last: &mut usize, bits: u32| {
                partners[*last] = bits & mask;
                *last -= usize::from((bits & mask) as usize <= *last);
            };
            if let Some(bits) = spare.take() {
                offer(&mut last, bits);
            }
            while last > floor {
                let bits = self.0.next_u64();
                offer(&mut last, bits as u32);
                if last == floor {
                    spare = Some((bits >> 32) as u32);
                    break;
                }
                offer(&mut last, (bits >> 32) as u32);
            }
        }
        for (position, &partner) in partners.iter().enumerate().skip(1).rev() {
            items.swap(position, partner as usize);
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
            let mut items = [0, 1, 2];
            Stream::new(7, draw).shuffle(&mut items);
            *counts.entry(items).or_insert(0i32) += 1;
        }
        assert_eq!(counts.len(), 6);
        assert!(counts.values().all(|count| (count - 10_000).abs() < 400));
    }
}
