//! Look-up relations: a column that is a function of one key column, or of two.
//!
//! Rows with the same keys form a cell. A relation holds if rows agree with the first of their
//! cell. Only rows away from the column's commonest value are evidence, or every column that is
//! nearly constant would pass.

use std::collections::HashSet;

use crate::levels::word;
use crate::parallel::Executor;
use crate::random::mix;
use crate::thresholds::{MIN_EVIDENCE, ROWS_PER_EXCEPTION};

/// Most candidates are dismissed on this many rows, at the first few disagreements.
const PROBES: usize = 64;
const PROBE_MISSES: usize = 3;

#[derive(Debug, PartialEq)]
pub struct Lookup {
    pub column: usize,
    pub key: usize,
    pub second_key: Option<usize>,
}

struct Column {
    words: Vec<u64>,
    /// The value of most rows, if there is one.
    commonest: u64,
    probes: Vec<(u32, u64)>,
}

impl Column {
    fn new(words: Vec<u64>) -> Self {
        // Boyer and Moore's majority vote.
        let vote = |(leader, lead): (u64, usize), &word: &u64| match lead {
            0 => (word, 1),
            _ if word == leader => (leader, lead + 1),
            _ => (leader, lead - 1),
        };
        let leader = words.iter().fold((0, 0), vote).0;
        let has_majority = 2 * words.iter().filter(|&&word| word == leader).count() > words.len();
        // No value has the word 0.
        let commonest = if has_majority { leader } else { 0 };
        let telling: Vec<(u32, u64)> = (0..)
            .zip(words.iter().copied())
            .filter(|pair| pair.1 != commonest)
            .collect();
        // From the end, as the first rows head their cells.
        let probes = telling
            .iter()
            .rev()
            .step_by(telling.len().div_ceil(PROBES).max(1))
            .copied()
            .collect();
        Self {
            words,
            commonest,
            probes,
        }
    }

    /// `heads` gives each row the first row of its cell.
    fn follows(&self, heads: &[u32]) -> bool {
        let of_head = |row: usize| self.words[heads[row] as usize];
        let mut misses = self
            .probes
            .iter()
            .filter(|&&(row, word)| of_head(row as usize) != word);
        if self.probes.len() < MIN_EVIDENCE || misses.nth(PROBE_MISSES).is_some() {
            return false;
        }
        let (mut evidence, mut misses) = (0, 0);
        for (row, &word) in self
            .words
            .iter()
            .enumerate()
            .filter(|&(row, _)| heads[row] as usize != row)
        {
            evidence += usize::from(word != self.commonest);
            misses += usize::from(word != of_head(row));
        }
        evidence >= MIN_EVIDENCE && misses * ROWS_PER_EXCEPTION <= evidence
    }
}

/// A key's rows in the order of their values, and the first row of each row's cell.
struct Key {
    order: Vec<u32>,
    heads: Vec<u32>,
}

impl Key {
    fn new(words: &[u64]) -> Self {
        let mut order: Vec<u32> = (0..words.len() as u32).collect();
        order.sort_by_key(|&row| words[row as usize]);
        let mut heads = vec![0; words.len()];
        for cell in order.chunk_by(|&a, &b| words[a as usize] == words[b as usize]) {
            cell.iter().for_each(|&row| heads[row as usize] = cell[0]);
        }
        Self { order, heads }
    }

    /// The heads of the cells of both keys.
    fn crossed(&self, other: &Self) -> Vec<u32> {
        // By the other key's cell: the last of our cells in which it was met, and at which row.
        let mut met = vec![(u32::MAX, 0); self.heads.len()];
        let mut heads = vec![0; self.heads.len()];
        for &row in &self.order {
            let (cell, entry) = (
                self.heads[row as usize],
                &mut met[other.heads[row as usize] as usize],
            );
            if entry.0 != cell {
                *entry = (cell, row);
            }
            heads[row as usize] = entry.1;
        }
        heads
    }
}

/// Find the relations of any column to one of `keys`, and failing that to two of the first
/// `paired`.
pub fn find_lookups(
    executor: &Executor,
    table: &[&[f64]],
    keys: &[usize],
    paired: usize,
) -> Vec<Lookup> {
    let rows = distinct_rows(table);
    let columns = executor.map(table.iter(), |values| {
        Column::new(rows.iter().map(|&row| word(values[row])).collect())
    });
    let cells = executor.map(keys.iter(), |&key| Key::new(&columns[key].words));
    let search =
        |heads: &[u32], key: usize, second_key: Option<usize>, open: &[usize]| -> Vec<Lookup> {
            // Where most rows head a cell, the keys are identifiers and say nothing about new rows.
            let repeats = (0..).zip(heads).filter(|(row, head)| row != *head).count();
            let others = open
                .iter()
                .copied()
                .filter(|&column| column != key && Some(column) != second_key);
            let found = others
                .filter(|&column| 2 * repeats >= heads.len() && columns[column].follows(heads));
            found
                .map(|column| Lookup {
                    column,
                    key,
                    second_key,
                })
                .collect()
        };
    let mut open: Vec<usize> = (0..table.len()).collect();
    let singles = executor.map(keys.iter().zip(&cells), |(&key, cells)| {
        search(&cells.heads, key, None, &open)
    });
    let mut found: Vec<Lookup> = singles.into_iter().flatten().collect();
    let settled: HashSet<usize> = found.iter().map(|lookup| lookup.column).collect();
    open.retain(|column| !settled.contains(column));
    let pairs = (0..paired).flat_map(|a| (a + 1..paired).map(move |b| (a, b)));
    let doubles = executor.map(pairs, |(a, b)| {
        search(&cells[a].crossed(&cells[b]), keys[a], Some(keys[b]), &open)
    });
    found.extend(doubles.into_iter().flatten());
    found
}

/// Drop the copies of a row, which agree with it on everything and so are no evidence.
fn distinct_rows(table: &[&[f64]]) -> Vec<usize> {
    let mut hashes = vec![0; table[0].len()];
    for values in table {
        hashes
            .iter_mut()
            .zip(*values)
            .for_each(|(hash, &value)| *hash = mix(*hash ^ word(value)));
    }
    let mut seen = HashSet::new();
    (0..hashes.len())
        .filter(|&row| seen.insert(hashes[row]))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_function_of_two_keys_is_found_and_an_identifier_is_not() {
        let column =
            |of: fn(u32) -> u32| -> Vec<f64> { (0..300).map(|row| f64::from(of(row))).collect() };
        let table = [
            column(|r| r % 3),
            column(|r| r % 5),
            column(|r| (r % 3) * (r % 5)),
            column(|r| r),
        ];
        let table: Vec<&[f64]> = table.iter().map(Vec::as_slice).collect();
        let expected = Lookup {
            column: 2,
            key: 0,
            second_key: Some(1),
        };
        assert_eq!(
            find_lookups(&Executor::default(), &table, &[0, 1, 3], 3),
            [expected]
        );
    }
}
