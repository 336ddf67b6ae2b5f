//! The distinct rows that a block's draws make, so that the model predicts each only once.

use std::ops::Range;

use multiversion::multiversion;

use crate::linear::Replaced;
use crate::parallel::Executor;

/// Marks a draw that leaves its row as it is.
const UNCHANGED: u32 = u32::MAX;
/// The rows whose draws stay in the cache while all are compared.
const RUN: usize = 256;

/// For each feature, as draws by rows: the first draw that equals this one, or `UNCHANGED`.
pub struct Repeats {
    firsts: Vec<Vec<u32>>,
    count: usize,
    /// The number of draws that make a new row.
    pub new_rows: usize,
}

impl Repeats {
    /// `values` are the original cells of the drawn columns. `block.count` must be under 2³².
    pub fn find(executor: &Executor, values: &[f64], block: &Replaced) -> Self {
        let found = executor.map(block.features.iter(), |columns| {
            first_equal_draws(values, block, columns)
        });
        Self {
            new_rows: found.iter().map(|pair| pair.1).sum(),
            firsts: found.into_iter().map(|pair| pair.0).collect(),
            count: block.count,
        }
    }

    /// List the first draw that makes each new row, as an index into features by draws by rows.
    ///
    /// All versions of one row stand together. A tree model then takes nearly the same branches
    /// for one after another, which the processor predicts.
    pub fn draws(&self) -> Vec<i64> {
        let (count, rows) = (self.count, self.firsts[0].len() / self.count);
        let (mut draws, mut end) = (vec![0; self.new_rows + 1], 0);
        for row in 0..rows {
            for (feature, firsts) in self.firsts.iter().enumerate() {
                for draw in 0..count {
                    draws[end] = ((feature * count + draw) * rows + row) as i64;
                    end += usize::from(firsts[draw * rows + row] as usize == draw);
                }
            }
        }
        draws.truncate(end);
        draws
    }

    /// Give each draw the outputs that were `found` for its row, in the order of `draws`, or else
    /// the row's `base`.
    pub fn scatter(&self, executor: &Executor, found: &[f64], base: &[f64], out: &mut [f64]) {
        let rows = self.firsts[0].len() / self.count;
        let outputs = base.len() / rows;
        for (draw, found) in self.draws().into_iter().zip(found.chunks_exact(outputs)) {
            let cells = &mut out[draw as usize * outputs..][..outputs];
            cells
                .iter_mut()
                .zip(found)
                .for_each(|(cell, new)| *cell = *new);
        }
        let jobs = out.chunks_mut(self.count * base.len()).zip(&self.firsts);
        executor.each(jobs, |(out, firsts)| {
            for (draw, firsts) in firsts.chunks(rows).enumerate() {
                for (row, &first) in firsts.iter().enumerate() {
                    for cell in row * outputs..(row + 1) * outputs {
                        out[draw * base.len() + cell] = match first {
                            UNCHANGED => base[cell],
                            _ => out[first as usize * base.len() + cell],
                        };
                    }
                }
            }
        });
    }
}

/// For each draw and row of one feature: the first draw that equals it, or `UNCHANGED`. Also counts
/// those that are their own first.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn first_equal_draws(
    values: &[f64],
    block: &Replaced,
    columns: &Range<usize>,
) -> (Vec<u32>, usize) {
    let (mut firsts, mut new_rows) = (vec![0; block.count * block.rows], 0);
    for start in (0..block.rows).step_by(RUN) {
        let run = start..block.rows.min(start + RUN);
        let cells = |column: usize, draw: u32| match draw {
            UNCHANGED => &values[column * block.rows..][run.clone()],
            _ => &block.draw(column, draw as usize)[run.clone()],
        };
        for (draw, firsts) in (0..).zip(firsts.chunks_mut(block.rows)) {
            let firsts = &mut firsts[run.clone()];
            firsts.fill(draw);
            // Backwards, so that the earliest has the last word.
            for other in (0..draw).rev().chain([UNCHANGED]) {
                let mut are_same = [true; RUN];
                for column in columns.clone() {
                    let pairs = cells(column, draw).iter().zip(cells(column, other));
                    for (is_same, (a, b)) in are_same.iter_mut().zip(pairs) {
                        *is_same &= (a == b) | (a.is_nan() & b.is_nan());
                    }
                }
                for (first, &is_same) in firsts.iter_mut().zip(&are_same) {
                    *first = std::hint::select_unpredictable(is_same, other, *first);
                }
            }
            new_rows += firsts.iter().filter(|&&first| first == draw).count();
        }
    }
    (firsts, new_rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_and_own_values_are_not_predicted() {
        let (executor, features) = (Executor::default(), vec![Range { start: 0, end: 1 }]);
        let block = Replaced {
            features: &features,
            draws: &[5.0, f64::NAN, 1.0, 7.0, 5.0, f64::NAN],
            count: 3,
            rows: 2,
        };
        let distinct = Repeats::find(&executor, &[1.0, f64::NAN], &block);
        assert_eq!(distinct.draws(), [0, 3]);
        let mut out = [0.0; 6];
        distinct.scatter(&executor, &[50.0, 70.0], &[10.0, 20.0], &mut out);
        assert_eq!(out, [50.0, 20.0, 10.0, 70.0, 50.0, 20.0]);
    }
}
