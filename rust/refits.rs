//! Out-of-fold predictions of least squares on a given support.

use std::ops::Range;

use multiversion::multiversion;

use crate::parallel::Executor;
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
/// For each fold, the upper triangle of some columns' products, without the last column's own.
type Products = Vec<Vec<Vec<f64>>>;

/// Predict each row from the rows of other `folds`, by an intercept and the standardised `terms`.
pub fn out_of_fold(
    executor: &Executor,
    target: &Vector<f64>,
    terms: &[&Vector<f64>],
    folds: &[usize],
    out: &mut [f64],
) {
    if terms.is_empty() {
        return out.fill(0.0);
    }
    let (rows, count) = (folds.len(), folds.iter().max().map_or(0, |last| last + 1));
    let ones = Vector::Dense(vec![1.0; rows].into());
    let target = Vector::Dense(target.on(0..rows, &mut Vec::new()).to_vec().into());
    let columns = [&[&ones], terms, &[&target]].concat();
    let parts = executor.map_runs(rows, JOB_ROWS, |rows| {
        products_by_fold(&columns, folds, count, rows)
    });
    let slopes: Vec<Vec<f64>> = (0..count)
        .map(|held_out| {
            let mut system = vec![vec![0.0; columns.len()]; columns.len() - 1];
            let by_fold = parts.iter().flat_map(|part| part.iter().enumerate());
            for (_, part) in by_fold.filter(|&(fold, _)| fold != held_out) {
                let sums = system.iter_mut().flatten();
                sums.zip(part.iter().flatten())
                    .for_each(|(sum, more)| *sum += more);
            }
            solve(system, COLLINEAR * rows as f64)
        })
        .collect();
    executor.each(
        (0..).step_by(JOB_ROWS).zip(out.chunks_mut(JOB_ROWS)),
        |(start, out)| {
            let run = start..start + out.len();
            out.fill(0.0);
            for (term, column) in columns[..columns.len() - 1].iter().enumerate() {
                let own: Vec<f64> = slopes.iter().map(|slopes| slopes[term]).collect();
                visit_entries(column, run.clone(), |row, value| {
                    out[row - start] += own[folds[row]] * value;
                });
            }
        },
    );
}

/// Visit the entries of a column in a run of rows. Those of a sparse one are given less its usual
/// value, which the intercept takes up.
#[inline(always)]
fn visit_entries(column: &Vector<f64>, run: Range<usize>, mut visit: impl FnMut(usize, f64)) {
    match column {
        Vector::Dense(values) => run.for_each(|row| visit(row, values[row])),
        Vector::Sparse { rows, values, rest } => {
            let place = |end: usize| rows.partition_point(|&row| (row as usize) < end);
            (place(run.start)..place(run.end))
                .for_each(|k| visit(rows[k] as usize, values[k] - rest));
        }
    }
}

fn products_by_fold(
    columns: &[&Vector<f64>],
    folds: &[usize],
    count: usize,
    rows: Range<usize>,
) -> Products {
    let mut products = vec![vec![vec![0.0; columns.len()]; columns.len() - 1]; count];
    let dense: Vec<(usize, &[f64])> = (0..)
        .zip(columns)
        .filter_map(|(index, column)| match column {
            Vector::Dense(values) => Some((index, &values[..])),
            Vector::Sparse { .. } => None,
        })
        .collect();
    let values: Vec<&[f64]> = dense.iter().map(|pair| pair.1).collect();
    for (products, found) in
        products
            .iter_mut()
            .zip(dense_products(&values, folds, count, rows.clone()))
    {
        for (place, found) in found.iter().enumerate() {
            for (other, product) in dense.iter().zip(found).skip(place) {
                products[dense[place].0][other.0] = *product;
            }
        }
    }

    // A sparse column costs only its entries. Each links to the entry before it in its row.
    let (mut last, mut entries) = (vec![usize::MAX; rows.len()], Vec::new());
    for (index, column) in columns.iter().enumerate() {
        if let Vector::Sparse { .. } = column {
            visit_entries(column, rows.clone(), |row, value| {
                let (products, last) = (&mut products[folds[row]], &mut last[row - rows.start]);
                for &(other, values) in &dense {
                    products[other.min(index)][other.max(index)] += value * values[row];
                }
                entries.push((index, value, *last));
                *last = entries.len() - 1;
                let mut next = *last;
                while let Some(&(other, by, before)) = entries.get(next) {
                    products[other][index] += value * by;
                    next = before;
                }
            });
        }
    }
    products
}

fn dense_products(
    columns: &[&[f64]],
    folds: &[usize],
    count: usize,
    rows: Range<usize>,
) -> Products {
    let mut products = vec![vec![vec![0.0; columns.len()]; columns.len() - 1]; count];
    let mut grouped = Vec::new();
    for start in rows.clone().step_by(RUN) {
        let run = start..rows.end.min(start + RUN);
        // The rows of each fold are laid together, and padded with zeros to whole lanes.
        let mut bounds = vec![0; count + 1];
        folds[run.clone()]
            .iter()
            .for_each(|&fold| bounds[fold + 1] += 1);
        for fold in 0..count {
            bounds[fold + 1] = bounds[fold] + usize::next_multiple_of(bounds[fold + 1], LANES);
        }
        let (mut next, length) = (bounds.clone(), bounds[count]);
        let place = |&fold: &usize| {
            next[fold] += 1;
            next[fold] - 1
        };
        let places: Vec<usize> = folds[run.clone()].iter().map(place).collect();
        grouped.clear();
        grouped.resize(columns.len().next_multiple_of(TILE) * length, 0.0);
        for (column, grouped) in columns.iter().zip(grouped.chunks_mut(length)) {
            for (&value, &place) in column[run.clone()].iter().zip(&places) {
                grouped[place] = value;
            }
        }
        for (products, bounds) in products.iter_mut().zip(bounds.windows(2)) {
            let tile = |first: usize| -> [&[Lanes]; TILE] {
                std::array::from_fn(|at| {
                    grouped[(first + at) * length..][bounds[0]..bounds[1]]
                        .as_chunks()
                        .0
                })
            };
            for (a, products) in (0..).step_by(TILE).zip(products.chunks_mut(TILE)) {
                for b in (a..columns.len()).step_by(TILE) {
                    for (products, found) in
                        products.iter_mut().zip(tile_products(tile(a), tile(b)))
                    {
                        for (product, lanes) in products[b..].iter_mut().zip(found) {
                            *product += (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
                        }
                    }
                }
            }
        }
    }
    products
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
fn solve(mut system: Vec<Vec<f64>>, least_pivot: f64) -> Vec<f64> {
    let size = system.len();
    for turn in 0..size {
        let (done, later) = system.split_at_mut(turn + 1);
        let pivots = &done[turn];
        for (place, row) in (turn + 1..)
            .zip(later)
            .filter(|_| pivots[turn] > least_pivot)
        {
            let factor = pivots[place] / pivots[turn];
            row[place..]
                .iter_mut()
                .zip(&pivots[place..])
                .for_each(|(entry, by)| *entry -= factor * by);
        }
    }
    let mut slopes = vec![0.0; size];
    for (turn, row) in system
        .iter()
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
            &[0, 0, 1, 1],
            &mut out,
        );
        assert_eq!(out, [0.0, 0.0, 5.0, 7.0]);
    }
}
