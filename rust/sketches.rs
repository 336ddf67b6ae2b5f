//! Bit sketches: finding correlated columns without taking all their products.
//!
//! A column is rotated at random, and a bit marks each value in the upper half. Two columns at an
//! angle θ then differ in a share θ/π of their bits, whatever the distribution of their values
//! (Charikar 2002).

use multiversion::multiversion;

use crate::parallel::Executor;
use crate::random::mix;
use crate::vectors::Vector;

/// The shortest sketch.
pub const LEAST_WORDS: usize = 8;
/// Exactly half of each block of this many bits is set, so the bits which two sketches share tell
/// how many differ. A byte numbers them, and needs no check of its range.
pub const BLOCK: usize = 256;
/// A tile is as many sketches as the widest vector register has bits.
const LANES: usize = 8;
const TILE: usize = 64 * LANES;
/// Targets that are compared with a tile while it is in the cache.
const TARGETS: usize = 32;
/// A search starts from a bar that this many times the wanted sketches pass by chance.
const SPARE: usize = 3;

/// One bit of each sketch of a tile.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Plane([u64; LANES]);

/// Fill `out`, whose length is a power of two, with the upper half of each block of `vector` after
/// random flips and a Hadamard transform. Rows beyond the number of bits are first added onto
/// earlier ones.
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
    let key = |(place, cell): (u64, &f32)| {
        let bits = (cell + 0.0).to_bits();
        u64::from(if *cell < 0.0 { !bits } else { bits | 1 << 31 }) << 32 | place
    };
    out.fill(0);
    for (cells, out) in cells.chunks(BLOCK).zip(out.chunks_mut(BLOCK / 64)) {
        let mut keys: Vec<u64> = (0..).zip(cells).map(key).collect();
        keys.select_nth_unstable(BLOCK / 2);
        for place in keys[BLOCK / 2..].iter().map(|&key| key as u8) {
            out[usize::from(place / 64)] |= 1 << (place % 64);
        }
    }
}

/// Give the sign that each row gets before the transform.
pub fn flips(rows: usize) -> Vec<f32> {
    let flip = |row: usize| 1.0 - 2.0 * (mix(row as u64) & 1) as f32;
    (0..rows).map(flip).collect()
}

/// Find the sketches that agree or disagree most with each of `targets`, strongest first. Of equals
/// the earlier comes first, and those that `is_hidden` marks count as unrelated.
pub fn most_alike(
    executor: &Executor,
    sketches: &[&[u64]],
    targets: &[usize],
    is_hidden: &[bool],
    out: &mut [i64],
) {
    let count = out.len() / targets.len();
    let tiles = executor.map(sketches.chunks(TILE), planes_of);
    let jobs = targets.chunks(TARGETS).zip(out.chunks_mut(TARGETS * count));
    let visible = is_hidden.iter().filter(|&&is_hidden| !is_hidden).count();
    let bar = bar_passed_by_chance(SPARE * count, visible, 64 * sketches[0].len());
    executor.each(jobs, |(targets, out)| {
        let own: Vec<_> = targets
            .iter()
            .map(|&target| set_bits(sketches[target]))
            .collect();
        let found = search(&tiles, &own, is_hidden, Leaders::new(count, bar));
        for ((mut leaders, own), out) in found.into_iter().zip(own).zip(out.chunks_mut(count)) {
            // The bar only saves time. If too few have passed it, all get their turn.
            if leaders.keys.len() < count {
                leaders = search(&tiles, &[own], is_hidden, Leaders::new(count, -1)).remove(0);
            }
            leaders.write(out);
        }
    });
}

/// Find the strength that about `passing` of `total` unrelated sketches of this many `bits` exceed.
fn bar_passed_by_chance(passing: usize, total: usize, bits: usize) -> i64 {
    // Close to the normal quantile, for shares below a tenth.
    let score = (2.0 * (total as f64 / passing as f64).max(1.0).ln()).sqrt() - 0.5;
    (score.max(0.0) * (bits as f64).sqrt() / 4.0) as i64 - 1
}

