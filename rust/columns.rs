//! Passes over a table as it lies in memory, by rows or by columns. `cell(column, row)` reads it.

use std::collections::HashMap;

use multiversion::multiversion;

use crate::levels::word;
use crate::parallel::Executor;

/// Neighbouring columns are read together, so a table that lies by rows is read only once.
const STRIP: usize = 8;
/// The rows of a strip that stay in the first cache.
const RUN: usize = 128;

#[derive(Clone, Copy)]
pub struct Summary {
    /// NaN if every value is missing.
    pub low: f64,
    pub high: f64,
    pub missing: usize,
    pub zeros: usize,
    pub mean: f64,
    /// Once the missing values are filled with the mean.
    pub deviation: f64,
}

/// Summarise each column. Sums run in order over the cells that are neither zero nor missing, so
/// the stored entries of a sparse table give the same bits.
pub fn summarise(
    executor: &Executor,
    [columns, rows]: [usize; 2],
    cell: impl Fn(usize, usize) -> f64 + Sync,
) -> Vec<Summary> {
    let strips = executor.map((0..columns).step_by(STRIP), |first| {
        let places: [usize; STRIP] = std::array::from_fn(|lane| (first + lane).min(columns - 1));
        summarise_strip(rows, |lane, row| cell(places[lane], row))
    });
    strips.into_iter().flatten().take(columns).collect()
}

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn summarise_strip(rows: usize, cell: impl Fn(usize, usize) -> f64) -> [Summary; STRIP] {
    let (mut low, mut high) = ([f64::INFINITY; STRIP], [f64::NEG_INFINITY; STRIP]);
    let (mut missing, mut zeros) = ([0; STRIP], [0; STRIP]);
    for row in 0..rows {
        for lane in 0..STRIP {
            let value = cell(lane, row);
            low[lane] = if value < low[lane] { value } else { low[lane] };
            high[lane] = if value > high[lane] {
                value
            } else {
                high[lane]
            };
            missing[lane] += usize::from(value.is_nan());
            zeros[lane] += usize::from(value == 0.0);
        }
    }
    let units: [f64; STRIP] = std::array::from_fn(|lane| unit_of(high[lane].max(-low[lane])));
    // The sums of the distances from `centres`, and of their squares.
    let sums_about = |centres: [f64; STRIP]| {
        let (mut sums, mut squares) = ([0.0; STRIP], [0.0; STRIP]);
        for row in 0..rows {
            for lane in 0..STRIP {
                let value = cell(lane, row);
                let distance = value * units[lane] - centres[lane];
                let distance = if value.abs() > 0.0 { distance } else { 0.0 };
                sums[lane] += distance;
                squares[lane] += distance * distance;
            }
        }
        (sums, squares)
    };
    let seen = missing.map(|missing| (rows - missing).max(1) as f64);
    let totals = sums_about([0.0; STRIP]).0;
    let means: [f64; STRIP] = std::array::from_fn(|lane| totals[lane] / seen[lane]);
    let (errors, squares) = sums_about(means);
    std::array::from_fn(|lane| {
        let (mean, of_zeros) = (means[lane], zeros[lane] as f64 * means[lane]);
        let if_seen = |value| {
            if missing[lane] < rows {
                value
            } else {
                f64::NAN
            }
        };
        Summary {
            low: if_seen(low[lane]),
            high: if_seen(high[lane]),
            missing: missing[lane],
            zeros: zeros[lane],
            mean: (mean + (errors[lane] - of_zeros) / seen[lane]) / units[lane],
            deviation: ((squares[lane] + of_zeros * mean) / rows as f64).sqrt() / units[lane],
        }
    })
}

/// Find a power of two that brings `size` near 1, which keeps squares in range at any scale.
fn unit_of(size: f64) -> f64 {
    let exponent = (size.max(0.0).to_bits() >> 52 & 0x7FF) as i32 - 1022;
    f64::from_bits(((1023 - exponent.clamp(-1000, 1000)) as u64) << 52)
}

/// Calls `fill(vector, first row, run)` for every run of each of the vectors in `out`.
fn fill_in_strips<T: Send>(
    executor: &Executor,
    rows: usize,
    out: &mut [T],
    fill: impl Fn(usize, usize, &mut [T]) + Sync,
) {
    let strips = (0..).step_by(STRIP).zip(out.chunks_mut(STRIP * rows));
    executor.each(strips, |(first, out)| {
        for start in (0..rows).step_by(RUN) {
            for (vector, out) in (first..).zip(out.chunks_mut(rows)) {
                fill(vector, start, &mut out[start..rows.min(start + RUN)]);
            }
        }
    });
}

