//! One regression: smooth additive terms, effects of levels, products of pairs, and then boosted
//! trees on what those leave.

use serde::{Deserialize, Serialize};

use super::additive::{Additive, SelectionRule};
use super::boosting::{Tree, boost};
use super::effects::LevelEffects;
use super::gradients::{Loss, Objective};
use super::inputs::Input;
use super::pairs::Pair;
use super::scale::some_rows;
use crate::parallel::Executor;
use crate::row_sets::RowSet;

/// Far more than any caller needs.
pub const MAX_INPUTS: usize = 1024;
/// The sums of a histogram have 32 bits, which this many rows cannot fill.
const MAX_ROWS: usize = 1 << 19;
/// A missed term biases a test more than a needless one. So where candidates are few, a location or
/// a class takes any term that does better than chance would on average.
pub const THOROUGH: SelectionRule = SelectionRule {
    steps: 3,
    entry: 1.0,
    seeks_pairs: true,
};
/// For corrections whose noise would do more harm than their absence: a term must be significant.
pub const SPARING: SelectionRule = SelectionRule {
    steps: 2,
    entry: 4.0,
    seeks_pairs: false,
};

/// The rows that a learner is fitted on, or predicts.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub executor: &'a Executor,
    pub count: usize,
    pub inputs: &'a [&'a Input],
    /// If the same rows are learnt from and drawn: the fold of each. Otherwise empty.
    pub folds: &'a [u8],
    pub fold_count: u8,
    /// How many rows hold one independent value of the target: more than 1 for repeated subjects.
    pub repeats: f64,
}

impl Rows<'_> {
    /// Call `work` on some of the rows.
    pub fn on_rows<R>(self, rows: &RowSet, work: impl FnOnce(Rows) -> R) -> R {
        if rows.count() == self.count {
            return work(self);
        }
        let taken: Vec<Input> = self.inputs.iter().map(|input| input.take(rows)).collect();
        let folds = if self.folds.is_empty() {
            Vec::new()
        } else {
            rows.take(self.folds)
        };
        work(Rows {
            count: rows.count(),
            inputs: &taken.iter().collect::<Vec<_>>(),
            folds: &folds,
            ..self
        })
    }

    /// Call `work` with more inputs.
    pub fn with<R>(self, more: &[Input], work: impl FnOnce(Rows) -> R) -> R {
        work(Rows {
            inputs: &self.inputs.iter().copied().chain(more).collect::<Vec<_>>(),
            ..self
        })
    }

    pub fn terms(&self) -> Vec<&[i16]> {
        self.inputs
            .iter()
            .flat_map(|input| &input.terms)
            .map(Vec::as_slice)
            .collect()
    }
}

#[derive(Serialize, Deserialize)]
struct Fit {
    additive: Additive,
    effects: Vec<LevelEffects>,
    /// The products, which follow the inputs, and a second additive fit that includes them.
    pairs: Vec<Pair>,
    with_pairs: Option<Additive>,
    trees: Vec<Tree>,
}

/// One fit, or one for each fold that has not seen the fold's rows.
#[derive(Serialize, Deserialize)]
pub struct Learner(Vec<Fit>);

impl Learner {
    /// Also gives the scores of the rows.
    pub fn fit(
        training: Rows,
        target: &[f32],
        loss: Loss,
        rule: SelectionRule,
    ) -> (Self, Vec<f32>) {
        if training.folds.is_empty() && training.count <= MAX_ROWS {
            let (fit, scores) = Fit::new(training, target.to_vec(), loss, rule);
            return (Self(vec![fit]), scores);
        }
        let on = |rows: RowSet| {
            let rows = some_rows(rows, MAX_ROWS);
            training.on_rows(&rows, |training| {
                Fit::new(training, rows.take(target), loss, rule).0
            })
        };
        let learner = match training.folds.is_empty() {
            true => Self(vec![on(RowSet::first(training.count))]),
            false => Self(
                (0..training.fold_count)
                    .map(|fold| on(RowSet::matching(training.folds, |own| own != fold)))
                    .collect(),
            ),
        };
        let scores = learner.predict(training);
        (learner, scores)
    }

    pub fn predict(&self, rows: Rows) -> Vec<f32> {
        if rows.folds.is_empty() {
            return self.0[0].predict(rows);
        }
        let mut scores = vec![0.0; rows.count];
        // Scoring every row with each fit is cheaper than gathering each fold's inputs.
        for (fold, fit) in (0..).zip(&self.0) {
            for ((score, found), &own) in scores.iter_mut().zip(fit.predict(rows)).zip(rows.folds) {
                *score = if own == fold { found } else { *score };
            }
        }
        scores
    }
}

/// Fit the additive terms alone, as a quick trial of a target, and return their scores.
pub fn trial_scores(training: Rows, target: Vec<f32>) -> Vec<f32> {
    let (mut objective, start) = Objective::at_constant(Loss::Huber, target);
    Additive::fit(
        training.executor,
        &training.terms(),
        &mut objective,
        start,
        SPARING,
    );
    objective.scores
}

impl Fit {
    fn new(training: Rows, target: Vec<f32>, loss: Loss, rule: SelectionRule) -> (Self, Vec<f32>) {
        let (mut objective, start) = Objective::at_constant(loss, target);
        objective.repeats = training.repeats;
        let (additive, mut entries) = Additive::fit(
            training.executor,
            &training.terms(),
            &mut objective,
            start,
            rule,
        );
        let effects = LevelEffects::fit_all(training.inputs, &mut objective);
        let pairs = match rule.seeks_pairs {
            true => Pair::find(training.inputs, &objective.gradients(), training.repeats),
            false => Vec::new(),
        };
        let (with_pairs, trees) = training.with(&products(&pairs, training), |training| {
            let with_pairs = (!pairs.is_empty()).then(|| {
                let terms = training.terms();
                let (fit, mut more) =
                    Additive::fit(training.executor, &terms, &mut objective, 0.0, rule);
                more.iter_mut()
                    .zip(&entries)
                    .for_each(|(gain, earlier)| *gain += earlier);
                entries = more;
                fit
            });
            let mut entries = entries.into_iter();
            let relevance = training
                .inputs
                .iter()
                .map(|input| entries.by_ref().take(input.terms.len()).sum());
            let trees = boost(
                training.executor,
                training.inputs,
                &mut objective,
                relevance.collect(),
            );
            (with_pairs, trees)
        });
        let fit = Self {
            additive,
            effects,
            pairs,
            with_pairs,
            trees,
        };
        (fit, objective.scores)
    }

    fn predict(&self, rows: Rows) -> Vec<f32> {
        rows.with(&products(&self.pairs, rows), |rows| {
            let mut scores = vec![0.0; rows.count];
            for additive in [&self.additive].into_iter().chain(&self.with_pairs) {
                additive.add_to(&mut scores, &rows.terms());
            }
            for effects in &self.effects {
                effects.add_to(&mut scores, rows.inputs);
            }
            for tree in &self.trees {
                tree.add_to(&mut scores, rows.inputs, &RowSet::first(rows.count));
            }
            scores
        })
    }
}

fn products(pairs: &[Pair], rows: Rows) -> Vec<Input> {
    pairs.iter().map(|pair| pair.product(rows.inputs)).collect()
}
