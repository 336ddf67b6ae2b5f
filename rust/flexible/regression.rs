//! The learner by itself: many regressions on the columns of one table.

use super::gradients::{Loss, probability};
use super::inputs::{Encoder, Input};
use super::learner::{Learner, Rows, THOROUGH};
use crate::parallel::Executor;
use crate::row_sets::RowSet;

pub struct Regression<'a> {
    /// Positions in the table.
    pub inputs: Vec<usize>,
    /// For the first rows of the table: about standard, or all 0 and 1.
    pub target: &'a [f64],
    /// How many rows hold one independent value of the target.
    pub repeats: f64,
    /// Filled in for all rows.
    pub fitted: &'a mut [f64],
}

/// What all regressions of a batch share.
pub struct Options {
    /// The fold of each row, if it is to be predicted from the other folds. Otherwise empty.
    pub folds: Vec<u8>,
    /// The level of each row, if the targets are centred within levels. Otherwise empty.
    pub within: Vec<usize>,
    /// If not, a regression of numbers estimates their mean.
    pub is_robust: bool,
}

pub struct EncodedColumns(Vec<Input>);

impl EncodedColumns {
    pub fn new(executor: &Executor, columns: &[&[f64]], is_nominal: &[bool]) -> Self {
        let columns = columns.iter().zip(is_nominal);
        Self(executor.map(columns, |(values, &is_nominal)| {
            Encoder::of(values, is_nominal).encode(values)
        }))
    }

    /// Fit each regression, and predict all rows. The `hints` are more columns, of numbers.
    pub fn regress(
        &self,
        executor: &Executor,
        hints: &[&[f64]],
        regressions: Vec<Regression>,
        options: &Options,
    ) {
        let hints = Self::new(executor, hints, &vec![false; hints.len()]);
        let mut table: Vec<&Input> = self.0.iter().chain(&hints.0).collect();
        let centred;
        if !options.within.is_empty() {
            centred = executor.map(table.iter(), |input| input.centred_within(&options.within));
            table = centred.iter().collect();
        }
        executor.each(regressions.into_iter(), |regression| {
            regression.fit(executor, &table, options)
        });
    }
}

impl Regression<'_> {
    fn fit(self, executor: &Executor, table: &[&Input], options: &Options) {
        let folds = &options.folds;
        let inputs: Vec<&Input> = self.inputs.iter().map(|&j| table[j]).collect();
        let rows = Rows {
            executor,
            count: self.fitted.len(),
            inputs: &inputs,
            folds,
            fold_count: folds.iter().max().map_or(0, |last| last + 1),
            repeats: self.repeats,
        };
        let target: Vec<f32> = self.target.iter().map(|&t| t as f32).collect();
        let is_binary = target.iter().all(|&t| t == 0.0 || t == 1.0);
        let loss = match (is_binary, options.is_robust) {
            (true, _) => Loss::Logistic,
            (false, true) => Loss::Huber,
            (false, false) => Loss::Squared,
        };
        let labelled = RowSet::first(target.len());
        let (learner, mut scores) = rows.on_rows(&labelled, |rows| {
            Learner::fit(rows, &target, loss, THOROUGH)
        });
        if scores.len() < rows.count {
            scores = learner.predict(rows);
        }
        for (out, score) in self.fitted.iter_mut().zip(scores) {
            *out = f64::from(if is_binary { probability(score) } else { score });
        }
    }
}