/// Copy a table so that each column is contiguous. Most of the time goes into touching new memory,
/// which threads do side by side.
pub fn pack<T: Send>(
    executor: &Executor,
    rows: usize,
    cell: impl Fn(usize, usize) -> T + Sync,
    out: &mut [T],
) {
    fill_in_strips(executor, rows, out, |column, start, run| {
        for (row, out) in (start..).zip(run) {
            *out = cell(column, row);
        }
    });
}

/// How a column becomes one row of a design matrix.
pub struct Term {
    pub column: usize,
    /// For an indicator, the value that it marks. NaN marks a missing value.
    pub level: Option<f64>,
    pub centre: f64,
    pub scale: f64,
}

/// Build the dense design columns of `terms`. A number's missing value becomes 0.
pub fn standardise(
    executor: &Executor,
    terms: &[Term],
    cell: impl Fn(usize, usize) -> f64 + Sync,
    out: &mut [f64],
) {
    let rows = out.len() / terms.len();
    fill_in_strips(executor, rows, out, |place, start, run| {
        let term = &terms[place];
        for (row, out) in (start..).zip(run.iter_mut()) {
            *out = cell(term.column, row);
        }
        term.apply(run);
    });
}

impl Term {
    fn apply(&self, values: &mut [f64]) {
        if let Some(level) = self.level {
            for value in values.iter_mut() {
                *value = f64::from((*value == level) | (value.is_nan() & level.is_nan()));
            }
        }
        for value in values {
            let score = (*value - self.centre) / self.scale;
            *value = if score.is_nan() { 0.0 } else { score };
        }
    }
}

/// The stored entries of one sparse design column.
#[derive(Clone, Default)]
pub struct Entries {
    pub rows: Vec<i64>,
    pub scores: Vec<f64>,
    /// The score of every other row.
    pub rest: f64,
}

/// Standardise `terms` from columns that are given by their exceptions alone.
///
/// Column `c` holds `cells[c]`, as pairs of a row and a value, and `usual[c]` in all other rows.
/// An indicator of a value other than the usual one stores only the rows that it marks. So a
/// column costs one pass, however many indicators it has.
pub fn standardise_sparse(
    terms: &[Term],
    cells: &[Vec<(i64, f64)>],
    usual: &[f64],
) -> Vec<Entries> {
    let mut marking: HashMap<(usize, u64), usize> = HashMap::new();
    let mut taking_all = vec![Vec::new(); cells.len()];
    for (index, term) in terms.iter().enumerate() {
        match term.level.map(word) {
            Some(level) if level != word(usual[term.column]) => {
                marking.insert((term.column, level), index);
            }
            _ => taking_all[term.column].push(index),
        }
    }
    let mut found = vec![Entries::default(); terms.len()];
    for (column, cells) in cells.iter().enumerate() {
        for &(row, value) in cells {
            let marked = marking.get(&(column, word(value)));
            for &index in taking_all[column].iter().chain(marked) {
                found[index].rows.push(row);
                found[index].scores.push(value);
            }
        }
    }
    for (entries, term) in found.iter_mut().zip(terms) {
        entries.rest = usual[term.column];
        term.apply(std::slice::from_mut(&mut entries.rest));
        term.apply(&mut entries.scores);
    }
    found
}

/// Hash each row, as the sum of a hash of its cell in each of `columns`. A zero adds nothing.
pub fn hash_rows(
    executor: &Executor,
    columns: &[usize],
    cell: impl Fn(usize, usize) -> f64 + Sync,
    out: &mut [u64],
) {
    let runs = (0..).step_by(RUN).zip(out.chunks_mut(RUN));
    executor.each(runs, |(first, out)| {
        out.fill(0);
        for &column in columns {
            let multiplier = (2 * column as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
            for (row, sum) in (first..).zip(out.iter_mut()) {
                let word = cell(column, row).to_bits();
                let hash = (word ^ word >> 32).wrapping_mul(multiplier);
                *sum = sum.wrapping_add(hash ^ hash >> 29);
            }
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn missing_values_count_as_the_mean_at_any_scale() {
        let values = [0.0, f64::NAN, 4e200, f64::NAN];
        let found = summarise(&Executor::default(), [1, 4], |_, row| values[row])[0];
        assert_eq!((found.low, found.high, found.mean), (0.0, 4e200, 2e200));
        assert_eq!((found.missing, found.zeros), (2, 1));
        assert!((found.deviation / 1e200 - 2f64.sqrt()).abs() < 1e-12);
    }
}