/// Find the strongest sketches among all `tiles` for each target, which is given by its set bits.
fn search(
    tiles: &[Vec<Plane>],
    targets: &[Vec<u8>],
    is_hidden: &[bool],
    start: Leaders,
) -> Vec<Leaders> {
    let (mut leaders, length) = (vec![start; targets.len()], tiles[0].len().ilog2() as usize);
    let mut digits = vec![Plane::default(); length * targets.len()];
    for (number, planes) in tiles.iter().enumerate() {
        digits.fill(Plane::default());
        // A block at a time, since a whole tile may not fit in the first cache.
        for (block, planes) in planes.as_chunks().0.iter().enumerate() {
            for (bits, digits) in targets.iter().zip(digits.chunks_mut(length)) {
                add_shared(&bits[block * BLOCK / 2..][..BLOCK / 2], planes, digits);
            }
        }
        for (leaders, digits) in leaders.iter_mut().zip(digits.chunks(length)) {
            leaders.offer(digits, number * TILE, is_hidden);
        }
    }
    leaders
}

/// List the set bits of a sketch, block after block.
fn set_bits(sketch: &[u64]) -> Vec<u8> {
    let mut bits = Vec::with_capacity(32 * sketch.len());
    for (first, mut word) in (0..).step_by(64).zip(sketch.iter().copied()) {
        while word != 0 {
            bits.push(((first + word.trailing_zeros() as usize) % BLOCK) as u8);
            word &= word - 1;
        }
    }
    bits
}

fn planes_of(tile: &[&[u64]]) -> Vec<Plane> {
    let mut planes = vec![Plane::default(); 64 * tile[0].len()];
    for (lane, sketches) in tile.chunks(64).enumerate() {
        for (word, planes) in planes.chunks_mut(64).enumerate() {
            let mut square = std::array::from_fn(|at| sketches.get(at).map_or(0, |own| own[word]));
            transpose(&mut square);
            planes
                .iter_mut()
                .zip(square)
                .for_each(|(plane, bits)| plane.0[lane] = bits);
        }
    }
    planes
}

/// Transpose a square of bits, by exchanging ever smaller blocks.
fn transpose(square: &mut [u64; 64]) {
    for size in [32, 16, 8, 4, 2, 1] {
        let low_halves = u64::MAX / ((1 << size) + 1);
        for row in (0..64).filter(|row| row & size == 0) {
            let moved = (square[row] >> size ^ square[row + size]) & low_halves;
            square[row] ^= moved << size;
            square[row + size] ^= moved;
        }
    }
}

/// Add how many of `bits` each sketch of a tile has to its binary `digits`, the lowest first.
///
/// The planes are summed by carry-save addition (Harley and Seal): five operations for each, which
/// serve the whole tile.
#[multiversion(targets("x86_64+avx512f+avx512vl", "x86_64+avx2"))]
fn add_shared(bits: &[u8], planes: &[Plane; BLOCK], digits: &mut [Plane]) {
    let (kept, high) = digits.split_at_mut(6);
    let [mut low, mut middle] = [0, 3].map(|first| std::array::from_fn(|at| kept[first + at]));
    for sixty_four in bits.as_chunks::<64>().0 {
        let mut carries = [Plane::default(); 8];
        for (carry, eight) in carries.iter_mut().zip(sixty_four.as_chunks::<8>().0) {
            *carry = add_eight(&mut low, |place| planes[usize::from(eight[place])]);
        }
        let mut carry = add_eight(&mut middle, |place| carries[place]);
        for digit in high.iter_mut() {
            carry = digit.add(carry, Plane::default());
        }
    }
    kept.copy_from_slice([low, middle].as_flattened());
}

/// Add eight planes to three digits, and give the carries out of the last.
#[inline(always)]
fn add_eight([ones, twos, fours]: &mut [Plane; 3], plane: impl Fn(usize) -> Plane) -> Plane {
    let low = twos.add(ones.add(plane(0), plane(1)), ones.add(plane(2), plane(3)));
    let high = twos.add(ones.add(plane(4), plane(5)), ones.add(plane(6), plane(7)));
    fours.add(low, high)
}

