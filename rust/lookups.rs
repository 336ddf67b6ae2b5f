//! Look-up relations: a column that is a function of one key column, or of two.
//!
//! Rows with the same keys form a cell. A relation holds if nearly all rows agree with most of
//! their cell. Only rows away from the column's commonest value are evidence, or every column that
//! is nearly constant would pass. Nor is it evidence that the rows of one group agree.

use std::collections::HashSet;

use crate::levels::word;
use crate::parallel::Executor;
use crate::random::mix;
use crate::thresholds::{MIN_EVIDENCE, ROWS_PER_EXCEPTION};

/// Most candidates are dismissed on this many rows, at the first few disagreements.
const PROBES: usize = 64;
const PROBE_MISSES: usize = 4;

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
        let leader = words.iter().fold((0, 0), vote).0;
        let has_majority = 2 * words.iter().filter(|&&word| word == leader).count() > words.len();
        // No value has the word 0.
        let commonest = if has_majority { leader } else { 0 };
        let telling: Vec<(u32, u64)> = (0..)
            .zip(words.iter().copied())
            .filter(|pair| pair.1 != commonest)
            .collect();
        // From the end, as the first rows have no others before them.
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

    /// Tell whether the column is a function of the cells that `previous` links.
    fn follows(&self, previous: &[u32], groups: &[usize]) -> bool {
        let mut misses = self
            .probes
            .iter()
            .filter(|&&(row, word)| self.words[previous[row as usize] as usize] != word);
        if self.probes.len() < MIN_EVIDENCE || misses.nth(PROBE_MISSES).is_some() {
            return false;
        }
        // A cell goes by its first row, and its value is that of most of its rows.
        let (mut cells, mut votes) = (Vec::new(), vec![(0, 0); previous.len()]);
        for (row, &before) in previous.iter().enumerate() {
            cells.push(*cells.get(before as usize).unwrap_or(&row));
            votes[cells[row]] = vote(votes[cells[row]], &self.words[row]);
        }
        let (mut telling, mut misses, mut witnesses) = (0, 0, HashSet::new());
        for (row, (&word, &cell)) in self.words.iter().zip(&cells).enumerate() {
            misses += usize::from(word != votes[cell].0);
            if row != cell && word != self.commonest {
                telling += 1;
                if groups[row] != groups[cell] && witnesses.len() < MIN_EVIDENCE {
                    witnesses.insert((cell, groups[row]));
                }
            }
        }
        witnesses.len() >= MIN_EVIDENCE && misses * ROWS_PER_EXCEPTION <= telling
    }
}

/// Take one step of Boyer and Moore's majority vote.
fn vote((leader, lead): (u64, usize), &word: &u64) -> (u64, usize) {
    match lead {
        0 => (word, 1),
        _ if word == leader => (leader, lead + 1),
        _ => (leader, lead - 1),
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

    /// Link each row to the previous one that agrees on both keys, or to itself if none does.
    fn crossed(&self, other: &Self) -> Vec<u32> {
        // By the other key's cell: the last of our cells in which it was met, and at which row.
        let mut met = vec![(u32::MAX, 0); self.heads.len()];
        let mut previous = vec![0; self.heads.len()];
        for &row in &self.order {
            let cell = self.heads[row as usize];
            let entry = &mut met[other.heads[row as usize] as usize];
            previous[row as usize] = if entry.0 == cell { entry.1 } else { row };
            *entry = (cell, row);
        }
        previous
    }
}

/// Find the relations of any column to one of `keys`, and failing that to two of the first
/// `paired`.
pub fn find_lookups(
    executor: &Executor,
    table: &[&[f64]],
    keys: &[usize],
    paired: usize,
    groups: &[usize],
) -> Vec<Lookup> {
    let rows = distinct_rows(table);
    let columns = executor.map(table.iter(), |values| {
        Column::new(rows.iter().map(|&row| word(values[row])).collect())
    });
    let groups: Vec<usize> = rows.iter().map(|&row| groups[row]).collect();
    let cells = executor.map(keys.iter(), |&key| Key::new(&columns[key].words));
    let search =
        |previous: &[u32], key: usize, second_key: Option<usize>, open: &[usize]| -> Vec<Lookup> {
            // Where most rows open a cell, the keys are identifiers and say nothing about new rows.
            let repeats = (0..)
                .zip(previous)
                .filter(|(row, before)| row != *before)
                .count();
            let others = open
                .iter()
                .copied()
                .filter(|&column| column != key && Some(column) != second_key);
            let found = others.filter(|&column| {
                2 * repeats >= previous.len() && columns[column].follows(previous, &groups)
            });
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
        search(&cells.crossed(cells), key, None, &open)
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
            find_lookups(
                &Executor::default(),
                &table,
                &[0, 1, 3],
                3,
                &Vec::from_iter(0..300)
            ),
            [expected]
        );
    }
}
