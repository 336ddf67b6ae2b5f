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

/// Patterns that are never parted.
#[derive(Default)]
struct Level {
    /// Their places among all patterns.
    patterns: Vec<usize>,
    /// The number of their training rows.
    rows: usize,
    profile: Vec<f64>,
}

/// Some training rows, with the place of each one's pattern among the `words`.
#[derive(Clone, Copy)]
struct Part<'a> {
    training: Rows<'a>,
    codes: &'a [u32],
    words: &'a [u64],
    /// No question is asked of fewer rows.
    least_rows: usize,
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
    /// Classes by rows. The class of unseen patterns has 1, which `Pools` scales to its count.
    pub chances: Vec<Vec<f64>>,
    /// Where a class holds several patterns: the telling terms, and the logit of the widest
    /// question, which is the last. Rows that are close along them tend to share rare patterns.
    pub axes: Vec<Vec<f64>>,
}

impl Classes {
    /// If `is_ordered`, the order of the patterns is that of a number.
    pub fn fit(training: Rows, patterns: &Numbered, is_ordered: bool) -> Self {
        let sorted = patterns.sorted_rows();
        let (mut levels, rare) = levels_of(training, &sorted, is_ordered);
        let mut classes = Self {
            patterns: Vec::new(),
            unseen: 0,
            count: 0,
            questions: Vec::new(),
            telling: None,
        };
        let all = Part {
            training,
            codes: &patterns.codes,
            words: &patterns.words,
            least_rows: MIN_QUESTION_ROWS.max(training.count / MIN_QUESTION_SHARE),
        };
        classes.divide(all, &mut levels);
        classes.patterns.sort_unstable();
        classes.unseen = rare.map_or(classes.count, |place| classes.of(patterns.words[place]));
        classes.telling =
            (classes.patterns.len() > classes.count).then(|| telling_terms(training, &sorted));
        classes.count += 1;
        classes
    }

    /// Make classes of `levels`, whose rows are among those of `part`.
    fn divide(&mut self, part: Part, levels: &mut [Level]) {
        let total: usize = levels.iter().map(|level| level.rows).sum();
        if levels.len() < 2 || total < part.least_rows || part.training.executor.stopped() {
            let places = levels.iter().flat_map(|level| &level.patterns);
            self.patterns
                .extend(places.map(|&place| (part.words[place], self.count)));
            self.count += 1;
            return;
        }
        if levels.len() > 2 && !levels[0].profile.is_empty() {
            let sizes: Vec<f64> = levels.iter().map(|level| level.rows as f64).collect();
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
        let below = |cut: usize| levels[..cut].iter().map(|level| level.rows).sum::<usize>();
        let cut = (1..levels.len())
            .min_by_key(|&cut| total.abs_diff(2 * below(cut)))
            .unwrap_or(1);
        let mut answers = vec![None; part.words.len()];
        for (index, level) in levels.iter().enumerate() {
            (level.patterns.iter()).for_each(|&place| answers[place] = Some(index >= cut));
        }
        let rows = RowSet::matching(part.codes, |code| answers[code as usize].is_some());
        // The later questions take their rows from these, which are fewer than all.
        part.training.on_rows(&rows, |training| {
            let codes = &rows.take(part.codes);
            let is_high = |&code: &u32| f32::from(answers[code as usize] == Some(true));
            let target: Vec<f32> = codes.iter().map(is_high).collect();
            let learner = Learner::fit(training, &target, Loss::Logistic, QUESTION).0;
            let (first, (low, high)) = (self.count, levels.split_at_mut(cut));
            let part = Part {
                training,
                codes,
                ..part
            };
            self.divide(part, low);
            let middle = self.count;
            self.divide(part, high);
            self.questions.push(Question {
                first,
                middle,
                end: self.count,
                learner,
            });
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
        // A quarter of a logit stays within the range of a term.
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
/// Also gives the place of one of those.
fn levels_of(training: Rows, sorted: &SortedRows, is_ordered: bool) -> (Vec<Level>, Option<usize>) {
    let (mut found, mut rare) = (Vec::new(), (Vec::new(), Vec::new()));
    for (place, rows) in sorted.by_word().enumerate() {
        if is_ordered || rows.len() >= RARE_ROWS {
            found.push((vec![place], rows));
        } else {
            rare.0.push(place);
            rare.1.extend(rows);
        }
    }
    let first_rare = rare.0.first().copied();
    found.extend(first_rare.map(|_| (rare.0, &rare.1[..])));
    let terms = if !is_ordered && found.len() > 2 {
        training.terms()
    } else {
        Vec::new()
    };
    let level = |(patterns, rows): (Vec<usize>, &[u32])| Level {
        patterns,
        rows: rows.len(),
        profile: profile(&terms, rows),
    };
    (found.into_iter().map(level).collect(), first_rare)
}
