//! The discrete part of a feature as a class, with probabilities from a tree of binary questions.
//!
//! A row's pattern stands for its labels, its few-valued numbers and its missing values. Halving
//! the patterns again and again costs one pass over the rows for each bit of entropy, however many
//! levels there are.

use serde::{Deserialize, Serialize};

use super::additive::{Additive, SelectionRule};
use super::gradients::{Loss, Objective, probability};
use super::inputs::fixed_points;
use super::learner::{Learner, Rows, THOROUGH};
use super::likeness::{order_by_likeness, profile, telling_terms};
use crate::numbering::{Numbered, SortedRows};
use crate::parallel::Executor;
use crate::row_sets::RowSet;
use crate::thresholds::{MIN_QUESTION_ROWS, MIN_QUESTION_SHARE, RARE_ROWS};

/// One term, which enters only if it is significant.
const CALIBRATION: SelectionRule = SelectionRule {
    steps: 4,
    entry: 4.0,
    seeks_pairs: false,
};

/// A feature may ask dozens of questions, too many to search each for products.
const QUESTION: SelectionRule = SelectionRule {
    seeks_pairs: false,
    ..THOROUGH
};

/// Patterns that are never parted, with their training rows.
#[derive(Default)]
struct Level {
    patterns: Vec<u64>,
    rows: Vec<u32>,
    profile: Vec<f64>,
}

/// Classes `first..middle` against `middle..end`.
#[derive(Serialize, Deserialize)]
struct Question {
    first: usize,
    middle: usize,
    end: usize,
    learner: Learner,
}

#[derive(Serialize, Deserialize)]
pub struct Classes {
    /// Sorted, each with its class.
    patterns: Vec<(u64, usize)>,
    /// The class of a pattern that training lacks.
    unseen: usize,
    /// The last class is for unseen patterns, unless rare ones take them in.
    pub count: usize,
    questions: Vec<Question>,
    /// If a class holds several patterns: the terms that tell them apart, each with its weight.
    telling: Option<Vec<(usize, f64)>>,
}

pub struct Chances {
    /// Classes by rows.
    pub chances: Vec<Vec<f64>>,
    /// Where a class holds several patterns: the telling terms, and the logit of the widest
    /// question, which is the last. Rows that are close along them tend to share rare patterns.
    pub axes: Vec<Vec<f64>>,
}

impl Classes {
    /// If `is_ordered`, the order of the patterns is that of a number.
    pub fn fit(training: Rows, patterns: &Numbered, is_ordered: bool) -> Self {
        let sorted = patterns.sorted_rows();
        let (mut levels, rare) = levels_of(&patterns.words, &sorted, is_ordered);
        if !is_ordered && levels.len() > 2 {
            let terms = training.terms();
            levels
                .iter_mut()
                .for_each(|level| level.profile = profile(&terms, &level.rows));
        }
        let mut classes = Self {
            patterns: Vec::new(),
            unseen: 0,
            count: 0,
            questions: Vec::new(),
            telling: None,
        };
        classes.divide(
            training,
            &mut levels,
            MIN_QUESTION_ROWS.max(training.count / MIN_QUESTION_SHARE),
        );
        classes.patterns.sort_unstable();
        classes.unseen = rare.map_or(classes.count, |pattern| classes.of(pattern));
        classes.telling =
            (classes.patterns.len() > classes.count).then(|| telling_terms(training, &sorted));
        classes.count += 1;
        classes
    }

    fn divide(&mut self, training: Rows, levels: &mut [Level], least_rows: usize) {
        let total: usize = levels.iter().map(|level| level.rows.len()).sum();
        if levels.len() < 2 || total < least_rows || training.executor.stopped() {
            let patterns = levels.iter().flat_map(|level| &level.patterns);
            self.patterns
                .extend(patterns.map(|&pattern| (pattern, self.count)));
            self.count += 1;
            return;
        }
        if levels.len() > 2 && !levels[0].profile.is_empty() {
            let sizes: Vec<f64> = levels.iter().map(|level| level.rows.len() as f64).collect();
            let order = order_by_likeness(
                levels.iter().map(|level| level.profile.clone()).collect(),
                &sizes,
            );
            let sorted: Vec<Level> = order
                .into_iter()
                .map(|index| std::mem::take(&mut levels[index]))
                .collect();
            levels
                .iter_mut()
                .zip(sorted)
                .for_each(|(level, next)| *level = next);
        }
        let below = |cut: usize| {
            levels[..cut]
                .iter()
                .map(|level| level.rows.len())
                .sum::<usize>()
        };
        let cut = (1..levels.len())
            .min_by_key(|&cut| total.abs_diff(2 * below(cut)))
            .unwrap_or(1);
        let (mut answers, asked) = (vec![0.0; training.count], levels.iter());
        for &row in levels[cut..].iter().flat_map(|level| &level.rows) {
            answers[row as usize] = 1.0;
        }
        let rows = RowSet::of(
            asked.flat_map(|level| level.rows.iter().copied()),
            training.count,
        );
        let target = rows.take(&answers);
        let learner = training.on_rows(&rows, |training| {
            Learner::fit(training, &target, Loss::Logistic, QUESTION).0
        });
        let (first, (low, high)) = (self.count, levels.split_at_mut(cut));
        self.divide(training, low, least_rows);
        let middle = self.count;
        self.divide(training, high, least_rows);
        self.questions.push(Question {
            first,
            middle,
            end: self.count,
            learner,
        });
    }

