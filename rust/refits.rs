//! Out-of-fold predictions of least squares on a given support.

use std::ops::Range;

use multiversion::multiversion;

use crate::parallel::Executor;
use crate::sums::add_multiples;
use crate::vectors::Vector;

/// A term with less than this variance beyond the earlier ones is left out of a fold's fit: a rare
/// indicator may be constant there. That is why this is no library's Cholesky solver.
const COLLINEAR: f64 = 1e-8;
/// The rows of one job, and those of them that stay in the cache while their products are taken.
const JOB_ROWS: usize = 16384;
const RUN: usize = 512;
const LANES: usize = 4;
/// Products are taken between this many columns and as many others, so each value is loaded less.
const TILE: usize = 3;

type Lanes = [f64; LANES];

/// The folds of some rows, and what all regressions on those rows share.
pub struct Folds {
    of_rows: Vec<u8>,
    count: usize,
    /// In each run, the rows of each fold are laid together, and padded with zeros to whole lanes.
    /// These are the place of each row, and for each run where its folds begin and end.
    places: Vec<u16>,
    bounds: Vec<usize>,
    ones: Vec<f64>,
}

impl Folds {
    pub fn new(of_rows: Vec<u8>) -> Self {
        let count = of_rows
            .iter()
            .max()
            .map_or(0, |&last| usize::from(last) + 1);
        let (mut places, mut bounds) = (vec![0; of_rows.len()], Vec::new());
        for (folds, places) in of_rows.chunks(RUN).zip(places.chunks_mut(RUN)) {
            bounds.push(0);
            let mut next = [0; 256];
            for (fold, next) in next[..count].iter_mut().enumerate() {
                let start = bounds[bounds.len() - 1];
                let size = folds
                    .iter()
                    .map(|&own| u16::from(own == fold as u8))
                    .sum::<u16>();
                *next = start as u16;
                bounds.push(start + usize::from(size).next_multiple_of(LANES));
            }
            for (place, &fold) in places.iter_mut().zip(folds) {
                *place = next[usize::from(fold)];
                next[usize::from(fold)] += 1;
            }
        }
        let ones = vec![1.0; JOB_ROWS.min(of_rows.len())];
        Self {
            of_rows,
            count,
            places,
            bounds,
            ones,
        }
    }
}

/// Predict each row from the rows of other `folds`, by an intercept and the standardised `terms`.
pub fn out_of_fold(
    executor: &Executor,
    target: &Vector<f64>,
    terms: &[&Vector<f64>],
    folds: &Folds,
    out: &mut [f64],
) {
    if terms.is_empty() {
        return out.fill(0.0);
    }
    // The columns are the intercept, the terms and the target.
    let width = terms.len() + 2;
    let parts = executor.map_runs(out.len(), JOB_ROWS, |rows| {
        products_by_fold(target, terms, folds, rows)
    });
    let slopes = Vec::from_iter((0..folds.count).map(|held_out| {
        let by_fold = parts
            .iter()
            .flat_map(|part| part.chunks(width * width).enumerate());
        let kept = by_fold
            .filter(|pair| pair.0 != held_out)
            .map(|pair| (1.0, pair.1));
        let mut system = vec![0.0; width * width];
        add_multiples(&mut system, &Vec::from_iter(kept));
        solve(&mut system, width, COLLINEAR * out.len() as f64)
    }));
    let jobs = (0..).step_by(JOB_ROWS).zip(out.chunks_mut(JOB_ROWS));
    executor.each(jobs, |(start, out)| {
        let (run, mut own) = (start..start + out.len(), [0.0; 256]);
        let ones = Vector::Dense(folds.ones[..out.len()].into());
        let folds = &folds.of_rows[run.clone()];
        out.fill(0.0);
        for (term, &column) in [&ones].iter().chain(terms).enumerate() {
            (own.iter_mut().zip(&slopes)).for_each(|(own, slopes)| *own = slopes[term]);
            let run = if term == 0 { 0..out.len() } else { run.clone() };
            visit_entries(column, run, |row, value| {
                out[row] += own[usize::from(folds[row])] * value
            });
        }
    });
}

/// Visit the entries of a column in a run of rows, which are counted from its start. Those of a
/// sparse column are given less its usual value, which the intercept takes up.
#[inline(always)]
fn visit_entries(column: &Vector<f64>, run: Range<usize>, mut visit: impl FnMut(usize, f64)) {
    match column {
        Vector::Dense(values) => (0..).zip(&values[run]).for_each(|(row, &x)| visit(row, x)),
        Vector::Sparse { rows, values, rest } => {
            let place = |end: usize| rows.partition_point(|&row| (row as usize) < end);
            (place(run.start)..place(run.end))
                .for_each(|k| visit(rows[k] as usize - run.start, values[k] - rest));
        }
    }
}

