//! A many-valued column given the inputs: on a fitting scale, location + spread × residual.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::gradients::Loss;
use super::inputs::Input;
use super::learner::{Learner, Rows, SPARING, THOROUGH, trial_scores};
use super::scale::{Scale, mean, rough_exp2, rough_log2, some_rows, sorted_sample, thinned};
use crate::levels::word;
use crate::random::mix;
use crate::row_sets::RowSet;
use crate::sums::bounds_of;
use crate::thresholds::{ATOM_CONTRAST, MAX_ATOMS, MIN_ATOM_ROWS, MIN_ATOM_SHARE, SURE_ATOM_SHARE};

/// Fewer rows than this teach nothing that the linear stage has not found.
const MIN_ROWS: usize = 40;
/// Rows enough to find the atoms, to choose between two scales, and to take a median.
const TRIAL_ROWS: usize = 512;
/// An atom is compared with this many distinct values on each side.
const NEAR_VALUES: usize = 4;
/// Normal scores win a near tie, since they tame far-out values.
const SCORES_MARGIN: f64 = 1.02;
/// Sizes of residuals are lifted by this share of their median, or those near zero would dominate
/// their logarithms.
const SIZE_FLOOR: f64 = 0.3;

#[derive(Serialize, Deserialize)]
pub struct Number {
    pub scale: Scale,
    /// What to add to the linear stage's prediction. With none, that is the location.
    correction: Option<Correction>,
    spread: Option<Spread>,
}

#[derive(Serialize, Deserialize)]
struct Correction {
    /// The scores of the least and the largest value. Beyond them a steep scale would magnify the
    /// errors of the linear stage.
    reach: (f64, f64),
    learner: Learner,
}

/// The logarithm of the residuals' size.
#[derive(Serialize, Deserialize)]
struct Spread {
    learner: Learner,
    /// The range that it took in training.
    range: (f32, f32),
}

/// Which parts of a number's distribution to learn.
#[derive(Clone, Copy)]
pub struct Parts {
    pub correction: bool,
    pub spread: bool,
}

/// The location and the spread of each row, on the number's scale.
pub struct Located {
    pub location: Vec<f64>,
    /// Base 2.
    pub log_spread: Vec<f64>,
}

impl Located {
    pub fn spread(&self) -> Vec<f64> {
        self.log_spread.iter().map(|&log| rough_exp2(log)).collect()
    }
}

/// Find the point masses of a column, the largest first: values that many rows hold, and far more
/// than hold the values next to them.
pub fn atoms_of(values: &[f64]) -> Vec<f64> {
    let values = thinned(values, 2 * TRIAL_ROWS);
    // Counting by a hash shows far sooner than sorting that no value is common.
    let mut counts = vec![0u16; 8 * TRIAL_ROWS];
    for &value in &values {
        counts[mix(word(value)) as usize % (8 * TRIAL_ROWS)] += 1;
    }
    if counts.into_iter().max() < Some(MIN_ATOM_ROWS as u16) {
        return Vec::new();
    }
    let sorted = sorted_sample(&values);
    let runs: Vec<&[f64]> = sorted.chunk_by(|a, b| a == b).collect();
    let is_atom = |&index: &usize| {
        let share = runs[index].len() as f64 / sorted.len() as f64;
        let near =
            &runs[index.saturating_sub(NEAR_VALUES)..runs.len().min(index + NEAR_VALUES + 1)];
        let others = || near.iter().map(|run| run.len()).sum::<usize>() - runs[index].len();
        let stands_out = || runs[index].len() * (near.len() - 1) >= ATOM_CONTRAST * others();
        runs[index].len() >= MIN_ATOM_ROWS
            && (share >= SURE_ATOM_SHARE || (share >= MIN_ATOM_SHARE && stands_out()))
    };
    let mut atoms: Vec<usize> = (0..runs.len()).filter(is_atom).collect();
    atoms.sort_by_key(|&index| Reverse(runs[index].len()));
    atoms.truncate(MAX_ATOMS);
    atoms.into_iter().map(|index| runs[index][0]).collect()
}

/// Whether `value` is neither missing nor an atom.
pub fn is_free(value: f64, atoms: &[f64]) -> bool {
    atoms
        .iter()
        .fold(!value.is_nan(), |is_free, &atom| is_free & (atom != value))
}

impl Number {
    /// `linear` is the linear stage's prediction of `values`.
    pub fn fit(
        training: Rows,
        values: &[f64],
        linear: &[f64],
        atoms: &[f64],
        parts: Parts,
    ) -> Self {
        let rows = RowSet::matching(values, |value| is_free(value, atoms));
        let (values, linear) = (rows.take(values), rows.take(linear));
        let scale = Scale::standard(&values);
        if rows.count() < MIN_ROWS {
            return Self {
                scale,
                correction: None,
                spread: None,
            };
        }
        training.on_rows(&rows, |training| {
            let scale = if parts.correction {
                better_scale(training, &values, &linear, scale)
            } else {
                scale
            };
            let reach = parts.correction.then(|| reach(&scale, &values));
            let mut location = starts(&scale, reach, &linear);
            let mut misses = misses(&scale, &values, &location);
            let correction = reach.map(|reach| {
                let start = Input::of_scores(&location);
                let (learner, changes) = training.with(&[start], |training| {
                    Learner::fit(training, &misses, Loss::Huber, THOROUGH)
                });
                for ((location, miss), change) in location.iter_mut().zip(&mut misses).zip(changes)
                {
                    (*location, *miss) = (*location + f64::from(change), *miss - change);
                }
                Correction { reach, learner }
            });
            let spread = parts.spread.then(|| {
                training.with(&[Input::of_scores(&location)], |training| {
                    Spread::fit(training, &misses)
                })
            });
            Self {
                scale,
                correction,
                spread,
            }
        })
    }

