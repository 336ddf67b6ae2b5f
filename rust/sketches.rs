//! Bit sketches: finding correlated columns without taking all their products.
//!
//! A column is rotated at random, and only its signs are kept. Two columns at an angle θ then
//! differ in a share θ/π of their bits, whatever the law of their values (Charikar 2002).

use multiversion::multiversion;

use crate::parallel::Executor;
use crate::random::mix;
use crate::vectors::Vector;

/// Words are counted this many at a time, so a sketch has a multiple of it.
pub const WORD_GROUP: usize = 8;
/// One word of this many sketches fills a vector register.
const LANES: usize = 8;
/// Targets that share one pass over the sketches, and the words of those that stay in the cache.
const TARGETS: usize = 32;
const CACHED_WORDS: usize = 2048;

type Lanes = [u64; LANES];

/// Fill `out`, whose length is a power of two, with the signs of `vector` after random flips and a
/// Hadamard transform. Rows beyond the number of bits are first added onto earlier ones.
#[multiversion(targets("x86_64+avx2"))]
pub fn sketch(vector: &Vector<f32>, flips: &[f32], out: &mut [u64]) {
    let (mut cells, mut scratch) = (vec![0.0; 64 * out.len()], Vec::new());
    let values = vector.on(0..flips.len(), &mut scratch);
    for (values, flips) in values.chunks(cells.len()).zip(flips.chunks(cells.len())) {
        for (cell, (value, flip)) in cells.iter_mut().zip(values.iter().zip(flips)) {
            *cell += value * flip;
        }
    }
    // Every round has the same form, which vectorises: pairs in, sums and differences out.
    let mut next = cells.clone();
    for _ in 0..cells.len().ilog2() {
        let (sums, differences) = next.split_at_mut(cells.len() / 2);
        let pairs = cells.as_chunks::<2>().0.iter();
        for ((sum, difference), [a, b]) in sums.iter_mut().zip(differences).zip(pairs) {
            (*sum, *difference) = (a + b, a - b);
        }
        std::mem::swap(&mut cells, &mut next);
    }
    for (word, cells) in out.iter_mut().zip(cells.as_chunks::<64>().0) {
        *word = (0..64).fold(0, |word, bit| word | u64::from(cells[bit] > 0.0) << bit);
    }
}

/// The sign that each row is given before the transform.
pub fn flips(rows: usize) -> Vec<f32> {
    let flip = |row: usize| 1.0 - 2.0 * (mix(row as u64) & 1) as f32;
    (0..rows).map(flip).collect()
}

/// For each of `targets`, the sketches that agree or disagree with its own most, strongest first.
/// Of equals the earlier comes first, and those that `is_hidden` marks count as unrelated.
pub fn most_alike(
    executor: &Executor,
    sketches: &[&[u64]],
    targets: &[usize],
    is_hidden: &[bool],
    out: &mut [i64],
) {
    let (words, count) = (sketches[0].len(), out.len() / targets.len());
    let interleaved: Vec<Lanes> = (0..sketches.len().div_ceil(LANES) * words)
        .map(|place| {
            let of_lane = |lane| sketches.get(place / words * LANES + lane);
            std::array::from_fn(|lane| of_lane(lane).map_or(0, |own| own[place % words]))
        })
        .collect();
    let step = (CACHED_WORDS / LANES / words).max(1);
    let jobs = targets.chunks(TARGETS).zip(out.chunks_mut(TARGETS * count));
    executor.each(jobs, |(targets, out)| {
        let mut leaders: Vec<Leaders> = targets.iter().map(|_| Leaders::new(count)).collect();
        for (run, others) in interleaved.chunks(step * words).enumerate() {
            for (&target, leaders) in targets.iter().zip(&mut leaders) {
                let first = run * step * LANES;
                scan(sketches[target], others, first, is_hidden, leaders);
            }
        }
        for (leaders, out) in leaders.into_iter().zip(out.chunks_mut(count)) {
            leaders.write(out);
        }
    });
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn scan(own: &[u64], others: &[Lanes], first: usize, is_hidden: &[bool], leaders: &mut Leaders) {
    let half = 32 * own.len() as i64;
    for (group, others) in others.chunks_exact(own.len()).enumerate() {
        let strengths = differing_bits(own, others).map(|bits| (bits as i64 - half).abs());
        if strengths
            .iter()
            .fold(false, |any, &one| any | (one > leaders.bar))
        {
            leaders.offer(first + group * LANES, strengths, is_hidden);
        }
    }
}

/// By carry-save addition (Harley and Seal), which needs one count for eight words.
#[inline(always)]
fn differing_bits(own: &[u64], others: &[Lanes]) -> Lanes {
    let [mut ones, mut twos, mut fours, mut eights] = [[0; LANES]; 4];
    let groups = own.as_chunks::<WORD_GROUP>().0.iter();
    for (own, others) in groups.zip(others.as_chunks::<WORD_GROUP>().0) {
        for lane in 0..LANES {
            let word = |place: usize| own[place] ^ others[place][lane];
            let mut pair = |place: usize| add(&mut ones[lane], word(place), word(place + 1));
            let low = add(&mut twos[lane], pair(0), pair(2));
            let high = add(&mut twos[lane], pair(4), pair(6));
            eights[lane] += u64::from(add(&mut fours[lane], low, high).count_ones());
        }
    }
    let count = |word: u64| u64::from(word.count_ones());
    std::array::from_fn(|lane| {
        8 * eights[lane] + 4 * count(fours[lane]) + 2 * count(twos[lane]) + count(ones[lane])
    })
}

/// Add `a` and `b` to `sum` bit by bit, and give the carries.
#[inline(always)]
fn add(sum: &mut u64, a: u64, b: u64) -> u64 {
    let carries = (a & b) | ((a ^ b) & *sum);
    *sum ^= a ^ b;
    carries
}

/// The strongest sketches so far.
struct Leaders {
    count: usize,
    /// Each is the complement of a strength above a position, so the least are the best.
    keys: Vec<u64>,
    /// A later sketch must be stronger than this.
    bar: i64,
}

impl Leaders {
    fn new(count: usize) -> Self {
        Self {
            count,
            keys: Vec::new(),
            bar: -1,
        }
    }

    #[inline(never)]
    fn offer(&mut self, first: usize, strengths: [i64; LANES], is_hidden: &[bool]) {
        for (position, (strength, &is_hidden)) in
            (first as u64..).zip(strengths.into_iter().zip(&is_hidden[first..]))
        {
            let strength = if is_hidden { 0 } else { strength };
            if strength > self.bar {
                self.keys
                    .push(u64::from(!(strength as u32)) << 32 | position);
            }
        }
        if self.keys.len() >= 2 * self.count {
            let last = *self.keys.select_nth_unstable(self.count - 1).1;
            self.keys.truncate(self.count);
            self.bar = i64::from(!((last >> 32) as u32));
        }
    }

    fn write(mut self, out: &mut [i64]) {
        self.keys.sort_unstable();
        for (slot, key) in out.iter_mut().zip(self.keys) {
            *slot = i64::from(key as u32);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_opposite_sketch_is_as_alike_as_an_equal_one() {
        let own: [u64; 8] = std::array::from_fn(|word| mix(word as u64));
        let sketches = [own.map(mix), own.map(|word| !word), own, own];
        let sketches: Vec<&[u64]> = sketches.iter().map(|one| &one[..]).collect();
        let (is_hidden, mut out) = ([false, false, true, false], [0; 2]);
        most_alike(&Executor::default(), &sketches, &[3], &is_hidden, &mut out);
        assert_eq!(out, [1, 3]);
    }
}
