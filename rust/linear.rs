//! Scores of a linear model with columns replaced: each moves by coefficient × change.

use std::ops::Range;

use multiversion::multiversion;

use crate::parallel::Executor;

/// The replaced columns of a block of features.
pub struct Replaced<'a> {
    /// For each feature, its range of the block's columns.
    pub features: &'a [Range<usize>],
    /// Columns by draws by rows.
    pub draws: &'a [f64],
    pub count: usize,
    pub rows: usize,
}

impl Replaced<'_> {
    pub fn draw(&self, column: usize, draw: usize) -> &[f64] {
        &self.draws[(column * self.count + draw) * self.rows..][..self.rows]
    }
}

/// Compute `out[f, k, i] = base[i] + Σ_c coefficients[c] · (draws[c, k, i] − values[c, i])`.
pub fn linear_scores(
    executor: &Executor,
    base: &[f64],
    coefficients: &[f64],
    values: &[f64],
    block: &Replaced,
    out: &mut [f64],
) {
    let outputs = base.len() / block.rows;
    executor.each(out.chunks_mut(base.len()).enumerate(), |(job, scores)| {
        let columns = block.features[job / block.count].clone();
        if outputs == 1 && columns.len() == 1 {
            let column = columns.start;
            let drawn = block.draw(column, job % block.count);
            return move_scores(
                base,
                coefficients[column],
                drawn,
                &values[column * block.rows..],
                scores,
            );
        }
        scores.copy_from_slice(base);
        for column in columns {
            let slopes = &coefficients[column * outputs..][..outputs];
            let drawn = block.draw(column, job % block.count);
            let changes = drawn.iter().zip(&values[column * block.rows..]);
            for (row, (new, old)) in scores.chunks_exact_mut(outputs).zip(changes) {
                for (score, slope) in row.iter_mut().zip(slopes) {
                    *score += slope * (new - old);
                }
            }
        }
    });
}

/// Move the scores of one output by one column, in a single vectorised pass.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
pub fn move_scores(base: &[f64], slope: f64, drawn: &[f64], values: &[f64], scores: &mut [f64]) {
    for ((score, base), (new, old)) in scores.iter_mut().zip(base).zip(drawn.iter().zip(values)) {
        *score = base + slope * (new - old);
    }
}