    /// `bounds` are the least and the largest free value of the test rows. They may lie beyond
    /// training, as a trend does, and the location must then follow.
    pub fn locate(&self, test: Rows, linear: &[f64], bounds: (f64, f64)) -> Located {
        let widened = |Correction { reach, .. }: &Correction| {
            let ends = self.scale.scores(&[bounds.0, bounds.1]);
            (reach.0.min(ends[0]), reach.1.max(ends[1]))
        };
        let reach = self.correction.as_ref().map(widened);
        let mut location = starts(&self.scale, reach, linear);
        let predict = |learner: &Learner, scores: &[f64]| {
            test.with(&[Input::of_scores(scores)], |test| learner.predict(test))
        };
        if let Some(correction) = &self.correction {
            let changes = predict(&correction.learner, &location);
            location
                .iter_mut()
                .zip(changes)
                .for_each(|(value, change)| *value += f64::from(change));
        }
        let log_spread = match &self.spread {
            None => vec![0.0; linear.len()],
            Some(Spread { learner, range }) => {
                let logs = predict(learner, &location).into_iter();
                logs.map(|log| f64::from(log.max(range.0).min(range.1)))
                    .collect()
            }
        };
        Located {
            location,
            log_spread,
        }
    }
}

impl Spread {
    fn fit(training: Rows, residuals: &[f32]) -> Self {
        let sizes: Vec<f64> = residuals
            .iter()
            .map(|residual| f64::from(residual.abs()))
            .collect();
        let sorted = sorted_sample(&thinned(&sizes, TRIAL_ROWS));
        // The mean serves where most residuals are zero.
        let floor = SIZE_FLOOR * sorted[sorted.len() / 2] + 0.01 * mean(&sorted) + 1e-9;
        let logs: Vec<f32> = sizes
            .iter()
            .map(|size| rough_log2(size + floor) as f32)
            .collect();
        let (learner, logs) = Learner::fit(training, &logs, Loss::Huber, SPARING);
        let range = logs.iter().fold((f32::MAX, f32::MIN), |(low, high), &log| {
            (low.min(log), high.max(log))
        });
        Self { learner, range }
    }
}

fn reach(scale: &Scale, values: &[f64]) -> (f64, f64) {
    let (low, high) = bounds_of(values);
    let ends = scale.scores(&[low, high]);
    (ends[0], ends[1])
}

/// Convert the linear stage's predictions to scores.
fn starts(scale: &Scale, reach: Option<(f64, f64)>, linear: &[f64]) -> Vec<f64> {
    let (low, high) = reach.unwrap_or((f64::MIN, f64::MAX));
    let scores = scale.scores(linear).into_iter();
    scores.map(|score| score.max(low).min(high)).collect()
}

fn misses(scale: &Scale, values: &[f64], starts: &[f64]) -> Vec<f32> {
    let scores = scale.scores(values);
    (scores.iter().zip(starts))
        .map(|(score, start)| (score - start) as f32)
        .collect()
}

/// Choose a number's scale. Sums are simple in their own units, and products in normal scores. A
/// quick fit on each scale decides, by its mean error in normal scores.
fn better_scale(training: Rows, values: &[f64], linear: &[f64], standard: Scale) -> Scale {
    let normal = Scale::normal(&sorted_sample(values));
    let rows = some_rows(RowSet::first(values.len()), TRIAL_ROWS);
    let (values, linear) = (rows.take(values), rows.take(linear));
    let truth = normal.scores(&values);
    let error = |training: Rows, scale: &Scale| {
        let (low, high) = reach(scale, &values);
        let starts = starts(scale, Some((low, high)), &linear);
        let target = misses(scale, &values, &starts);
        let changes = training.with(&[Input::of_scores(&starts)], |training| {
            trial_scores(training, target)
        });
        let moved = starts
            .iter()
            .zip(changes)
            .map(|(start, change)| start + f64::from(change));
        let fitted = scale.values(&Vec::from_iter(moved.map(|score| score.max(low).min(high))));
        let errors = (normal.scores(&fitted).into_iter().zip(&truth)).map(|(a, b)| (a - b).abs());
        errors.sum::<f64>()
    };
    let [raw, ranked] = training.on_rows(&rows, |training| {
        [&standard, &normal].map(|scale| error(training, scale))
    });
    if ranked < SCORES_MARGIN * raw {
        normal
    } else {
        standard
    }
}
