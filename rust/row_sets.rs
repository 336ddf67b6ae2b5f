//! Sets of rows, as a bit for each row of a table.

use std::sync::OnceLock;

use bytemuck::Pod;
use multiversion::multiversion;

use crate::bytes::{ByteSet, holds};

/// With fewer than one row in this many, it is faster to fetch each than to pass over all.
const SPARSE: usize = 24;

#[derive(Clone)]
pub struct RowSet {
    words: Vec<u64>,
    count: usize,
    list: OnceLock<Vec<u32>>,
}

impl RowSet {
    fn new(words: Vec<u64>) -> Self {
        Self {
            count: count_bits(&words),
            words,
            list: OnceLock::new(),
        }
    }

    /// The first `count` rows.
    pub fn first(count: usize) -> Self {
        let word = |start: usize| u64::MAX >> (start + 64).saturating_sub(count);
        Self::new((0..count).step_by(64).map(word).collect())
    }

    /// Some `rows` of a table that has `total`.
    pub fn of(rows: impl IntoIterator<Item = u32>, total: usize) -> Self {
        let mut words = vec![0; total.div_ceil(64)];
        for row in rows {
            words[row as usize / 64] |= 1 << (row % 64);
        }
        Self::new(words)
    }

    /// The rows whose item passes a test.
    pub fn matching<T: Copy>(items: &[T], is_kept: impl Fn(T) -> bool) -> Self {
        Self::new(marked(items, is_kept))
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// The rows, in rising order.
    pub fn list(&self) -> &[u32] {
        self.list.get_or_init(|| list(&self.words, self.count))
    }

    /// Take these rows' items.
    pub fn take<T: Pod>(&self, items: &[T]) -> Vec<T> {
        let (words, count) = (&self.words, self.count);
        if SPARSE * count > 64 * words.len() {
            prefer_avx512!(take(words, count, items));
        }
        self.list().iter().map(|&row| items[row as usize]).collect()
    }

    /// Part the rows into those whose byte is outside `set`, and those whose byte is in it.
    pub fn split(&self, bytes: &[u8], set: &ByteSet) -> [Self; 2] {
        let mut inside = self.words.clone();
        keep_members(&mut inside, bytes, set);
        let outside = self.words.iter().zip(&inside).map(|(all, some)| all ^ some);
        [outside.collect(), inside].map(Self::new)
    }
}

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn marked<T: Copy>(items: &[T], is_kept: impl Fn(T) -> bool) -> Vec<u64> {
    let mut words = vec![0; items.len().div_ceil(64)];
    for (word, run) in words.iter_mut().zip(items.chunks(64)) {
        for (bit, &item) in run.iter().enumerate() {
            *word |= u64::from(is_kept(item)) << bit;
        }
    }
    words
}

#[multiversion(targets("x86_64+avx512f", "x86_64+popcnt"))]
fn count_bits(words: &[u64]) -> usize {
    words.iter().map(|word| word.count_ones() as usize).sum()
}

fn set_bits(mut word: u64) -> impl Iterator<Item = usize> {
    (0..word.count_ones()).map(move |_| {
        let bit = word.trailing_zeros() as usize;
        word &= word - 1;
        bit
    })
}

fn list(words: &[u64], count: usize) -> Vec<u32> {
    prefer_avx512!(list(words, count));
    let mut rows = Vec::with_capacity(count);
    for (index, &word) in words.iter().enumerate() {
        rows.extend(set_bits(word).map(|bit| (64 * index + bit) as u32));
    }
    rows
}

/// Clear the bit of each row whose byte is outside `set`.
fn keep_members(words: &mut [u64], bytes: &[u8], set: &ByteSet) {
    prefer_avx512!(keep_members(words, bytes, set));
    for (word, bytes) in words.iter_mut().zip(bytes.chunks(64)) {
        let kept = set_bits(*word).map(|bit| u64::from(holds(set, bytes[bit])) << bit);
        *word = kept.sum();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bytes::byte_set;
    use crate::random::mix;

    #[test]
    fn a_split_and_its_items_agree_with_a_filter() {
        for rows in [0, 1, 64, 333] {
            let bytes: Vec<u8> = (0..rows).map(|row| mix(row as u64) as u8).collect();
            let set = byte_set((0..256).filter(|byte| byte % 3 == 0));
            let [outside, inside] = RowSet::first(rows).split(&bytes, &set);
            let expected = Vec::from_iter(
                (0..rows as u32).filter(|&row| bytes[row as usize].is_multiple_of(3)),
            );
            assert_eq!(inside.list(), expected);
            assert_eq!(outside.count(), rows - expected.len());
            assert_eq!(
                RowSet::matching(&bytes, |byte| byte % 3 == 0).list(),
                expected
            );

            fn check<T: Pod + PartialEq + From<u8>>(rows: &RowSet, bytes: &[u8]) {
                let items = Vec::from_iter(bytes.iter().map(|&byte| T::from(byte)));
                let expected = rows.list().iter().map(|&row| items[row as usize]);
                assert!(rows.take(&items).into_iter().eq(expected));
            }
            for check in [check::<u8>, check::<i16>, check::<f32>, check::<f64>] {
                check(&inside, &bytes);
            }
        }
    }
}