impl Plane {
    /// Add `a` and `b` bit by bit, and give the carries.
    #[inline(always)]
    fn add(&mut self, a: Self, b: Self) -> Self {
        let mut carries = Self::default();
        for lane in 0..LANES {
            let odd = a.0[lane] ^ b.0[lane];
            carries.0[lane] = (a.0[lane] & b.0[lane]) | (odd & self.0[lane]);
            self.0[lane] ^= odd;
        }
        carries
    }
}

/// Mark the sketches whose count is at least `bound`, which `digits` must be able to hold.
#[multiversion(targets("x86_64+avx512f+avx512vl", "x86_64+avx2"))]
fn at_least(digits: &[Plane], bound: i64) -> Plane {
    // Adding the bound's complement and 1 carries out of the last digit just for those.
    let mut carries = Plane([u64::MAX; LANES]);
    for (place, &digit) in digits.iter().enumerate() {
        let complement = Plane([((bound >> place & 1) - 1) as u64; LANES]);
        carries = carries.add(digit, complement);
    }
    carries
}

/// The strongest sketches so far.
#[derive(Clone)]
struct Leaders {
    count: usize,
    /// Each is the complement of a strength above a position, so the least are the best.
    keys: Vec<u64>,
    /// A later sketch must be stronger than this.
    bar: i64,
}

impl Leaders {
    fn new(count: usize, bar: i64) -> Self {
        Self {
            count,
            keys: Vec::new(),
            bar,
        }
    }

    /// `digits` are the counts of shared bits in the tile that begins with sketch `first`.
    fn offer(&mut self, digits: &[Plane], first: usize, is_hidden: &[bool]) {
        // Unrelated sketches share a quarter of all bits.
        let expected = 1 << (digits.len() - 2);
        let above = at_least(digits, expected + self.bar + 1);
        let not_below = at_least(digits, expected - self.bar);
        for lane in 0..LANES {
            let mut passing = above.0[lane] | !not_below.0[lane];
            while passing != 0 {
                let bit = passing.trailing_zeros();
                passing &= passing - 1;
                let position = first + 64 * lane + bit as usize;
                let shared = digits
                    .iter()
                    .rev()
                    .fold(0, |sum, digit| 2 * sum + (digit.0[lane] >> bit & 1) as i64);
                let strength = match is_hidden.get(position) {
                    Some(false) => (shared - expected).abs(),
                    Some(true) => 0,
                    None => break,
                };
                if strength > self.bar {
                    self.keys
                        .push(u64::from(!(strength as u32)) << 32 | position as u64);
                }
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
        for (entry, key) in out.iter_mut().zip(self.keys) {
            *entry = i64::from(key as u32);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_opposite_sketch_is_as_alike_as_an_equal_one() {
        let own = [0x5555_5555_5555_5555; 8];
        let sketches = [
            [0x3333_3333_3333_3333; 8],
            own.map(|word: u64| !word),
            own,
            own,
        ];
        let sketches: Vec<&[u64]> = sketches.iter().map(|one| &one[..]).collect();
        let (is_hidden, mut out) = ([false, false, true, false], [0; 2]);
        most_alike(&Executor::default(), &sketches, &[3], &is_hidden, &mut out);
        assert_eq!(out, [1, 3]);
    }

    #[test]
    fn sketches_below_the_bar_are_found_if_too_few_pass_it() {
        let mut sketches: Vec<&[u64]> = vec![&[0x3333_3333_3333_3333; 8]; 1000];
        sketches[700] = &[0x5555_5555_5555_5555; 8];
        let mut out = [-1; 3];
        most_alike(
            &Executor::default(),
            &sketches,
            &[700],
            &[false; 1000],
            &mut out,
        );
        assert_eq!(out, [700, 0, 1]);
    }
}
