//! Passes over a table as it lies in memory, by rows or by columns. `read(column, row, out)` copies
//! a run of one column, from that row on.

use multiversion::multiversion;

use crate::expansion::Cell;
use crate::levels::word;
use crate::parallel::Executor;
use crate::sums::bounds_of;

/// Neighbouring columns are read together, so a table that lies by rows is read only once.
const STRIP: usize = 8;
/// The rows of a strip that stay in the first cache.
const RUN: usize = 256;

pub type Reader<'a> = &'a (dyn Fn(usize, usize, &mut [f64]) + Sync);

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
pub fn summarise(executor: &Executor, [columns, rows]: [usize; 2], read: Reader) -> Vec<Summary> {
    let strips = executor.map_runs(columns, STRIP, |own| {
        // Each pass then costs a column that is mostly zero only its other cells.
        let mut kept = Vec::from_iter(own.clone().map(|_| Vec::with_capacity(rows)));
        let (mut missing, mut run) = ([0; STRIP], [0.0; RUN]);
        for start in (0..rows).step_by(RUN) {
            let run = &mut run[..RUN.min(rows - start)];
            for (lane, column) in own.clone().enumerate() {
                read(column, start, run);
                missing[lane] += keep_nonzero(run, &mut kept[lane]);
            }
        }
        let each = kept.iter().zip(missing);
        Vec::from_iter(each.map(|(kept, missing)| Summary::of(kept, missing, rows)))
    });
    strips.concat()
}

/// Append the `values` that are neither zero nor missing, and count the missing ones.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn keep_nonzero(values: &[f64], kept: &mut Vec<f64>) -> usize {
    for run in values.chunks(32) {
        match run.iter().filter(|&&value| is_nonzero(value)).count() {
            0 => {}
            count if count == run.len() => kept.extend_from_slice(run),
            _ => {
                let (mut some, mut end) = ([0.0; 32], 0);
                for &value in run {
                    some[end % 32] = value;
                    end += usize::from(is_nonzero(value));
                }
                kept.extend_from_slice(&some[..end]);
            }
        }
    }
    values.iter().filter(|value| value.is_nan()).count()
}

/// Test `value.abs() > 0.0` on the bits. Valgrind, on which the golden numbers are checked, gets the
/// vector form of that comparison wrong for NaN.
#[inline(always)]
fn is_nonzero(value: f64) -> bool {
    (1..=f64::INFINITY.to_bits()).contains(&value.abs().to_bits())
}

impl Summary {
    /// Summarise so many `rows`, from the cells that are neither zero nor `missing`.
    fn of(kept: &[f64], missing: usize, rows: usize) -> Self {
        let (zeros, seen) = (rows - missing - kept.len(), (rows - missing).max(1) as f64);
        let (low, high) = match bounds_of(kept) {
            _ if missing == rows => (f64::NAN, f64::NAN),
            (low, high) if zeros > 0 => (low.min(0.0), high.max(0.0)),
            bounds => bounds,
        };
        let unit = unit_of(high.max(-low));
        let mean = kept.iter().fold(0.0, |sum, value| sum + value * unit) / seen;
        let distances = kept.iter().map(|value| value * unit - mean);
        let (error, squares) = distances.fold((0.0, 0.0), |sums, d| (sums.0 + d, sums.1 + d * d));
        let of_zeros = zeros as f64 * mean;
        Self {
            low,
            high,
            missing,
            zeros,
            mean: (mean + (error - of_zeros) / seen) / unit,
            deviation: ((squares + of_zeros * mean) / rows as f64).sqrt() / unit,
        }
    }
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
pub fn pack<T: Cell>(executor: &Executor, rows: usize, read: Reader, out: &mut [T]) {
    fill_in_strips(executor, rows, out, |column, start, run| {
        let values = &mut [0.0; RUN][..run.len()];
        read(column, start, values);
        (run.iter_mut().zip(values)).for_each(|(out, value)| *out = T::from_f64(*value));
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
pub fn standardise(executor: &Executor, terms: &[Term], read: Reader, out: &mut [f64]) {
    let rows = out.len() / terms.len();
    fill_in_strips(executor, rows, out, |place, start, run| {
        read(terms[place].column, start, run);
        apply(&terms[place], run);
    });
}

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn apply(term: &Term, values: &mut [f64]) {
    if let Some(level) = term.level {
        for value in values.iter_mut() {
            *value = f64::from((*value == level) | (value.is_nan() & level.is_nan()));
        }
    }
    for value in values {
        let score = (*value - term.centre) / term.scale;
        *value = if score.is_nan() { 0.0 } else { score };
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
    // For each column: the words of the levels that are marked, rising, each with its term.
    let mut marking = vec![Vec::new(); cells.len()];
    let mut taking_all = vec![Vec::new(); cells.len()];
    for (index, term) in terms.iter().enumerate() {
        match term.level.map(word) {
            Some(level) if level != word(usual[term.column]) => {
                marking[term.column].push((level, index));
            }
            _ => taking_all[term.column].push(index),
        }
    }
    let mut found = vec![Entries::default(); terms.len()];
    for (column, cells) in cells.iter().enumerate() {
        let levels = &mut marking[column];
        levels.sort_unstable();
        for &(row, value) in cells {
            let place = levels.binary_search_by_key(&word(value), |pair| pair.0);
            let marked = place.ok().map(|place| &levels[place].1);
            for &index in taking_all[column].iter().chain(marked) {
                found[index].rows.push(row);
                found[index].scores.push(value);
            }
        }
    }
    for (entries, term) in found.iter_mut().zip(terms) {
        entries.rest = usual[term.column];
        apply(term, std::slice::from_mut(&mut entries.rest));
        apply(term, &mut entries.scores);
    }
    found
}

/// Hash each row, as the sum of a hash of its cell in each of `columns`. A zero adds nothing.
pub fn hash_rows(executor: &Executor, columns: &[usize], read: Reader, out: &mut [u64]) {
    let runs = (0..).step_by(RUN).zip(out.chunks_mut(RUN));
    executor.each(runs, |(first, out)| {
        let values = &mut [0.0; RUN][..out.len()];
        out.fill(0);
        for &column in columns {
            read(column, first, values);
            add_hashes(values, column, out);
        }
    });
}

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn add_hashes(values: &[f64], column: usize, sums: &mut [u64]) {
    let multiplier = (2 * column as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    for (sum, value) in sums.iter_mut().zip(values) {
        let word = value.to_bits();
        let hash = (word ^ word >> 32).wrapping_mul(multiplier);
        *sum = sum.wrapping_add(hash ^ hash >> 29);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn missing_values_count_as_the_mean_at_any_scale() {
        let values = [0.0, f64::NAN, 4e200, f64::NAN];
        let found = summarise(&Executor::default(), [1, 4], &|_, _, out| {
            out.copy_from_slice(&values)
        })[0];
        assert_eq!((found.low, found.high, found.mean), (0.0, 4e200, 2e200));
        assert_eq!((found.missing, found.zeros), (2, 1));
        assert!((found.deviation / 1e200 - 2f64.sqrt()).abs() < 1e-12);
    }
}
