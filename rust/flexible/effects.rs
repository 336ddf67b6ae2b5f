//! The part of a learner for categories of many levels: a shrunken effect for each level.
//!
//! This is a random-effects model. It costs one pass over the rows, however many levels there are.

use serde::{Deserialize, Serialize};

use super::gradients::{Gradients, Loss, Objective};
use super::inputs::Input;
use crate::thresholds::LEVEL_EFFECT_ERRORS;

/// Newton steps for a logit, which must move far where a level all but settles the class.
const LOGIT_STEPS: usize = 4;
/// A level's effect is shrunk at least as if it had this many more rows of mean zero.
const LEAST_PRIOR_ROWS: f64 = 0.02;

/// What each level of one input adds to the score. A level that training lacks adds nothing.
#[derive(Serialize, Deserialize)]
pub struct LevelEffects {
    input: usize,
    effects: Vec<f32>,
}

impl LevelEffects {
    /// Improve the scores of `objective` by each input whose levels differ significantly.
    pub fn fit_all(inputs: &[&Input], objective: &mut Objective) -> Vec<Self> {
        let (mut found, mut gradients) = (Vec::new(), None);
        for (index, input) in inputs.iter().enumerate() {
            if input.levels.is_empty() {
                continue;
            }
            let present = gradients.get_or_insert_with(|| objective.gradients());
            if let Some(prior) = prior_weight(&sums_by_level(input, present), present) {
                found.push(Self::fit(index, input, prior, objective));
                gradients = None;
            }
        }
        found
    }

    fn fit(index: usize, input: &Input, prior: f64, objective: &mut Objective) -> Self {
        let mut effects = vec![0.0; input.level_count + 1];
        let steps = match objective.loss {
            Loss::Logistic => LOGIT_STEPS,
            Loss::Huber | Loss::Squared => 1,
        };
        for _ in 0..steps {
            let gradients = objective.gradients();
            let mut changes = vec![0.0; effects.len()];
            let levels = sums_by_level(input, &gradients)
                .into_iter()
                .zip(&mut effects);
            for ((sums, effect), change) in levels.zip(&mut changes) {
                let pull = gradients.unit * sums.slope as f64 - prior * f64::from(*effect);
                *change = (pull / (sums.weight as f64 + prior)) as f32;
                *effect += *change;
            }
            add_effects(&mut objective.scores, &changes, input);
        }
        Self {
            input: index,
            effects,
        }
    }

    pub fn add_to(&self, scores: &mut [f32], inputs: &[&Input]) {
        add_effects(scores, &self.effects, inputs[self.input]);
    }
}

fn add_effects(scores: &mut [f32], effects: &[f32], input: &Input) {
    for (score, &level) in scores.iter_mut().zip(&input.levels) {
        *score += effects[level as usize];
    }
}

#[derive(Clone, Copy, Default)]
struct Sums {
    slope: i64,
    weight: i64,
    rows: usize,
}

/// Sum the gradients of each known level.
fn sums_by_level(input: &Input, gradients: &Gradients) -> Vec<Sums> {
    let mut sums = vec![Sums::default(); input.level_count + 1];
    let rows = gradients.slopes.iter().zip(&gradients.weights);
    for (&level, (&slope, &weight)) in input.levels.iter().zip(rows) {
        let own = &mut sums[level as usize];
        own.slope += i64::from(slope);
        own.weight += i64::from(weight);
        own.rows += 1;
    }
    sums.pop();
    sums
}

/// Find how strongly to shrink the effects, by an analysis of variance. The result is in the units
/// of the weights, and is None if the levels differ no more than they would by chance.
fn prior_weight(sums: &[Sums], gradients: &Gradients) -> Option<f64> {
    let (mut levels, mut rows, mut weight, mut between) = (0.0, 0.0, 0.0, 0.0);
    for own in sums.iter().filter(|own| own.rows > 0) {
        levels += 1.0;
        rows += own.rows as f64;
        weight += own.weight as f64;
        between += own.slope as f64 * own.slope as f64 / own.weight as f64 / gradients.dispersion;
    }
    if levels < 2.0 || rows <= levels {
        return None;
    }
    let within = ((rows - between) / (rows - levels)).max(1e-9);
    let excess = between / (levels - 1.0) / within - 1.0;
    let error = (2.0 / (levels - 1.0) + 2.0 / (rows - levels)).sqrt();
    (excess > LEVEL_EFFECT_ERRORS * error)
        .then(|| (weight / levels / excess).max(LEAST_PRIOR_ROWS * weight / rows))
}
