//! Out-of-fold predictions of least squares on a given support.

use multiversion::multiversion;

/// A term with less than this variance beyond the earlier ones is left out of a fold's fit: a rare
/// indicator may be constant there. That is why this is no library's Cholesky solver.
const COLLINEAR: f64 = 1e-8;

/// Predict each of `folds` from the others, by an intercept and the standardised `terms`.
pub fn out_of_fold(target: &[f64], terms: &[&[f64]], folds: &[Vec<usize>], out: &mut [f64]) {
    out.fill(0.0);
    if terms.is_empty() {
        return;
    }
    let (ones, size) = (vec![1.0; target.len()], terms.len() + 1);
    let columns: Vec<&[f64]> = [&ones[..]]
        .into_iter()
        .chain(terms.iter().copied())
        .chain([target])
        .collect();
    let products: Vec<Vec<Vec<f64>>> = folds
        .iter()
        .map(|rows| upper_products(&columns, rows))
        .collect();
    for (held_out, rows) in folds.iter().enumerate() {
        let mut system = vec![vec![0.0; size + 1]; size];
        for (_, part) in products
            .iter()
            .enumerate()
            .filter(|&(fold, _)| fold != held_out)
        {
            system
                .iter_mut()
                .flatten()
                .zip(part.iter().flatten())
                .for_each(|(sum, more)| *sum += more);
        }
        for (column, slope) in columns
            .iter()
            .zip(solve(system, COLLINEAR * target.len() as f64))
        {
            rows.iter().for_each(|&row| out[row] += slope * column[row]);
        }
    }
}

/// The upper triangle of the products over `rows`, without the last column's own.
#[multiversion(targets("x86_64+avx2"))]
fn upper_products(columns: &[&[f64]], rows: &[usize]) -> Vec<Vec<f64>> {
    const RUN: usize = 256;
    const LANES: usize = 16;
    let mut products = vec![vec![0.0; columns.len()]; columns.len() - 1];
    let mut gathered = vec![[0.0; RUN]; columns.len()];
    for run in rows.chunks(RUN) {
        let length = run.len().next_multiple_of(LANES);
        for (values, column) in gathered.iter_mut().zip(columns) {
            values
                .iter_mut()
                .zip(run)
                .for_each(|(value, &row)| *value = column[row]);
            values[run.len()..length].fill(0.0);
        }
        for (a, products) in products.iter_mut().enumerate() {
            for (product, right) in products.iter_mut().zip(&gathered).skip(a) {
                let mut lanes = [0.0; LANES];
                let (left, right) = (
                    gathered[a][..length].as_chunks::<LANES>().0,
                    right.as_chunks::<LANES>().0,
                );
                for (left, right) in left.iter().zip(right) {
                    for lane in 0..LANES {
                        lanes[lane] += left[lane] * right[lane];
                    }
                }
                *product += lanes.iter().sum::<f64>();
            }
        }
    }
    products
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
        let (term, mut out) = ([0.0, 1.0, 2.0, 3.0], [0.0; 4]);
        out_of_fold(
            &[1.0, 3.0, 0.0, 0.0],
            &[&term, &term],
            &[vec![0, 1], vec![2, 3]],
            &mut out,
        );
        assert_eq!(out, [0.0, 0.0, 5.0, 7.0]);
    }
}
