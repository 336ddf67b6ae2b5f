//! The distinct rows that a block's draws make, so that the model predicts each only once.

use std::ops::Range;

use crate::linear::Replaced;
use crate::parallel::Executor;

/// The source of a draw that leaves its row as it is.
const UNCHANGED: u32 = u32::MAX;

pub struct Distinct {
    /// The first draw that makes each distinct row, as an index into features by draws by rows.
    ///
    /// All versions of one row stand together. A tree model then takes nearly the same branches
    /// for one after another, which the processor predicts.
    pub draws: Vec<i64>,
    /// For each feature, as rows by draws: the number of the distinct row, or `UNCHANGED`.
    sources: Vec<Vec<u32>>,
    count: usize,
}

impl Distinct {
    /// `values` are the drawn columns as they were. There must be under 2³² draws in all.
    pub fn find(executor: &Executor, values: &[f64], block: &Replaced) -> Self {
        let (count, rows) = (block.count, block.rows);
        let mut sources = executor.map(block.features.iter(), |columns| {
            first_equal_draws(values, block, columns)
        });
        let mut draws = Vec::new();
        for row in 0..rows {
            for (feature, own) in sources.iter_mut().enumerate() {
                let own = &mut own[row * count..][..count];
                for draw in 0..count {
                    if own[draw] as usize == draw {
                        own[draw] = draws.len() as u32;
                        draws.push(((feature * count + draw) * rows + row) as i64);
                    } else if own[draw] != UNCHANGED {
                        own[draw] = own[own[draw] as usize];
                    }
                }
            }
        }
        Self {
            draws,
            sources,
            count,
        }
    }

    /// Give each draw the outputs that were `found` for its distinct row, or else the row's `base`.
    pub fn scatter(&self, executor: &Executor, found: &[f64], base: &[f64], out: &mut [f64]) {
        let outputs = base.len() * self.count / self.sources[0].len();
        let jobs = out.chunks_mut(self.count * base.len()).zip(&self.sources);
        executor.each(jobs, |(out, sources)| {
            for (draw, out) in out.chunks_mut(base.len()).enumerate() {
                out.copy_from_slice(base);
                let sources = sources[draw..].iter().step_by(self.count);
                for (cells, &source) in out.chunks_exact_mut(outputs).zip(sources) {
                    if source != UNCHANGED {
                        cells.copy_from_slice(&found[source as usize * outputs..][..outputs]);
                    }
                }
            }
        });
    }
}

/// For each row and draw of one feature: the first draw that equals it, or `UNCHANGED`.
fn first_equal_draws(values: &[f64], block: &Replaced, columns: &Range<usize>) -> Vec<u32> {
    let (count, rows) = (block.count, block.rows);
    let same = |one: f64, other: f64| one == other || (one.is_nan() && other.is_nan());
    let mut firsts = Vec::with_capacity(rows * count);
    let mut seen = Vec::with_capacity(count);
    for row in 0..rows {
        let drawn = |column: usize, draw: usize| block.draws[(column * count + draw) * rows + row];
        seen.clear();
        for draw in 0..count {
            let mut own = columns.clone();
            if own.all(|column| same(drawn(column, draw), values[column * rows + row])) {
                firsts.push(UNCHANGED);
                continue;
            }
            let is_equal = |&other: &usize| {
                let mut own = columns.clone();
                own.all(|column| same(drawn(column, draw), drawn(column, other)))
            };
            let first = seen.iter().copied().find(is_equal).unwrap_or(draw);
            if first == draw {
                seen.push(draw);
            }
            firsts.push(first as u32);
        }
    }
    firsts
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
        let distinct = Distinct::find(&executor, &[1.0, f64::NAN], &block);
        assert_eq!(distinct.draws, [0, 3]);
        let mut out = [0.0; 6];
        distinct.scatter(&executor, &[50.0, 70.0], &[10.0, 20.0], &mut out);
        assert_eq!(out, [50.0, 20.0, 10.0, 70.0, 50.0, 20.0]);
    }
}
