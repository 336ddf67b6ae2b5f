//! Look-up relations: a column that is a function of one key column, or of two.
//!
//! Rows with the same keys form a cell. A relation holds if nearly all rows agree with most of
//! their cell. Only rows away from the column's commonest value are evidence, or every column that
//! is nearly constant would pass. Nor is it evidence that the rows of one group agree.

use std::borrow::Cow;
use std::collections::HashSet;
use std::hint::select_unpredictable;

use multiversion::multiversion;

use crate::levels::word;
use crate::numbering::{Numbered, Numbering, SortedRows};
use crate::parallel::Executor;
use crate::random::mix;
use crate::row_sets::RowSet;
use crate::thresholds::{MIN_EVIDENCE, ROWS_PER_EXCEPTION};
use crate::vectors::Vector;

/// Most candidates are dismissed on this many rows, at the first few disagreements.
const PROBES: usize = 64;
const PROBE_MISSES: usize = 4;

#[derive(Debug, PartialEq)]
pub struct Lookup {
    pub column: usize,
    pub key: usize,
    pub second_key: Option<usize>,
}

/// A column's `word` in each row.
enum Words {
    Dense(Vec<u64>),
    Sparse {
        /// The rows that do not hold `rest`, rising, with their words.
        entries: Vec<(u32, u64)>,
        /// A bit for each of those rows, modulo its length. It rules out most others at once.
        marks: Vec<u64>,
        rest: u64,
    },
}

impl Words {
    /// Read the rows that are kept. `places` give each row's number among those, if it has one.
    fn of(vector: &Vector<f64>, kept: &RowSet, places: &[Option<u32>]) -> Self {
        let (entries, rest): (Vec<(u32, u64)>, u64) = match vector {
            Vector::Dense(values) => {
                let words = words_of(values, kept);
                let others = RowSet::matching(&words, |other| other != word(0.0));
                // A wide table of indicators then stays in the cache.
                if 16 * others.count() > words.len() {
                    return Self::Dense(words);
                }
                let entries = others.list().iter().map(|&row| (row, words[row as usize]));
                (entries.collect(), word(0.0))
            }
            Vector::Sparse { rows, values, rest } => {
                let entries = (rows.iter().zip(&**values))
                    .filter_map(|(&row, &value)| Some((places[row as usize]?, word(value))))
                    .filter(|entry| entry.1 != word(*rest));
                (entries.collect(), word(*rest))
            }
        };
        let mut marks = vec![0; entries.len().div_ceil(4).next_power_of_two()];
        let last = marks.len() - 1;
        for &(row, _) in &entries {
            marks[(row as usize / 64) & last] |= 1 << (row % 64);
        }
        let is_dense = 2 * entries.len() >= kept.count();
        let words = Self::Sparse {
            entries,
            marks,
            rest,
        };
        match is_dense {
            true => Self::Dense(words.all(kept.count()).into_owned()),
            false => words,
        }
    }

    fn get(&self, row: u32) -> u64 {
        match self {
            Self::Dense(words) => words[row as usize],
            Self::Sparse {
                entries,
                marks,
                rest,
            } => {
                if marks[(row as usize / 64) & (marks.len() - 1)] >> (row % 64) & 1 == 0 {
                    return *rest;
                }
                let found = entries.binary_search_by_key(&row, |entry| entry.0);
                found.map_or(*rest, |place| entries[place].1)
            }
        }
    }

    fn all(&self, rows: usize) -> Cow<'_, [u64]> {
        match self {
            Self::Dense(words) => words.into(),
            Self::Sparse { entries, rest, .. } => {
                let mut words = vec![*rest; rows];
                for &(row, word) in entries {
                    words[row as usize] = word;
                }
                words.into()
            }
        }
    }
}

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn words_of(values: &[f64], kept: &RowSet) -> Vec<u64> {
    let mut words = kept.take::<u64>(bytemuck::cast_slice(values));
    words
        .iter_mut()
        .for_each(|bits| *bits = word(f64::from_bits(*bits)));
    words
}

struct Column {
    words: Words,
    /// The value of most rows, if there is one.
    commonest: u64,
    probes: Vec<(u32, u64)>,
}

