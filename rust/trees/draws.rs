//! The draws of one column on a run of rows, laid out so that those of a row are tested together.

use super::Forest;
use super::forest::Node;

/// Small whole numbers are their own codes, and a missing value has the last.
pub(super) const CODES: usize = 256;
pub(super) const MISSING: u8 = u8::MAX;

#[inline(always)]
pub(super) fn code_of(value: f64) -> Option<u8> {
    // Adding 2^52 leaves a whole number in the lowest bits, and is faster than a checked cast.
    let code = (value + 4_503_599_627_370_496.0).to_bits() as u8;
    match value.is_nan() {
        true => Some(MISSING),
        false => (f64::from(code) == value && code != MISSING).then_some(code),
    }
}

/// Set a bit for each of at most 64 `values` that is marked. Four of them fill a vector register.
#[inline(always)]
pub(super) fn marked<T: Copy>(values: &[[T; 4]], is_marked: impl Fn(T) -> bool) -> u64 {
    let mut bits = 0;
    for four in values.iter().rev() {
        // As a byte of their own, the four bits compile to one instruction.
        let bit = |lane: usize| u8::from(is_marked(four[lane])) << lane;
        bits = u64::rotate_left(bits, 4) ^ u64::from(bit(0) | bit(1) | bit(2) | bit(3));
    }
    bits
}

pub(super) struct Draws {
    fours: usize,
    /// Rows by fours of draws.
    values: Vec<[f64; 4]>,
    /// The same as codes, which a categorical split looks up. Empty unless each has one.
    codes: Vec<[u8; 4]>,
}

impl Draws {
    /// Each of `draws` has a value for each row.
    pub fn new<'a>(
        draws: impl ExactSizeIterator<Item = &'a [f64]>,
        rows: usize,
        is_categorical: bool,
    ) -> Self {
        let fours = draws.len().div_ceil(4);
        let mut values = vec![[0.0; 4]; rows * fours];
        for (draw, own) in draws.enumerate() {
            for (row, &value) in values.chunks_exact_mut(fours).zip(own) {
                row[draw / 4][draw % 4] = value;
            }
        }
        let coded = |four: &[f64; 4]| {
            Some([
                code_of(four[0])?,
                code_of(four[1])?,
                code_of(four[2])?,
                code_of(four[3])?,
            ])
        };
        let codes = is_categorical.then(|| values.iter().map(coded).collect::<Option<_>>());
        Self {
            fours,
            codes: codes.flatten().unwrap_or_default(),
            values,
        }
    }

    /// Those of `row` that go left at `node`, as bits.
    #[inline(always)]
    pub fn lefts(&self, forest: &Forest, node: &Node, row: usize) -> u64 {
        let own = row * self.fours..(row + 1) * self.fours;
        if node.is_categorical() && !self.codes.is_empty() {
            let goes_left = forest.codes_left(node);
            return marked(&self.codes[own], |code| goes_left[usize::from(code)]);
        }
        forest.lefts(node, &self.values[own])
    }
}