    /// Whether some class holds several patterns.
    pub fn is_coarse(&self) -> bool {
        self.telling.is_some()
    }

    pub fn of(&self, pattern: u64) -> usize {
        let found = self
            .patterns
            .binary_search_by_key(&pattern, |known| known.0);
        found.map_or(self.unseen, |place| self.patterns[place].1)
    }

    /// For test rows that are in `classes`.
    pub fn chances(&self, test: Rows, classes: &[usize]) -> Chances {
        let (executor, mut axes) = (test.executor, Vec::new());
        for &(term, weight) in self.telling.iter().flatten() {
            axes.push(
                test.terms()[term]
                    .iter()
                    .map(|&value| weight * f64::from(value))
                    .collect(),
            );
        }
        let logits =
            executor.map_parts(test.count, self.questions.iter(), |question| match executor
                .stopped()
            {
                true => vec![0.0; test.count],
                false => question.calibrated(executor, question.learner.predict(test), classes),
            });
        if let Some(widest) = logits.last().filter(|_| self.telling.is_some()) {
            axes.push(widest.iter().map(|&logit| f64::from(logit) / 2.0).collect());
        }
        let highs: Vec<Vec<f32>> = executor.map_parts(test.count, logits.into_iter(), |logits| {
            logits.into_iter().map(probability).collect()
        });
        let chances = executor.map_parts(test.count, 0..self.count, |class| {
            let mut chances = vec![1.0; test.count];
            let asked = self.questions.iter().zip(&highs);
            for (question, highs) in asked.filter(|(own, _)| (own.first..own.end).contains(&class))
            {
                let is_low = class < question.middle;
                for (chance, &high) in chances.iter_mut().zip(highs) {
                    *chance *= f64::from(if is_low { 1.0 - high } else { high });
                }
            }
            chances
        });
        Chances { chances, axes }
    }
}

impl Question {
    /// A fit is surer of its training rows than it should be of new ones. The test rows correct
    /// its intercept, and its slope if that is significantly off.
    fn calibrated(&self, executor: &Executor, mut logits: Vec<f32>, classes: &[usize]) -> Vec<f32> {
        let rows = RowSet::matching(classes, |class| {
            class.wrapping_sub(self.first) < self.end - self.first
        });
        if rows.count() < MIN_QUESTION_ROWS {
            return logits;
        }
        let target =
            (rows.list().iter()).map(|&row| f32::from(classes[row as usize] >= self.middle));
        let mut objective = Objective::new(Loss::Logistic, target.collect(), rows.take(&logits));
        let term = fixed_points(&Vec::from_iter(
            logits.iter().map(|&logit| f64::from(logit) / 4.0),
        ));
        let terms: [&[i16]; 1] = [&rows.take(&term)];
        let correction = Additive::fit(executor, &terms, &mut objective, 0.0, CALIBRATION).0;
        correction.add_to(&mut logits, &[&term]);
        logits
    }
}

/// List the levels in the order of their patterns, and last the one that holds all rare patterns.
fn levels_of(patterns: &[u64], sorted: &SortedRows, is_ordered: bool) -> (Vec<Level>, Option<u64>) {
    let (mut levels, mut rare) = (Vec::new(), Level::default());
    for (&pattern, rows) in patterns.iter().zip(sorted.by_word()) {
        if is_ordered || rows.len() >= RARE_ROWS {
            levels.push(Level {
                patterns: vec![pattern],
                rows: rows.to_vec(),
                profile: Vec::new(),
            });
        } else {
            rare.patterns.push(pattern);
            rare.rows.extend(rows);
        }
    }
    let named = rare.patterns.first().copied();
    levels.extend(named.map(|_| rare));
    (levels, named)
}