impl Column {
    fn new(words: Words) -> Self {
        let (commonest, telling): (u64, Cow<[(u32, u64)]>) = match &words {
            Words::Sparse { entries, rest, .. } => (*rest, entries.into()),
            Words::Dense(words) => {
                let leader = words.iter().fold((0, 0), vote).0;
                let held = words.iter().filter(|&&word| word == leader).count();
                // No value has the word 0.
                let commonest = if 2 * held > words.len() { leader } else { 0 };
                let cells = (0..).zip(words.iter().copied());
                (
                    commonest,
                    cells.filter(|cell| cell.1 != commonest).collect(),
                )
            }
        };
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
            .filter(|&&(row, word)| self.words.get(previous[row as usize]) != word);
        if misses.nth(PROBE_MISSES).is_some() {
            return false;
        }
        let words = self.words.all(previous.len());
        // A cell goes by its first row, and its value is that of most of its rows.
        let (mut cells, mut votes) = (Vec::new(), vec![(0, 0); previous.len()]);
        for (row, &before) in previous.iter().enumerate() {
            cells.push(*cells.get(before as usize).unwrap_or(&row));
            votes[cells[row]] = vote(votes[cells[row]], &words[row]);
        }
        let (mut telling, mut misses, mut witnesses) = (0, 0, HashSet::new());
        for (row, (&word, &cell)) in words.iter().zip(&cells).enumerate() {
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
    let leader = select_unpredictable(lead == 0, word, leader);
    (leader, lead + 2 * usize::from(word == leader) - 1)
}

/// A key's cell in each row, and the rows of each cell.
struct Key {
    cells: Numbered,
    rows: SortedRows,
}

impl Key {
    fn new(words: &[u64]) -> Self {
        let cells = Numbered::new(words.iter().copied());
        Self {
            rows: cells.sorted_rows(),
            cells,
        }
    }

    /// Link each row to the previous one that agrees on both keys, or to itself if none does.
    fn crossed(&self, other: &Self) -> Vec<u32> {
        // By the other key's cell: the last of our cells in which it was met, and at which row.
        let mut met = vec![(u32::MAX, 0); other.cells.words.len()];
        let mut previous = vec![0; self.cells.codes.len()];
        for (cell, rows) in (0..).zip(self.rows.by_word()) {
            for &row in rows {
                let entry = &mut met[other.cells.codes[row as usize] as usize];
                previous[row as usize] = select_unpredictable(entry.0 == cell, entry.1, row);
                *entry = (cell, row);
            }
        }
        previous
    }
}

/// Find the relations of any column to one of `keys`, and failing that to two of the first
/// `paired`.
pub fn find_lookups(
    executor: &Executor,
    table: &[Vector<f64>],
    keys: &[usize],
    paired: usize,
    groups: &[usize],
) -> Vec<Lookup> {
    let rows = distinct_rows(executor, table, groups.len());
    let mut places = vec![None; groups.len()];
    (0..)
        .zip(rows.list())
        .for_each(|(place, &row)| places[row as usize] = Some(place));
    let columns = executor.map(table.iter(), |vector| {
        Column::new(Words::of(vector, &rows, &places))
    });
    if executor.stopped() {
        return Vec::new();
    }
    let groups = rows.take(groups);
    let cells = executor.map(keys.iter(), |&key| {
        Key::new(&columns[key].words.all(rows.count()))
    });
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
    let has_evidence = |&column: &usize| columns[column].probes.len() >= MIN_EVIDENCE;
    let mut open: Vec<usize> = (0..table.len()).filter(has_evidence).collect();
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
fn distinct_rows(executor: &Executor, table: &[Vector<f64>], rows: usize) -> RowSet {
    // A row's hash is a sum over its cells, so a sparse column need add only what it stores.
    let parts = executor.map_runs(table.len(), table.len().div_ceil(8), |columns| {
        let mut sums = vec![0u64; rows];
        for column in columns {
            match &table[column] {
                Vector::Dense(values) => add_hashes(column, values, &mut sums),
                Vector::Sparse { rows, values, rest } => {
                    for (&row, &value) in rows.iter().zip(&**values) {
                        let change = hash(column, value).wrapping_sub(hash(column, *rest));
                        sums[row as usize] = sums[row as usize].wrapping_add(change);
                    }
                }
            }
        }
        sums
    });
    let hashes: Vec<u64> = (0..rows)
        .map(|row| {
            parts
                .iter()
                .fold(0, |sum: u64, part| sum.wrapping_add(part[row]))
        })
        .collect();
    let mut numbering = Numbering::default();
    let is_new =
        |&row: &u32| numbering.words.len() == numbering.number(hashes[row as usize]) as usize;
    RowSet::of((0..rows as u32).filter(is_new), rows)
}

#[inline(always)]
fn hash(column: usize, value: f64) -> u64 {
    mix(mix(column as u64) ^ word(value))
}

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn add_hashes(column: usize, values: &[f64], sums: &mut [u64]) {
    for (sum, &value) in sums.iter_mut().zip(values) {
        *sum = sum.wrapping_add(hash(column, value));
    }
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
        let table = table.map(|values| Vector::Dense(values.into()));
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
