//! The learner by itself: many regressions on the columns of one table.

use super::gradients::{Loss, probability};
use super::inputs::{Encoder, Input};
use super::learner::{Learner, Rows, THOROUGH};
use crate::parallel::Executor;

pub struct Regression<'a> {
    /// Positions in the table.
    pub inputs: Vec<usize>,
    /// For the first rows of the table: about standard, or all 0 and 1.
    pub target: &'a [f64],
    /// Filled in for all rows.
    pub fitted: &'a mut [f64],
}

pub fn regress(
    executor: &Executor,
    columns: &[&[f64]],
    is_nominal: &[bool],
    regressions: Vec<Regression>,
) {
    let table = executor.map(columns.iter().zip(is_nominal), |(values, &is_nominal)| {
        Encoder::of(values, is_nominal).encode(values)
    });
    executor.each(regressions.into_iter(), |regression| {
        let inputs: Vec<&Input> = regression.inputs.iter().map(|&j| &table[j]).collect();
        let rows = Rows {
            executor,
            count: regression.fitted.len(),
            inputs: &inputs,
            folds: &[],
            fold_count: 0,
        };
        let target: Vec<f32> = regression.target.iter().map(|&t| t as f32).collect();
        let is_binary = target.iter().all(|&t| t == 0.0 || t == 1.0);
        let loss = if is_binary {
            Loss::Logistic
        } else {
            Loss::Huber
        };
        let labelled: Vec<u32> = (0..target.len() as u32).collect();
        let learner = rows.on_rows(&labelled, |rows| {
            Learner::fit(rows, &target, loss, THOROUGH).0
        });
        for (out, score) in regression.fitted.iter_mut().zip(learner.predict(rows)) {
            *out = f64::from(if is_binary { probability(score) } else { score });
        }
    });
}