/// Give the upper triangle of the columns' products on some `rows`: folds by columns by columns.
fn products_by_fold(
    target: &Vector<f64>,
    terms: &[&Vector<f64>],
    folds: &Folds,
    rows: Range<usize>,
) -> Vec<f64> {
    let (width, mut scratch) = (terms.len() + 2, Vec::new());
    let mut dense = vec![(0, &folds.ones[..rows.len()])];
    for (index, term) in (1..).zip(terms) {
        if let Vector::Dense(values) = term {
            dense.push((index, &values[rows.clone()]));
        }
    }
    dense.push((width - 1, target.on(rows.clone(), &mut scratch)));
    let mut products = vec![0.0; folds.count * width * width];
    add_dense_products(&dense, folds, rows.clone(), &mut products);
    if dense.len() == width {
        return products;
    }

    // A sparse column costs only its entries. Each links to the entry before it in its row.
    let (mut last, mut entries) = (vec![usize::MAX; rows.len()], Vec::new());
    for (index, term) in (1..).zip(terms) {
        if let Vector::Sparse { .. } = term {
            visit_entries(term, rows.clone(), |row, value| {
                let fold = usize::from(folds.of_rows[rows.start + row]);
                let products = &mut products[fold * width * width..];
                for &(other, values) in &dense {
                    products[other.min(index) * width + other.max(index)] += value * values[row];
                }
                entries.push((index, value, last[row]));
                last[row] = entries.len() - 1;
                let mut next = last[row];
                while let Some(&(other, by, before)) = entries.get(next) {
                    products[other * width + index] += value * by;
                    next = before;
                }
            });
        }
    }
    products
}

/// Each of the `columns` has its place in the `products`, and its values on these `rows`.
fn add_dense_products(
    columns: &[(usize, &[f64])],
    folds: &Folds,
    rows: Range<usize>,
    products: &mut [f64],
) {
    let (width, mut grouped) = (columns[columns.len() - 1].0 + 1, Vec::new());
    for start in rows.clone().step_by(RUN) {
        let bounds = &folds.bounds[start / RUN * (folds.count + 1)..][..=folds.count];
        let (places, length) = (
            &folds.places[start..rows.end.min(start + RUN)],
            bounds[folds.count],
        );
        grouped.clear();
        grouped.resize(columns.len().next_multiple_of(TILE) * length, 0.0);
        for ((_, column), grouped) in columns.iter().zip(grouped.chunks_mut(length)) {
            for (&value, &place) in column[start - rows.start..].iter().zip(places) {
                grouped[usize::from(place)] = value;
            }
        }
        for (products, bounds) in products.chunks_mut(width * width).zip(bounds.windows(2)) {
            let tile = |first: usize| -> [&[Lanes]; TILE] {
                std::array::from_fn(|at| {
                    grouped[(first + at) * length..][bounds[0]..bounds[1]]
                        .as_chunks()
                        .0
                })
            };
            for a in (0..columns.len()).step_by(TILE) {
                for b in (a..columns.len()).step_by(TILE) {
                    for (left, found) in columns[a..].iter().zip(tile_products(tile(a), tile(b))) {
                        for (right, lanes) in columns[b..].iter().zip(found) {
                            products[left.0 * width + right.0] +=
                                (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
                        }
                    }
                }
            }
        }
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn tile_products(left: [&[Lanes]; TILE], right: [&[Lanes]; TILE]) -> [[Lanes; TILE]; TILE] {
    let length = left[0].len();
    let [left, right] = [left, right].map(|tile| tile.map(|column| &column[..length]));
    let mut sums = [[[0.0; LANES]; TILE]; TILE];
    for place in 0..length {
        for (sums, left) in sums.iter_mut().zip(left) {
            for (sum, right) in sums.iter_mut().zip(right) {
                for lane in 0..LANES {
                    sum[lane] += left[place][lane] * right[place][lane];
                }
            }
        }
    }
    sums
}

/// Symmetric elimination on an upper triangle whose last column is the right-hand side.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn solve(system: &mut [f64], width: usize, least_pivot: f64) -> Vec<f64> {
    let size = width - 1;
    for turn in 0..size {
        let (done, later) = system.split_at_mut((turn + 1) * width);
        let pivots = &done[turn * width..];
        let rows = (turn + 1..size).zip(later.chunks_mut(width));
        for (place, row) in rows.filter(|_| pivots[turn] > least_pivot) {
            let factor = pivots[place] / pivots[turn];
            (row[place..].iter_mut().zip(&pivots[place..]))
                .for_each(|(entry, by)| *entry -= factor * by);
        }
    }
    let mut slopes = vec![0.0; size];
    for (turn, row) in system[..size * width]
        .chunks(width)
        .enumerate()
        .rev()
        .filter(|(turn, row)| row[*turn] > least_pivot)
    {
        let known: f64 = row[turn + 1..size]
            .iter()
            .zip(&slopes[turn + 1..])
            .map(|(a, b)| a * b)
            .sum();
        slopes[turn] = (row[size] - known) / row[turn];
    }
    slopes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fold_does_not_see_its_own_rows() {
        let [target, term] = [vec![1.0, 3.0, 0.0, 0.0], vec![0.0, 1.0, 2.0, 3.0]]
            .map(|values| Vector::Dense(values.into()));
        let mut out = [0.0; 4];
        out_of_fold(
            &Executor::default(),
            &target,
            &[&term, &term],
            &Folds::new(vec![0, 0, 1, 1]),
            &mut out,
        );
        assert_eq!(out, [0.0, 0.0, 5.0, 7.0]);
    }
}
